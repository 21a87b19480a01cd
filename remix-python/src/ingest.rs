//! A load of sorted pairs.

use pyo3::prelude::*;
use remix_db::{Keyspace, Result};

use crate::data::Data;
use crate::error::OrRaise;
use crate::pairs::Pairs;
use crate::slot::Slot;
use crate::target::Target;

/// So much is gathered for each release of the GIL.
const BATCH_BYTES: usize = 1 << 20;
const BATCH_PAIRS: usize = 16 << 10;

/// What `Keyspace.ingest` feeds.
#[pyclass(frozen, module = "remixdb._native")]
pub(crate) struct Ingest {
    load: Slot<Load>,
    target: Target,
}

struct Load {
    ingest: remix_db::Ingest,
    gathered: Pairs,
}

impl Load {
    fn write_gathered(&mut self, keyspace: &Keyspace) -> Result<()> {
        while let Some((key, value)) = self.gathered.pop() {
            self.ingest.put(keyspace, key, value)?;
        }
        self.gathered.clear();
        Ok(())
    }
}

#[pymethods]
impl Ingest {
    #[new]
    fn new(target: &Target) -> PyResult<Self> {
        target.store.check_open()?;
        let load = Load { ingest: target.store.db.ingest(), gathered: Pairs::default() };
        Ok(Self { load: Slot::new("ingest", load), target: target.clone() })
    }

    fn put(&self, py: Python<'_>, key: Data<'_>, value: Data<'_>) -> PyResult<()> {
        self.target.store.check_open()?;
        let is_full = self.load.with(py, |Load { gathered, .. }| {
            gathered.push(&key, &value);
            gathered.bytes() >= BATCH_BYTES || gathered.count() >= BATCH_PAIRS
        })?;
        if !is_full {
            return Ok(());
        }
        self.load.with_detached(py, |load| load.write_gathered(&self.target.keyspace))?.or_raise()
    }

    fn commit(&self, py: Python<'_>) -> PyResult<()> {
        self.target.store.check_open()?;
        py.detach(|| {
            let mut load = self.load.take()?;
            load.write_gathered(&self.target.keyspace)
                .and_then(|()| load.ingest.commit())
                .or_raise()
        })
    }

    /// Deletes the tables that it has written, unless they have been committed.
    fn discard(&self, py: Python<'_>) {
        if !self.target.store.is_inherited() {
            py.detach(|| drop(self.load.take()));
        }
    }
}
