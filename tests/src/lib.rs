//! The tests across crates are in `tests/`. This library only runs the code in the docs.

#![forbid(unsafe_code)]

#[cfg(doctest)]
mod docs;
