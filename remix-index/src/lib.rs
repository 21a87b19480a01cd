//! REMIX, an index that stores the merged order of an LSM tree's sorted runs in a few bytes a key.
//! A seek is one search, and a step to the next key needs no comparison.
//!
//! There are two layers, and an engine may take the upper alone:
//!
//! - A [`Table`] is a file of sorted entries, read in place from a [`BlockSource`].
//! - A [`Remix`] is the sorted view of up to 63 of any [`Run`], of which a table is one kind.
//!   It is read with a [`Cursor`], or by [`Remix::get`]; as of a sequence number, with a
//!   [`SnapshotCursor`] or by [`Remix::get_at`].
//!
//! ```
//! use remix_index::{Cursor, Entry, Remix, RemixBuilder, Table, TableBuilder, Visit};
//!
//! let mut old = TableBuilder::new(1);
//! old.add(Entry::new(b"fig", b"green"))?;
//! old.add(Entry::new(b"pear", b"hard"))?;
//! let mut new = TableBuilder::new(2);
//! new.add(Entry::tombstone(b"fig"))?;
//! new.add(Entry::new(b"pear", b"ripe"))?;
//! let (old, new) = (old.finish(), new.finish());
//!
//! let runs = [Table::open(&old[..], old.len() as u64)?, Table::open(&new[..], new.len() as u64)?];
//! let index = RemixBuilder::new(3).build(&runs)?;
//! let view = Remix::open(&index[..], index.len() as u64, &runs[..])?;
//!
//! let mut cursor = Cursor::new(Visit::Live);
//! cursor.seek(&view, b"a")?;
//! assert_eq!(cursor.entry(&view)?, Some(Entry::new(b"pear", b"ripe")));
//! assert!(!cursor.next(&view)?);
//! # Ok::<(), Box<dyn core::error::Error>>(())
//! ```
//!
//! The crate is `no_std`. Reading needs no allocator, and no input, however damaged, makes it
//! panic, hang or read out of bounds.
//!
//! | Cargo feature | Adds |
//! |---|---|
//! | `alloc` (default) | the builders, `CheckOnce`, `check_run`, and `Run` for `Box`, `Rc` and `Arc` |
//! | `lz4` | LZ4 compression of tables |
//! | `zstd` | Zstandard compression of tables; it needs `std` and a C compiler |

// The searches and cursors force inlining only without debug assertions. They are compiled for each
// kernel and source, which would take a host's debug build several times as long.

#![no_std]

#[cfg(feature = "alloc")]
extern crate alloc;
#[cfg(feature = "zstd")]
extern crate std;

#[cfg(feature = "alloc")]
mod build;
mod compression;
#[cfg(feature = "alloc")]
mod conformance;
mod data_block;
mod entry;
mod error;
mod frame;
mod hint;
mod kernel;
mod order;
mod page;
mod run;
mod source;
mod table;
#[cfg(feature = "alloc")]
#[doc(hidden)]
pub mod values;
mod view;

#[cfg(feature = "alloc")]
pub use build::{RemixBuilder, SegmentSize};
pub use compression::{Compression, Dictionary};
#[cfg(feature = "alloc")]
pub use conformance::{ConformanceError, check_run};
pub use entry::{Entry, Kind};
#[cfg(feature = "alloc")]
pub use error::{BuildError, TableError};
pub use error::{Corruption, Damage, Error, FileError};
pub use kernel::Kernel;
pub use order::{Bytewise, KeyOrder};
pub use page::PAGE_BYTES;
pub use run::{MAX_RUNS, Position, Run, Runs};
pub use source::{Block, BlockSource, InMemory, StablePin, prefetch_cache_line};
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
pub use source::{CheckOnce, CheckedBlocks};
#[cfg(feature = "alloc")]
pub use table::TableBuilder;
pub use table::{MAX_KEY_BYTES, MAX_OPERANDS_BYTES, MAX_VALUE_BYTES, Table, TableState};
#[cfg(feature = "alloc")]
pub use view::SeekPath;
pub use view::{
    BegunSeek, Cursor, LendingCursor, Remix, Scratch, SegmentSearch, Slot, SnapshotCursor,
    ViewError, Visit, check_index,
};
