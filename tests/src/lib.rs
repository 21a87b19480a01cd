//! The tests across crates are in `tests/`. This library has what they share, and runs the code
//! in the docs.

#![forbid(unsafe_code)]

#[cfg(doctest)]
mod docs;
mod seeds;
mod support;

pub use seeds::{Outcome, for_each_seed, is_long};
pub use support::{
    Clock, assert_says, before_each_change, by_hand, changes_disk, file_names, files_under, ingest,
    key, keys, setting,
};
