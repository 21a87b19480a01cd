//! Hints to the compiler.

/// Marks the path that calls it as unlikely. That of `core::hint` needs Rust 1.95.
#[cold]
#[inline]
pub(crate) fn cold_path() {}
