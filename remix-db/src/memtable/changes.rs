//! The keys of a memtable that were written between two sequences.

use super::path::{LeafPosition, Path};
use super::stamp::Stamp;
use super::{Memtable, Sequence};
use crate::entry::EntryKind;
use crate::range::{Direction, Span};
use crate::steps;

/// Yields each such key once, with the last of those writes. It takes no account of range deletes.
///
/// The cost follows the keys written since the earlier sequence, and not the memtable's size.
pub(crate) struct Changes<'a> {
    /// Keeps alive the memory that the other fields point into.
    _memtable: &'a Memtable,
    path: Path<'static>,
    next: Option<LeafPosition<'static>>,
    span: &'a Span,
    direction: Direction,
    after: Sequence,
    through: Sequence,
    wanted: Stamp,
    /// How many keys it has met that were written after the earlier sequence, yielded or not.
    pub(crate) met: usize,
}

impl<'a> Changes<'a> {
    /// Walks `span` in `direction`. Every write up to `through` must be complete.
    pub(crate) fn new(
        memtable: &'a Memtable,
        [after, through]: [Sequence; 2],
        span: &'a Span,
        direction: Direction,
    ) -> Self {
        let (mut path, root) = (Path::default(), memtable.tree.root());
        let wanted = memtable.tree.stamp([after + 1, through]);
        let root = root.filter(|_| after < through);
        let next = root.and_then(|root| path.seek_beside(root, span.edges(direction).0, direction));
        Self { _memtable: memtable, path, next, span, direction, after, through, wanted, met: 0 }
    }
}

impl<'a> Iterator for Changes<'a> {
    type Item = (&'a [u8], EntryKind<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            steps::count();
            let position = self.next?;
            self.next = self.path.step_toward(position, self.direction, self.wanted);
            let newest = position.entry();
            if newest.sequence() > self.after {
                if !self.span.has(newest.key()) {
                    self.next = None;
                    return None;
                }
                self.met += 1;
                let version = newest.as_of(self.through).filter(|it| it.sequence() > self.after);
                if let Some(version) = version {
                    return Some((version.key(), version.kind()));
                }
            }
        }
    }
}
