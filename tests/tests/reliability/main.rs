//! Power cuts, failing I/O, damaged files and killed processes. See `docs/reliability.md`.
//!
//! By default each test runs a seeded share of its cases. With `REMIX_SECONDS=N` each takes new
//! seeds for about that long, and leaves no case out. `REMIX_SEED` is the first seed.

#![forbid(unsafe_code)]

mod damage;
mod expired_disk;
mod failing_io;
mod full_disk;
mod harness;
mod levels;
mod power_cuts;
mod processes;
mod syncs;
mod threads;
