//! RemixDB's storage on local files: [`FsStore`], which reads by memory map or by `pread`.
//!
//! ```
//! use remix_store::{Access, Cache, Store};
//! use remix_store_fs::FsStore;
//!
//! # let parent = tempfile::tempdir()?;
//! # let path = parent.path().join("store");
//! let store = FsStore::new(path);
//! let _lock = store.lock()?;
//! let table = store.create("table")?;
//! table.append(b"bytes")?;
//! table.sync()?;
//! store.sync_folder()?;
//! assert_eq!(store.open("table", Access::Map, &Cache::new(1 << 20))?.len(), 5);
//! # Ok::<(), std::io::Error>(())
//! ```

mod budget;
mod folder;
mod lock;
mod map;
mod place;
mod reader;
mod reserve;
mod store;
mod sync;
mod writer;

pub use store::FsStore;
