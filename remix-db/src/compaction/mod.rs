//! Moving sorted data into a keyspace's levels, and down through them.
//!
//! | Module | Subject |
//! |---|---|
//! | `ingest` | the writing and the commit of an ingest |
//! | `manual` | `compact`, and the repair of indexes |
//! | `bulk`, `sorted_batch` | a large batch that goes straight into tables, and its sorting |
//! | `trim` | freeing covered and expired tables, on a full disk |
//! | `compactor` | running one job at a time, and committing it |
//! | `ledger` | the garbage that a job has made, in bytes |
//! | `collection` | dropping and rewriting value files |
//! | `task` | the drains, upkeep and sweeps that are due, and what each does |
//! | `transfer` | new data for a whole keyspace: measured, routed, and written on several threads |
//! | `job`, `rewrite` | the compaction of one partition, and the copying of its live keys |
//! | `input`, `cursor` | the new data for one span of keys, and the sorted streams that a job merges |
//! | `operands`, `sieve` | the folding of what it writes, and the pairs that it lets go |
//! | `pool` | what the jobs of one commit share |
//! | `read_ahead` | asking ahead for the tables that a job will read |
//! | `sampler` | what new data will free beneath it |
//! | `context`, `destination` | where a keyspace's new files go, and the writing of indexes |
//! | `table_writer`, `value_writer` | the writing of tables, and of value files |
//! | `picker` | the policy, from sizes alone |

mod bulk;
mod collection;
mod compactor;
mod context;
mod cursor;
mod destination;
mod ingest;
mod input;
mod job;
mod ledger;
mod manual;
mod operands;
mod picker;
mod pool;
mod read_ahead;
mod rewrite;
mod sampler;
mod sieve;
mod sorted_batch;
mod table_writer;
mod task;
mod transfer;
mod trim;
mod value_writer;

pub(crate) use bulk::{Bulk, commit_bulk};
pub(crate) use compactor::{Compactor, Report};
pub(crate) use destination::{depth_of, keyspace_of};
pub(crate) use ingest::{IngestWriter, Ingested, clear_for_ingest, ingest};
pub(crate) use manual::{compact, rebuild_indexes};
pub(crate) use picker::{Unflushed, Urge, is_worth_flushing};
pub(crate) use sampler::Sampler;
pub(crate) use trim::{free_values, spent_tables, trim};
