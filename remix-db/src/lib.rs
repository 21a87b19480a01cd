//! RemixDB, an embedded ordered key-value store: an LSM tree whose sorted runs are read through a
//! REMIX index, so that a seek is one search and a step to the next key needs no comparison.
//!
//! ```
//! use remix_db::{Db, Prefix};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! let db = Db::open(&folder)?;
//! db.put("user/ada", "Lovelace")?;
//! db.put("user/alan", "Turing")?;
//! assert_eq!(db.get("user/ada")?.unwrap(), "Lovelace");
//! assert_eq!(db.count(Prefix("user/"))?, 2);
//! for pair in db.range(Prefix("user/")).rev() {
//!     let (key, value) = pair?;
//!     println!("{key:?}: {value:?}");
//! }
//! db.close()?;
//! # Ok::<(), remix_db::Error>(())
//! ```
//!
//! | To | See |
//! |---|---|
//! | open a store | [`Db`], [`Options`] |
//! | write | [`Keyspace`], [`Batch`], [`Transaction`], [`Ingest`], [`Durability`] |
//! | change a value in place | [`Keyspace::update`], [`Keyspace::merge`], [`Keyspace::pop_first`], [`Db::transact`] |
//! | let pairs go by themselves | [`Keyspace::put_until`], [`KeyspaceOptions::time_to_live`], [`Options::define_filter`] |
//! | read | [`View`], [`Snapshot`], [`Cursor`], [`KeyRange`] |
//! | call it from async code | `View::get_async`, `View::stream` and `Db::write_async`, with the Cargo feature `async` |
//! | watch it | [`Db::health`], [`Db::stats`] |
//! | see how it is laid out | [`inspect`] |
//! | keep a store on S3 | `Options::open_url` and `Bucket`, with the Cargo feature `s3` |
//! | back it up | [`Backups`], [`Db::checkpoint`] |
//! | check and mend | [`Options::verify`], [`Options::repair`], [`Options::salvage`] |
//!
//! Keys are ordered as unsigned bytes. The empty key is an ordinary key.

// Each group imports only from those after it.

// The public API.
mod backup;
pub mod inspect;
mod repair;

mod api;

// An open store.
mod instance;

mod compaction;

mod write;

mod read;
mod shared;

mod version;

// What is stored, and where.
mod storage;

mod catalog;

mod log;

mod condemned;

mod files;
mod operation;

mod memtable;
mod scheduler;

mod memo;

// Plain values.
mod bytes;
mod clock;
mod codec;
mod entry;
mod error;
mod expiries;
mod fold;
mod functions;
mod head;
mod options;
mod parallel;
mod random;
mod range;
mod reference;
mod sharded_arc;
mod stats;
mod steps;
mod sync;
#[cfg(feature = "async")]
mod workers;

#[cfg(all(test, loom))]
mod races;

#[cfg(feature = "async")]
pub use api::Stream;
pub use api::{Batch, Cursor, Db, Ingest, Iter, Keys, Keyspace, Snapshot, Transaction, View};
pub use backup::{Backup, Backups, Pruned};
pub use bytes::Bytes;
pub use error::{Error, Result};
pub use instance::MAX_KEYSPACE_NAME_BYTES;
pub use operation::MAX_BATCH_BYTES;
pub use options::{Durability, KeyspaceOptions, Options};
pub use range::{KeyRange, Prefix};
pub use remix_index::{Compression, MAX_KEY_BYTES, MAX_VALUE_BYTES, SegmentSize};
/// All that it takes to inject faults into a [`SimDisk`], or to write a [`Store`].
pub use remix_store as store;
pub use remix_store::{Access, Cache, Requests, SimDisk, Store, Traffic};
#[cfg(any(feature = "s3", feature = "object-store-0-14"))]
pub use remix_store_object::Bucket;
#[cfg(feature = "object-store-0-14")]
pub use remix_store_object::object_store;
pub use repair::{LostRange, Salvage, Verification};
pub use scheduler::Health;
pub use stats::{BytesWritten, Garbage, KeyspaceStats, Stats};

const _: () = {
    const fn is_handle<T: Clone + Send + Sync + 'static>() {}
    const fn is_sendable<T: Send + 'static>() {}
    is_handle::<(Db, Keyspace, View, Snapshot, Bytes, Batch, Backups, Error)>();
    is_sendable::<(Cursor, Iter, Keys, Transaction, Ingest)>();
};
