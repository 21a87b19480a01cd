//! The native half of the Python package `remixdb`. The classes in `python/remixdb` derive from these.
//!
//! Two rules keep it safe beside Python's threads:
//!
//! - No thread waits with the GIL held, or takes the GIL while it holds a lock that others wait for.
//! - Loops over a caller's iterator or function are written in Python. Before 3.14, the interpreter's
//!   exit unwinds a daemon thread that is running Python code, which aborts if Rust frames lie beneath.

// No group imports from one before it.

// The classes that Python derives from or calls.
mod backups;
mod batch;
mod ingest;
mod reader;
mod writer;

mod scan;
mod target;

// An open store.
mod store;

mod exit;
mod slot;
mod stats;

// Arguments and errors.
mod options;

mod change;
mod location;
mod pairs;
mod range;

mod data;
mod error;
mod expiry;

#[pyo3::pymodule(gil_used = true)]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        backups::Backups,
        batch::Batch,
        exit::{Closer, prepare_exit},
        ingest::Ingest,
        reader::Reader,
        scan::Scan,
        target::{Target, open},
        writer::Writer,
    };

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        crate::error::import_types(module.py());
        module.add("__version__", env!("CARGO_PKG_VERSION"))
    }
}
