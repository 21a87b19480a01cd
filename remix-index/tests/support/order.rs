//! Key orders that a host might bring.

use std::cmp::Ordering;

use remix_index::KeyOrder;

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
        match self {
            Self::Reverse => b.cmp(a),
            Self::FoldCase => a.to_ascii_lowercase().cmp(&b.to_ascii_lowercase()),
        }
    }
}
