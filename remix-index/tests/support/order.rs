//! Key orders that a host might bring.

use std::cell::Cell;
use std::cmp::Ordering;

use remix_index::KeyOrder;

thread_local! {
    /// How many times this thread has compared keys in a [`HostOrder`].
    pub(crate) static COMPARISONS: Cell<u64> = const { Cell::new(0) };
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum HostOrder {
    Reverse,
    /// Keys with different bytes can be equal.
    FoldCase,
}

impl KeyOrder for HostOrder {
    fn name(&self) -> &str {
        match self {
            Self::Reverse => "reverse",
            Self::FoldCase => "fold-case",
        }
    }

    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        COMPARISONS.set(COMPARISONS.get() + 1);
        match self {
            Self::Reverse => b.cmp(a),
            Self::FoldCase => a.to_ascii_lowercase().cmp(&b.to_ascii_lowercase()),
        }
    }
}
