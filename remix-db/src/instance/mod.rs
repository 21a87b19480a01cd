//! An open store: its parts put together, as the writer or as a reader.
//!
//! | Module | Subject |
//! |---|---|
//! | `handle` | what the public types share: opening, the threads, closing |
//! | `primary` | the writer: its parts, its writes, and its background tasks |
//! | `flusher` | the steps around a flush, on a disk with space and on a full one |
//! | `review` | telling a pause in the writes, and what the memtables would free |
//! | `atomic` | writes that depend on a read: updates, swaps and pops |
//! | `asynchronous` | reads and writes that never block their caller |
//! | `filtering` | the deletes that a filter asks for beside a merge operator |
//! | `keyspaces`, `checkpoint`, `report` | those calls |
//! | `image` | one moment of the store, as checkpoints and backups copy it |
//! | `toll` | what reads pay towards drains and flushes |
//! | `secondary` | a read-only store |
//!
//! Readers load the current version and take no lock. All else takes locks in this order:
//!
//! | Lock | Held for |
//! |---|---|
//! | the handle's `running` | a close |
//! | one of the primary's `pop_turns` | one pop |
//! | the scheduler's `running` | one background task |
//! | the condemned keys' `round` | their deletes |
//! | the pipeline's `pause` | the commit of an ingest, an update that keeps losing, or a close |
//! | the compactor's `running` | one job, from reading the levels to its commit |
//! | the committer's `manifest`, then its `collector` | one commit; one round of deletions |
//! | the space manager's `reserve` | one change of the reserve |
//! | the pipeline's `synced` | one sync of the log |
//! | the pipeline's `writer` | one write, or the swap of a version |

#[cfg(feature = "async")]
pub(crate) mod asynchronous;
mod atomic;
mod checkpoint;
mod filtering;
mod flusher;
mod handle;
mod image;
mod keyspaces;
mod primary;
mod report;
mod review;
mod secondary;
mod toll;

pub(crate) use atomic::Atomic;
pub(crate) use checkpoint::checkpoint;
pub(crate) use handle::Handle;
pub(crate) use image::Image;
pub use keyspaces::MAX_KEYSPACE_NAME_BYTES;
pub(crate) use keyspaces::{drop_keyspace, open_keyspace, restore_keyspace};
pub(crate) use report::stats;
pub(crate) use toll::Read;
