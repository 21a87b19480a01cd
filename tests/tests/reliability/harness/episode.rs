//! What a store is asked to do, from an opening to a close or a death.

use std::ops::Range;

use remix_db::{Durability, Options, SimDisk};

use super::model::{Allowed, Model};
use super::rules::Tick;

#[derive(Clone)]
pub(crate) enum Change {
    Put(u16, Vec<u8>),
    /// It expires after so many ticks, which may be none.
    PutFor(u16, Vec<u8>, Tick),
    Merge(u16, Vec<u8>),
    Delete(u16),
    DeleteRange(Range<u16>),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum End {
    First,
    Last,
}

impl End {
    pub(crate) fn of<T>(self, mut items: impl DoubleEndedIterator<Item = T>) -> Option<T> {
        if self == Self::First { items.next() } else { items.next_back() }
    }
}

/// Keyspaces are given by their place in [`KEYSPACES`](super::rules::KEYSPACES).
#[derive(Clone)]
pub(crate) enum Action {
    Open,
    Write(Vec<(usize, Change)>, Durability),
    /// It appends to a key's value.
    Update(usize, u16, Vec<u8>),
    /// It pops until it has a pair that is no draft.
    Pop(usize, Range<u16>, End),
    /// The clock moves on.
    Tick,
    Sync,
    Step,
    Flush,
    Compact(usize),
    Ingest(Vec<(usize, u16, Vec<u8>)>),
    Checkpoint,
    Create(usize),
    Drop(usize),
    Read,
    Close,
}

impl Action {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Write(_, Durability::Buffered) => "buffered write",
            Self::Write(_, Durability::Os) => "write",
            Self::Write(..) => "synced write",
            Self::Update(..) => "update",
            Self::Pop(..) => "pop",
            Self::Tick => "tick",
            Self::Sync => "sync",
            Self::Step => "step",
            Self::Flush => "flush",
            Self::Compact(_) => "compact",
            Self::Ingest(_) => "ingest",
            Self::Checkpoint => "checkpoint",
            Self::Create(_) => "create keyspace",
            Self::Drop(_) => "drop keyspace",
            Self::Read => "read",
            Self::Close => "close",
        }
    }
}

#[derive(Clone)]
pub(crate) struct Episode {
    pub(crate) number: usize,
    /// Its clock stands at the episode's start.
    pub(crate) options: Options,
    /// As the last episode left it.
    pub(crate) disk: SimDisk,
    pub(crate) model: Model,
    pub(crate) allowed: Allowed,
    /// Whether the disk is nearly full, so that any action but the opening may fail for room.
    pub(crate) is_tight: bool,
    /// Whether the last episode ended in a clean close.
    pub(crate) was_closed: bool,
    pub(crate) actions: Vec<Action>,
}
