//! RemixDB on an object store. By default that is one in memory, which can fail. `.ci/minio` runs
//! the tests named `on_any_server` against a real one too.

mod any_server;
mod asynchronous;
mod backend;
mod backups;
mod checkpoints;
mod closes;
mod cold_starts;
mod collection;
mod costs;
mod damage;
mod disk_cache;
mod errors;
mod faulty;
mod large_values;
mod merges;
mod readers;
mod simulation;
mod support;
mod writers;
