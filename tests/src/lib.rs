//! The tests across crates are in `tests/`. This library has what they share, and runs the code
//! in the docs.

#![forbid(unsafe_code)]

#[cfg(doctest)]
mod docs;
mod support;

pub use support::{Clock, by_hand, files_under, key, setting};
