//! When a bottom partition is swept of its expired keys.

use super::{LEAST_DEAD_PART, MOST_DEAD, Urge, index_bytes};

/// Once the writes have paused, this share of garbage is enough. Keys go on expiring, so at a smaller
/// one an idle store would rewrite its data too many times over.
const MOST_DEAD_WHEN_QUIET: (u64, u64) = (1, 4);

/// It is then worth a rewrite from this much on, whatever the size of a table.
const LEAST_EXPIRED_BYTES: u64 = 64 << 10;

/// A partition by its sizes, which take in the values that it has apart.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ExpiryShape {
    pub(crate) bytes: u64,
    pub(crate) expired_bytes: u64,
    /// What is overwritten or deleted.
    pub(crate) dead_bytes: u64,
    /// What the tables take that have wholly expired and hide nothing.
    pub(crate) spent_bytes: u64,
    /// The entries of the other tables.
    pub(crate) other_entries: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sweep {
    /// Drop the spent tables unread, and index the rest.
    DropTables,
    Rewrite,
}

/// The sweep that is due, if any is, and about how much it writes.
pub(crate) fn due_sweep(shape: ExpiryShape, table_bytes: u64, urge: Urge) -> Option<(Sweep, u64)> {
    let index_bytes = index_bytes(shape.other_entries);
    if shape.spent_bytes > index_bytes {
        return Some((Sweep::DropTables, index_bytes));
    }
    let least_bytes = table_bytes / LEAST_DEAD_PART;
    let ((dead, of), least_bytes) = match urge {
        Urge::Busy => (MOST_DEAD, least_bytes),
        _ => (MOST_DEAD_WHEN_QUIET, least_bytes.min(LEAST_EXPIRED_BYTES)),
    };
    // An entry may be both dead and expired, and no count tells how many are.
    let ExpiryShape { expired_bytes, dead_bytes, .. } = shape;
    let garbage = expired_bytes.max(dead_bytes).saturating_add(expired_bytes.min(dead_bytes) / 2);
    let garbage = garbage.min(shape.bytes);
    let is_due = shape.expired_bytes >= least_bytes && garbage / dead > shape.bytes / of;
    is_due.then_some((Sweep::Rewrite, shape.bytes - garbage + index_bytes))
}

#[cfg(test)]
mod tests {
    use super::{ExpiryShape, Sweep, Urge, due_sweep};

    #[test]
    fn spent_tables_go_first_and_a_quiet_store_rewrites_sooner() {
        let sweep = |expired_bytes: u64, spent_bytes: u64, urge| {
            let (bytes, other_entries) = (100 << 20, 1 << 19);
            let (expired_bytes, spent_bytes) = (expired_bytes << 20, spent_bytes << 20);
            let shape =
                ExpiryShape { bytes, expired_bytes, dead_bytes: 0, spent_bytes, other_entries };
            due_sweep(shape, 64 << 20, urge).map(|(sweep, _)| sweep)
        };
        assert_eq!(sweep(50, 10, Urge::Busy), Some(Sweep::DropTables));
        assert_eq!(sweep(50, 1, Urge::Busy), Some(Sweep::Rewrite));
        assert_eq!(sweep(30, 1, Urge::Busy), None);
        assert_eq!(sweep(30, 1, Urge::Quiet), Some(Sweep::Rewrite));
        assert_eq!(sweep(20, 1, Urge::Quiet), None);
    }
}
