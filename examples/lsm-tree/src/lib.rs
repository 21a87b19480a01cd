//! A REMIX over the table files of the [`lsm_tree`] crate, as they are: the worked example of
//! `docs/embedding.md`.
//!
//! | Module | Subject |
//! |---|---|
//! | `table_file` | finding and reading the blocks of one table |
//! | `run` | the [`Run`](remix_index::Run) over a sorted run of tables |
//! | `index_file` | saving and loading the index |
//! | `snapshot` | reading as of a sequence number |
//!
//! It covers what is in tables. An engine would merge its memtables on top.

#![forbid(unsafe_code)]

mod index_file;
mod run;
mod snapshot;
mod table_file;

pub use index_file::{LoadError, View, ViewError, load, save};
pub use run::{RunError, TreeRun, TreeRunState, runs_of};
pub use snapshot::SnapshotCursor;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/embedding.md")]
struct Guide;
