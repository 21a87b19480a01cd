//! A cursor that lends each live key with its value, wherever that is stored and however it is made.

use remix_index::Kind;

use super::Pair;
use super::apart::ApartReader;
use super::layers_cursor::LayersCursor;
use super::stack::LayerStack;
use crate::clock::Time;
use crate::entry::EntryKind;
use crate::range::{Direction, Edge, Span};
use crate::version::Want;
use crate::{Bytes, Result};

/// Its moves are those of a [`LayersCursor`].
pub(crate) struct PairCursor<'a> {
    keys: LayersCursor<'a>,
    /// Whether a move reads the value that it lands on, if that is stored apart or takes a fold.
    makes_values: bool,
    /// It is made for the first value that is stored apart.
    apart: Option<Box<ApartReader<'a>>>,
    /// The value that was folded last.
    folded: Bytes,
}

impl<'a> PairCursor<'a> {
    #[inline(always)]
    pub(super) fn new(stack: LayerStack<'a>, want: Want) -> Self {
        Self {
            keys: LayersCursor::new(stack, want),
            makes_values: want == Want::Pair,
            apart: None,
            folded: Bytes::default(),
        }
    }

    #[inline(always)]
    pub(crate) fn pair(&self) -> Option<Pair<'_>> {
        match self.keys.entry()? {
            (key, EntryKind::Value(value) | EntryKind::Expiring(value, _)) => Some((key, value)),
            (key, kind) if kind.is_operand() => Some((key, &self.folded)),
            (key, _) => Some((key, self.apart.as_ref().map_or(&[], |apart| apart.value()))),
        }
    }

    /// The expiry of that pair.
    #[inline]
    pub(crate) fn expiry(&self) -> Time {
        self.keys.entry().map_or(Time::NEVER, |(_, kind)| kind.expiry())
    }

    /// While this is set, moves neither read values that are stored apart nor fold operands.
    pub(crate) fn set_passing(&mut self, is_passing: bool) {
        self.makes_values = !is_passing && self.keys.want == Want::Pair;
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

    /// See [`LayersCursor::next_expiring_in_bottom`].
    #[inline(always)]
    pub(crate) fn next_expiring_in_bottom(&mut self) -> bool {
        self.keys.next_expiring_in_bottom()
    }

    /// The pair that [`next_expiring_in_bottom`](Self::next_expiring_in_bottom) has moved to.
    #[inline(always)]
    pub(crate) fn expiring_pair_in_bottom(&self) -> Option<Pair<'_>> {
        let (key, stored) = self.keys.pair_in_bottom()?;
        Some((key, stored.get(Kind::EXPIRY_BYTES..)?))
    }

    /// The pair that [`next_in_bottom`](Self::next_in_bottom) has moved to, which is never apart.
    #[inline(always)]
    pub(crate) fn pair_in_bottom(&self) -> Option<Pair<'_>> {
        self.keys.pair_in_bottom()
    }

    /// Ends a move. `scan` is its direction and limit, if it was a step.
    #[inline(always)]
    fn lend(&mut self, scan: Option<(Direction, &Span)>) -> Result<Option<Pair<'_>>> {
        let Some((key, kind)) = self.keys.entry() else { return Ok(None) };
        let value = match kind.lasting() {
            EntryKind::Value(value) => value,
            _ if !self.makes_values => &[],
            EntryKind::Apart(reference) => {
                let apart = self.apart.get_or_insert_with(|| ApartReader::new(self.keys.stack));
                apart.read(key, reference, scan)?
            }
            _ => {
                self.folded = self.keys.fold(key)?;
                &self.folded
            }
        };
        Ok(Some((key, value)))
    }
}
