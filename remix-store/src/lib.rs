//! The storage contract of RemixDB.
//!
//! - [`Store`] is what a backend implements: a flat folder of files that are created, appended
//!   to and deleted, and never renamed or overwritten.
//! - [`Objects`] is what an object store adds to that, since it has no lock and no append.
//! - [`File`] is an open immutable file of any backend. It lends checked blocks to `remix-index`,
//!   from a map or through a [`Cache`].
//! - [`Process`] tells a child of `fork` that a value is its parent's.
//! - [`SimDisk`] is a backend in memory that can fail, fill up and lose power.
//! - `conformance`, behind the Cargo feature of that name, checks a backend against the contract.
//!
//! ```
//! use remix_store::{SimDisk, Store};
//!
//! let disk = SimDisk::new();
//! let log = disk.create("log")?;
//! disk.sync_folder()?;
//! log.append(b"kept")?;
//! log.sync()?;
//! log.append(b" and lost")?;
//! assert_eq!(disk.after_power_cut().contents("log").unwrap(), b"kept");
//! # Ok::<(), std::io::Error>(())
//! ```

#![deny(unsafe_code)]

#[doc(hidden)]
pub mod attempt;
mod budget;
mod cache;
#[cfg(any(test, feature = "conformance"))]
pub mod conformance;
mod fetch;
mod file;
mod held;
mod mapped;
#[doc(hidden)]
#[expect(unsafe_code, reason = "`lock_api` trusts a raw lock to be exclusive")]
pub mod mutex;
mod objects;
mod pin;
mod process;
mod read_at;
mod sim;
mod store;
mod sweep;
mod warm_up;

#[doc(hidden)]
pub use budget::{Budget, Share};
pub use cache::Cache;
#[doc(hidden)]
pub use fetch::{Delivery, Fetch};
pub use file::File;
pub use held::Held;
pub use objects::{Listed, Objects, Requests, Traffic};
pub use pin::Pin;
pub use process::Process;
pub use read_at::ReadAt;
pub use sim::{Fault, Operation, SimDisk, Step};
pub use store::{Access, Lock, NewFile, Store, check_name};
