//! What reads remember, so that a later read need not walk the same keys again.
//!
//! A memo tells of a keyspace's pairs as of one sequence, and nothing of the layers that hold them.
//! So no flush or compaction makes it false. Only a later write can, and the memtable that keeps the
//! memo has all of those. An ingest is no such write, and therefore starts a new memtable.
//!
//! | Module | Subject |
//! |---|---|
//! | `span_map` | a value for each piece of the key space, which is cheap to copy |
//! | `shelf` | a few such maps, each for one sequence |
//! | `toll` | what the memtable has cost reads |

mod shelf;
mod span_map;
mod toll;

pub(crate) use shelf::Shelf;
pub(crate) use span_map::{SpanMap, Sum};
use toll::Toll;

use crate::sync::atomic::AtomicBool;

/// Readers write here, so it keeps off the cache lines that every read needs.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Memos {
    pub(crate) dead: Shelf<DeadAt>,
    pub(crate) counts: Shelf<Count>,
    /// Whether any read has used `counts`.
    pub(crate) is_counted: AtomicBool,
    pub(crate) toll: Toll,
}

/// A sequence at which a piece had no live key, if one is known.
#[derive(Clone, Copy, Default)]
pub(crate) struct DeadAt(pub(crate) Option<u64>);

impl Sum for DeadAt {
    fn plus(self, _: Self) -> Self {
        Self(None)
    }
}

/// The live keys of some pieces.
#[derive(Clone, Copy)]
pub(crate) struct Count {
    /// `None` unless all of the pieces have been counted.
    pub(crate) live: Option<u64>,
    pub(crate) pieces: u64,
}

impl Count {
    pub(crate) fn of(live: u64) -> Self {
        Self { live: Some(live), pieces: 1 }
    }
}

impl Default for Count {
    fn default() -> Self {
        Self { live: None, pieces: 1 }
    }
}

impl Sum for Count {
    fn plus(self, other: Self) -> Self {
        let live = self.live.zip(other.live).map(|(a, b)| a.saturating_add(b));
        Self { live, pieces: self.pieces + other.pieces }
    }
}
