//! What reads remember, so that a later read need not walk the same keys again.
//!
//! A memo tells of a keyspace's pairs as of one sequence, and nothing of the layers that hold them.
//! So no flush or compaction makes it false. Only a later write can, and the memtable that keeps the
//! memo has all of those. An ingest is no such write, and therefore starts a new memtable.
//!
//! Two more things change pairs with no write. Keys expire, so each piece of a memo says for which times
//! it holds. A filter drops them, and its commit starts a new *epoch*, which has no memos.
//!
//! | Module | Subject |
//! |---|---|
//! | `span_map` | a value for each piece of the key space, which is cheap to copy |
//! | `shelf` | a few such maps, each for one sequence |
//! | `toll` | what the memtable has cost reads |

mod shelf;
mod span_map;
mod toll;

pub(crate) use shelf::{Epoch, Shelf};
pub(crate) use span_map::{SpanMap, Sum};
use toll::Toll;

use crate::clock::Time;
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

/// A sequence at which a piece had no live key, if one is known, and the time from which that held.
#[derive(Clone, Copy, Default)]
pub(crate) struct DeadAt(pub(crate) Option<(u64, Time)>);

impl Sum for DeadAt {
    fn plus(self, _: Self) -> Self {
        Self(None)
    }
}

/// The live keys of some pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Count {
    live: u64,
    pub(crate) pieces: u64,
    /// The times for which it holds. There are none unless all of the pieces have been counted.
    from: Time,
    pub(crate) until: Time,
}

impl Count {
    pub(crate) fn of(live: u64, [from, until]: [Time; 2]) -> Self {
        Self { live, pieces: 1, from, until }
    }

    #[inline]
    pub(crate) fn live_at(self, now: Time) -> Option<u64> {
        (self.from..self.until).contains(&now).then_some(self.live)
    }
}

impl Default for Count {
    fn default() -> Self {
        Self::of(0, [Time::NEVER, Time(0)])
    }
}

impl Sum for Count {
    fn plus(self, other: Self) -> Self {
        Self {
            live: self.live.saturating_add(other.live),
            pieces: self.pieces + other.pieces,
            from: self.from.max(other.from),
            until: self.until.min(other.until),
        }
    }
}
