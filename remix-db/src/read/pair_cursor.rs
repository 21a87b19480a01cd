//! A cursor that lends each live key with its value, wherever that is stored.

use super::Pair;
use super::apart::ApartReader;
use super::layers_cursor::LayersCursor;
use super::stack::LayerStack;
use crate::Result;
use crate::entry::EntryKind;
use crate::range::{Direction, Edge, Span};
use crate::version::Want;

/// Its moves are those of a [`LayersCursor`].
pub(crate) struct PairCursor<'a> {
    keys: LayersCursor<'a>,
    /// Whether a move reads the value that it lands on, if that is stored apart.
    reads_apart: bool,
    /// It is made for the first such value.
    apart: Option<Box<ApartReader<'a>>>,
}

impl<'a> PairCursor<'a> {
    #[inline(always)]
    pub(super) fn new(stack: LayerStack<'a>, want: Want) -> Self {
        Self { keys: LayersCursor::new(stack, want), reads_apart: want == Want::Pair, apart: None }
    }

    #[inline(always)]
    pub(crate) fn pair(&self) -> Option<Pair<'_>> {
        match self.keys.entry()? {
            (key, EntryKind::Value(value)) => Some((key, value)),
            (key, _) => Some((key, self.apart.as_ref().map_or(&[], |apart| apart.value()))),
        }
    }

    /// While this is set, moves leave values that are stored apart unread, and lend them as empty.
    pub(crate) fn set_passing(&mut self, is_passing: bool) {
        self.reads_apart = !is_passing && self.keys.want == Want::Pair;
        self.apart.take_if(|_| is_passing);
    }

    #[inline(always)]
    pub(crate) fn seek(
        &mut self,
        edge: Edge<'_>,
        direction: Direction,
        limit: &Span,
    ) -> Result<()> {
        self.apart.iter_mut().for_each(|apart| apart.end_scan());
        self.keys.seek(edge, direction, limit)?;
        self.lend(None).map(drop)
    }

    /// Moves to the next key, in the direction of the last seek, and lends it.
    #[inline(always)]
    pub(crate) fn step(&mut self, direction: Direction, limit: &Span) -> Result<Option<Pair<'_>>> {
        self.keys.step(direction, limit)?;
        self.lend(Some((direction, limit)))
    }

    /// See [`LayersCursor::next_in_bottom`].
    #[inline(always)]
    pub(crate) fn next_in_bottom(&mut self) -> bool {
        self.keys.next_in_bottom()
    }

    /// The pair that [`next_in_bottom`](Self::next_in_bottom) has moved to, which is never apart.
    #[inline(always)]
    pub(crate) fn pair_in_bottom(&self) -> Option<Pair<'_>> {
        self.keys.pair_in_bottom()
    }

    /// Ends a move. `scan` is its direction and limit, if it was a step.
    #[inline(always)]
    fn lend(&mut self, scan: Option<(Direction, &Span)>) -> Result<Option<Pair<'_>>> {
        Ok(match self.keys.entry() {
            Some((key, EntryKind::Value(value))) => Some((key, value)),
            Some((key, EntryKind::Apart(reference))) if self.reads_apart => {
                let apart = self.apart.get_or_insert_with(|| ApartReader::new(self.keys.stack));
                Some((key, apart.read(key, reference, scan)?))
            }
            other => other.map(|(key, _)| (key, &[][..])),
        })
    }
}
