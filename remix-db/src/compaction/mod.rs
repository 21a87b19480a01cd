//! Moving sorted data into a keyspace's levels, and down through them.
//!
//! | Module | Subject |
//! |---|---|
//! | `manual` | `compact`, the commit of an ingest, and the repair of indexes |
//! | `bulk`, `sorted_batch` | a large batch that goes straight into tables, and its sorting |
//! | `trim` | freeing the tables under range deletes, on a full disk |
//! | `compactor` | running one job at a time, and committing it |
//! | `task` | the drains and upkeep that are due, and what each does |
//! | `transfer` | new data for a whole keyspace: measured, routed, and written on several threads |
//! | `job` | the compaction of one partition |
//! | `input`, `cursor` | the new data for one span of keys, and the sorted streams that a job merges |
//! | `context`, `output` | where a keyspace's new files go, and the writing of them |
//! | `picker` | the policy, from sizes alone |

mod bulk;
mod compactor;
mod context;
mod cursor;
mod input;
mod job;
mod manual;
mod output;
mod picker;
mod sorted_batch;
mod task;
mod transfer;
mod trim;

pub(crate) use bulk::{Bulk, commit_bulk};
pub(crate) use compactor::{Compactor, Report};
pub(crate) use manual::{Ingested, clear_for_ingest, compact, ingest, rebuild_indexes};
pub(crate) use output::{TableWriter, depth_of, keyspace_of};
pub(crate) use picker::{Unflushed, is_worth_flushing};
pub(crate) use task::dead_bytes;
pub(crate) use trim::trim;
