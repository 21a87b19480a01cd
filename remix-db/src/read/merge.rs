//! Merging layers, so that each key shows its newest entry. Reads and compactions both use it.

use std::cmp::Ordering;

use crate::entry::EntryKind;
use crate::head::Head;
use crate::range::{Direction, Span};
use crate::version::{Probe, RangeDeletes};
use crate::{Result, steps};

/// The bottom layer's bit in a set of layers.
const BOTTOM: u32 = 1 << 31;

/// A cursor on one layer. It stands on tombstones too, unless nothing lies beneath its layer.
pub(crate) trait LayerCursor {
    fn entry(&self) -> Option<(&[u8], EntryKind<'_>)>;

    /// Lends `add` that entry, and if it is an operand, those of the same layer that it applies to.
    /// Returns what `add` last did.
    #[inline]
    fn each_version(&self, add: &mut impl FnMut(EntryKind<'_>) -> Result<bool>) -> Result<bool> {
        self.entry().map_or(Ok(true), |(_, kind)| add(kind))
    }

    /// Moves to the next key. It must stand on one.
    fn step(&mut self, direction: Direction) -> Result<()>;

    /// Moves past all keys of `span`, on one of which it stands.
    fn pass(&mut self, span: &Span, direction: Direction) -> Result<()>;
}

/// The layers are numbered from the newest, and `bottom` comes last. Most keys are the bottom's, so
/// it has a type of its own, and a step within it costs one comparison of integers.
///
/// All moves from one seek to the next must have the same direction and limit.
pub(crate) struct Merge<'a, U, B> {
    pub(super) uppers: Vec<U>,
    /// The range deletes of those layers that have any, with the layer's number.
    range_deletes: Vec<(usize, RangeDeletes<'a>)>,
    pub(super) bottom: B,
    /// One bit for each layer that stands on the current key. The lowest has its newest entry.
    current: u32,
    /// The same for the nearest key of the upper layers.
    nearest_uppers: u32,
    /// No range delete covers a key from the current one up to this.
    clear_until: Head,
    /// The nearest of that, the upper layers' keys and the limit.
    fence: Head,
}

/// A range delete that hides the current key.
pub(super) struct Hiding {
    /// The number of its layer.
    pub(super) layer: usize,
    span: Span,
}

impl<'a, U: LayerCursor, B: LayerCursor> Merge<'a, U, B> {
    /// It stands on nothing until it is [settled](Self::settle).
    #[inline(always)]
    pub(crate) fn new(
        uppers: Vec<U>,
        range_deletes: Vec<(usize, RangeDeletes<'a>)>,
        bottom: B,
    ) -> Self {
        let (clear_until, fence) = (Head::NEAREST, Head::NEAREST);
        Self { uppers, range_deletes, bottom, current: 0, nearest_uppers: 0, clear_until, fence }
    }

    /// Gives it the upper layers that it was made without. They have still to be placed.
    #[inline]
    pub(super) fn set_uppers(
        &mut self,
        (uppers, range_deletes): (Vec<U>, Vec<(usize, RangeDeletes<'a>)>),
    ) {
        (self.uppers, self.range_deletes) = (uppers, range_deletes);
    }

    /// Stands on the bottom's key, which no upper layer knows of. Those must be placed, and it must
    /// [stand anew](Self::stand_on_nearest), before a step.
    #[inline]
    pub(super) fn stand_on_bottom(&mut self) {
        self.current = BOTTOM;
    }

    /// The current key and its newest entry, which may be a tombstone.
    #[inline(always)]
    pub(crate) fn entry(&self) -> Option<(&[u8], EntryKind<'_>)> {
        match self.uppers.get(self.layer()) {
            Some(upper) => upper.entry(),
            None if self.current == 0 => None,
            None => self.bottom.entry(),
        }
    }

    /// Lends `add` the entries that make the current key's value, the newest first, for as long as it
    /// asks for more.
    #[inline]
    pub(super) fn each_version(
        &self,
        mut add: impl FnMut(EntryKind<'_>) -> Result<bool>,
    ) -> Result<()> {
        let mut layers = self.current;
        while layers != 0 {
            let layer = layers.trailing_zeros() as usize;
            layers &= layers - 1;
            let wants_more = match self.uppers.get(layer) {
                _ if self.is_deleted_above(layer)? => false,
                Some(upper) => upper.each_version(&mut add)?,
                None => self.bottom.each_version(&mut add)?,
            };
            if !wants_more {
                break;
            }
        }
        Ok(())
    }

    /// Whether a range delete of a newer layer than this covers the current key.
    #[inline]
    fn is_deleted_above(&self, layer: usize) -> Result<bool> {
        for (_, deleted) in self.range_deletes.iter().take_while(|it| it.0 < layer) {
            let key = self.entry().map_or(&[][..], |(key, _)| key);
            if let Probe::Covered(_) = deleted.probe(key, Direction::Forward)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The cursor of the newest layer, if that has the current key's entry.
    #[inline]
    pub(crate) fn newest(&self) -> Option<&U> {
        self.uppers.first().filter(|_| self.layer() == 0)
    }

    /// The number of the layer that has that entry. The bottom's is above all others.
    #[inline(always)]
    pub(super) fn layer(&self) -> usize {
        self.current.trailing_zeros() as usize
    }

    /// Stands on nothing, ahead of a seek in the layers that may fail.
    #[inline]
    pub(super) fn leave(&mut self) {
        (self.current, self.clear_until) = (0, Head::NEAREST);
    }

    /// Finds the nearest key of any layer that no newer layer's range delete hides. It stands on
    /// nothing if that key is past `limit`.
    pub(crate) fn settle(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        self.rank_uppers(direction);
        self.stand_on_shown(direction, limit)
    }

    /// Moves to the next such key.
    #[inline(always)]
    pub(crate) fn step(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        if self.step_layers(direction)? { Ok(()) } else { self.stand_on_shown(direction, limit) }
    }

    /// If it stands in the bottom alone: the head before which the bottom's keys are all shown.
    #[inline(always)]
    pub(super) fn fence(&self) -> Option<Head> {
        (self.current == BOTTOM).then_some(self.fence)
    }

    fn stand_on_shown(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        while let Some(hiding) = self.stand_on_nearest(direction, limit)? {
            self.pass_hidden(&hiding, direction)?;
        }
        Ok(())
    }

    /// Steps the layers that stand on the current key. Returns whether it now stands on the next
    /// key, in the bottom; if not, it must [stand anew](Self::stand_on_nearest).
    #[inline(always)]
    pub(super) fn step_layers(&mut self, direction: Direction) -> Result<bool> {
        if self.current != BOTTOM {
            return self.step_uppers_too(direction).map(|()| false);
        }
        self.bottom.step(direction).inspect_err(|_| self.current = 0)?;
        Ok(self.bottom.entry().is_some_and(|(key, _)| Head::new(key, direction) < self.fence))
    }

    #[inline(never)]
    fn step_uppers_too(&mut self, direction: Direction) -> Result<()> {
        let layers = std::mem::take(&mut self.current);
        for (layer, upper) in self.uppers.iter_mut().enumerate() {
            if layers >> layer & 1 != 0 {
                upper.step(direction)?;
            }
        }
        if layers & BOTTOM != 0 {
            self.bottom.step(direction)?;
        }
        self.rank_uppers(direction);
        Ok(())
    }

    /// One seek passes all that a range delete covers in the current key's layer.
    pub(super) fn pass_hidden(&mut self, hiding: &Hiding, direction: Direction) -> Result<()> {
        let layer = self.layer();
        self.current = 0;
        match self.uppers.get_mut(layer) {
            Some(upper) => upper.pass(&hiding.span, direction)?,
            None => self.bottom.pass(&hiding.span, direction)?,
        }
        self.rank_uppers(direction);
        Ok(())
    }

    /// Finds the upper layers' nearest key. It must follow any move of theirs.
    #[inline]
    pub(super) fn rank_uppers(&mut self, direction: Direction) {
        let (mut nearest, mut layers) = (None, 0);
        for (layer, upper) in self.uppers.iter().enumerate() {
            let Some((key, _)) = upper.entry() else { continue };
            match nearest.map_or(Ordering::Less, |best| Head::compare(key, best, direction)) {
                Ordering::Less => (nearest, layers) = (Some(key), 1 << layer),
                Ordering::Equal => layers |= 1 << layer,
                Ordering::Greater => {}
            }
        }
        self.nearest_uppers = layers;
    }

    /// Stands on the nearest key within `limit`, even if a range delete hides it, and returns that.
    #[inline(always)]
    pub(super) fn stand_on_nearest(
        &mut self,
        direction: Direction,
        limit: &Span,
    ) -> Result<Option<Hiding>> {
        steps::count();
        let uppers = self.nearest_uppers;
        let upper = self.uppers.get(uppers.trailing_zeros() as usize).and_then(U::entry);
        let upper = upper.map(|(key, _)| key);
        let nearest = match (upper, self.bottom.entry()) {
            (Some(upper), Some((bottom, _))) => match Head::compare(upper, bottom, direction) {
                Ordering::Less => Some((upper, uppers)),
                Ordering::Equal => Some((upper, uppers | BOTTOM)),
                Ordering::Greater => Some((bottom, BOTTOM)),
            },
            (Some(upper), None) => Some((upper, uppers)),
            (None, bottom) => bottom.map(|(key, _)| (key, BOTTOM)),
        };
        self.current = match nearest {
            Some((key, layers)) if is_within(key, direction, limit) => layers,
            _ => 0,
        };
        let (_, far) = limit.edges(direction);
        self.fence = Head::ahead(upper, direction).min(Head::ahead(far, direction));
        if self.range_deletes.is_empty() {
            return Ok(None);
        }
        self.hiding(direction).inspect_err(|_| self.current = 0)
    }

    #[inline(never)]
    fn hiding(&mut self, direction: Direction) -> Result<Option<Hiding>> {
        let Some((key, _)) = self.entry() else { return Ok(None) };
        if Head::new(key, direction) >= self.clear_until {
            let mut clear_until = Head::FARTHEST;
            for &(layer, ref deleted) in &self.range_deletes {
                clear_until = match deleted.probe(key, direction)? {
                    Probe::Covered((start, end)) if layer < self.layer() => {
                        self.fence = Head::NEAREST;
                        return Ok(Some(Hiding { layer, span: Span::new(start, end) }));
                    }
                    Probe::Covered(_) => Head::NEAREST,
                    Probe::ClearUntil(edge) => clear_until.min(Head::ahead(edge, direction)),
                };
            }
            self.clear_until = clear_until;
        }
        self.fence = self.fence.min(self.clear_until);
        Ok(None)
    }
}

/// Only the bound that lies ahead needs testing.
#[inline(always)]
fn is_within(key: &[u8], direction: Direction, limit: &Span) -> bool {
    match direction {
        Direction::Forward => limit.ends_after(key),
        Direction::Backward => limit.starts_by(key),
    }
}
