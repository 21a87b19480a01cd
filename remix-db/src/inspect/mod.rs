//! A look inside a keyspace, as `remixdb inspect` draws it. It is for people and their tools: a
//! flush or a compaction may change any of it.
//!
//! ```
//! use remix_db::inspect::{self, Finding};
//!
//! # let db = remix_db::Options::new().open_store(remix_db::SimDisk::new())?;
//! db.put("pear", "green")?;
//! db.flush()?;
//! assert_eq!(inspect::layout(&db)?.partitions[0].runs.len(), 1);
//!
//! let path = inspect::seek_path(&db, "pear")?;
//! assert_eq!(path.memtables, Finding::Absent);
//! assert_eq!(path.partition.unwrap().finding, Finding::Value);
//! # Ok::<(), remix_db::Error>(())
//! ```

mod layout;
mod seek_path;

pub use layout::{Layout, Partition, Run, ValueFile, layout};
pub use seek_path::{Entry, Finding, Search, SeekPath, Segment, seek_path};
