//! What the tests across crates share. The tests themselves are in `tests/`.

#[cfg(doctest)]
mod docs;
