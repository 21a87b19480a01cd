//! The public API of `remix-db`, used as a program would use it.

#[path = "../object/any_server.rs"]
mod any_server;
mod background;
#[cfg(unix)]
mod budgets;
mod cases;
mod checkpoints;
mod compaction;
mod concurrency;
mod costs;
mod durability;
mod events;
mod everyday;
mod expiry;
mod failed_reads;
mod filters;
mod followers;
mod health;
mod heap;
mod ingest;
mod inspect;
mod large_values;
mod large_writes;
mod limits;
mod listing;
mod memory;
mod merges;
mod misuse;
mod model;
mod multi_get;
mod range_delete_memory;
mod read_only;
mod scaling;
mod space;
mod stats;
mod support;
mod transactions;
mod unasked_work;
mod warm_up;
mod with_open;
