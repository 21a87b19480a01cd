//! One keyspace's levels.

use std::iter;
use std::sync::{Arc, LazyLock};

use super::Level;
use crate::range::Span;

/// A table's id has two bits for its level.
pub(crate) const MAX_UPPER_LEVELS: usize = 4;

/// Which level of a keyspace. A lesser depth holds newer data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Depth {
    /// A level of staged runs. Flushes go into number 0.
    Upper(usize),
    Bottom,
}

impl Depth {
    /// The upper level beneath this one if there can be another, and otherwise the bottom.
    pub(crate) fn next(self) -> Self {
        match self {
            Self::Upper(number) if number + 1 < MAX_UPPER_LEVELS => Self::Upper(number + 1),
            _ => Self::Bottom,
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Levels {
    /// The newest first. The last is never empty, so a small keyspace has none.
    upper: Vec<Arc<Level>>,
    bottom: Arc<Level>,
}

impl Levels {
    /// A level that does not exist is empty.
    pub(crate) fn at(&self, depth: Depth) -> &Level {
        static EMPTY: LazyLock<Level> = LazyLock::new(Level::default);
        match depth {
            Depth::Upper(number) => self.upper.get(number).map_or(&EMPTY, |level| level),
            Depth::Bottom => &self.bottom,
        }
    }

    #[inline]
    pub(crate) fn bottom(&self) -> &Level {
        &self.bottom
    }

    /// The upper levels that hold anything, the newest first.
    #[inline]
    pub(crate) fn upper(&self) -> impl DoubleEndedIterator<Item = (Depth, &Level)> {
        let all = self.upper.iter().enumerate();
        all.map(|(number, level)| (Depth::Upper(number), &**level)).filter(|it| !it.1.is_empty())
    }

    /// The upper levels, and then the bottom.
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = (Depth, &Level)> {
        self.upper().chain(iter::once((Depth::Bottom, self.bottom())))
    }

    pub(super) fn set(&mut self, depth: Depth, level: Level) {
        let Depth::Upper(number) = depth else { return self.bottom = Arc::new(level) };
        self.upper.resize_with(self.upper.len().max(number + 1), Arc::default);
        self.upper[number] = Arc::new(level);
        while self.upper.pop_if(|level| level.is_empty()).is_some() {}
    }

    /// Whether no commit has changed a level between `other` and this.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.bottom, &other.bottom)
            && self.upper.iter().map(Arc::as_ptr).eq(other.upper.iter().map(Arc::as_ptr))
    }

    /// The size of the tables whose entries all lie in `span`.
    pub(crate) fn bytes_within(&self, span: &Span) -> u64 {
        let tables = self.iter().flat_map(|(_, level)| level.tables_near(span));
        tables.filter(|table| table.is_within(span)).map(|table| table.data_bytes).sum()
    }
}
