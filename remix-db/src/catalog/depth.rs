//! Naming a keyspace's levels.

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
