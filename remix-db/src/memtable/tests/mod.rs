//! Tests of the memtable through its interface.

mod concurrent;
mod limits;
mod model;
mod operands;
mod range_deletes;

use super::{DeletedRanges, Memtable, MemtableCursor};

const _: () = {
    const fn is_shareable<T: Send + Sync + std::fmt::Debug + 'static>() {}
    is_shareable::<Memtable>();
    is_shareable::<DeletedRanges>();
    is_shareable::<MemtableCursor>();
};

/// `full`, or under Miri a count that it can finish.
const fn scaled(full: usize) -> usize {
    if cfg!(miri) { full.isqrt() * 2 } else { full }
}
