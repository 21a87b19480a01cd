//! The [`lsm_tree`] crate read through a REMIX over its own table files: the worked example of
//! `docs/embedding.md`.
//!
//! | Module | Subject |
//! |---|---|
//! | `table_file`, `data_block` | finding the blocks of a table, and an entry in a block |
//! | `run` | the [`Run`](remix_index::Run) over a sorted run of tables |
//! | `index_file` | storing the index, and finding it again |
//! | `indexed_tree` | a rebuild after each flush and compaction, and after a crash |
//! | `snapshot` | gets and scans of the memtables over the view |

#![forbid(unsafe_code)]

mod data_block;
mod index_file;
mod indexed_tree;
mod run;
mod snapshot;
mod table_file;

pub use index_file::{Error, View};
pub use indexed_tree::{IndexedTree, Recovery};
pub use run::{RunError, TreeRun, TreeRunState, runs_of};
pub use snapshot::{Direction, Pair, Scan, Snapshot};

#[cfg(doctest)]
#[doc = include_str!("../../../docs/embedding.md")]
struct Guide;
