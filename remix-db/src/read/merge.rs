//! Merging layers, so that each key shows its newest entry. Reads and compactions both use it.

use std::cmp::Ordering;

use crate::Result;
use crate::entry::EntryKind;
use crate::range::{Direction, Span};
use crate::version::RangeDeletes;

/// A cursor on one layer. It stands on tombstones too, unless nothing lies beneath its layer.
pub(crate) trait LayerCursor {
    fn entry(&self) -> Option<(&[u8], EntryKind<'_>)>;

    /// Moves to the next key. It must stand on one.
    fn step(&mut self, direction: Direction) -> Result<()>;

    /// Moves past all keys of `span`, on one of which it stands.
    fn pass(&mut self, span: &Span, direction: Direction) -> Result<()>;
}

/// The layers are numbered from the newest, and `bottom` comes last. It has a type of its own so
/// that a read of a store with no other layer pays nothing for the merge.
pub(crate) struct Merge<'a, U, B> {
    pub(super) uppers: Vec<U>,
    /// The range deletes of those layers that have any, with the layer's number.
    range_deletes: Vec<(usize, RangeDeletes<'a>)>,
    pub(super) bottom: B,
    /// One bit for each layer that stands on the current key. The lowest has its newest entry.
    current: u32,
}

impl<'a, U: LayerCursor, B: LayerCursor> Merge<'a, U, B> {
    /// It stands on nothing until it is [settled](Self::settle).
    #[inline(always)]
    pub(crate) fn new(
        uppers: Vec<U>,
        range_deletes: Vec<(usize, RangeDeletes<'a>)>,
        bottom: B,
    ) -> Self {
        Self { uppers, range_deletes, bottom, current: 0 }
    }

    /// The current key and its newest entry, which may be a tombstone.
    #[inline(always)]
    pub(crate) fn entry(&self) -> Option<(&[u8], EntryKind<'_>)> {
        if self.current == 0 { None } else { self.entry_of(self.current.trailing_zeros() as usize) }
    }

    #[inline(always)]
    fn entry_of(&self, layer: usize) -> Option<(&[u8], EntryKind<'_>)> {
        match self.uppers.get(layer) {
            Some(upper) => upper.entry(),
            None => self.bottom.entry(),
        }
    }

    /// Stands on nothing, ahead of a seek in the layers that may fail.
    #[inline]
    pub(super) fn leave(&mut self) {
        self.current = 0;
    }

    /// Moves to the next key, in the direction for which the layers were placed.
    #[inline(always)]
    pub(crate) fn step(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        let mut layers = std::mem::take(&mut self.current);
        for upper in &mut self.uppers {
            if layers & 1 != 0 {
                upper.step(direction)?;
            }
            layers >>= 1;
        }
        if layers != 0 {
            self.bottom.step(direction)?;
        }
        self.settle(direction, limit)
    }

    /// As [`step`](Self::step), where the bottom is the only layer. Returns whether it stands on a key.
    #[inline(always)]
    pub(super) fn step_in_bottom(&mut self, direction: Direction, limit: &Span) -> Result<bool> {
        self.bottom.step(direction).inspect_err(|_| self.current = 0)?;
        Ok(self.settle_in_bottom(direction, limit))
    }

    /// Finds the nearest key of any layer that no newer layer's range delete hides. It stands on
    /// nothing if that key is past `limit`.
    #[inline(always)]
    pub(crate) fn settle(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        if !self.uppers.is_empty() {
            return self.settle_among_layers(direction, limit);
        }
        self.settle_in_bottom(direction, limit);
        Ok(())
    }

    #[inline(always)]
    fn settle_in_bottom(&mut self, direction: Direction, limit: &Span) -> bool {
        let is_within =
            matches!(self.bottom.entry(), Some((key, _)) if is_within(key, direction, limit));
        self.current = is_within.into();
        is_within
    }

    fn settle_among_layers(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        self.current = 0;
        while let Some((key, layers)) = self.nearest(direction) {
            if !is_within(key, direction, limit) {
                break;
            }
            let layer = layers.trailing_zeros() as usize;
            let is_open = self.range_deletes.first().is_none_or(|(upper, _)| *upper >= layer);
            let Some(deleted) = (if is_open { None } else { self.deleted_above(layer, key)? })
            else {
                self.current = layers;
                break;
            };
            // One seek passes all that a range delete covers in this layer.
            match self.uppers.get_mut(layer) {
                Some(upper) => upper.pass(&deleted, direction)?,
                None => self.bottom.pass(&deleted, direction)?,
            }
        }
        Ok(())
    }

    /// A range delete of a layer above `layer` that covers `key`.
    #[inline(never)]
    fn deleted_above(&self, layer: usize, key: &[u8]) -> Result<Option<Span>> {
        for (_, deleted) in self.range_deletes.iter().take_while(|(upper, _)| *upper < layer) {
            if let Some((start, end)) = deleted.covering(key)? {
                return Ok(Some(Span::new(start, end)));
            }
        }
        Ok(None)
    }

    /// The nearest key, and the layers that stand on it.
    #[inline]
    fn nearest(&self, direction: Direction) -> Option<(&[u8], u32)> {
        let mut nearest: Option<(&[u8], u32)> = None;
        for layer in 0..=self.uppers.len() {
            let Some((key, _)) = self.entry_of(layer) else { continue };
            let Some((best, layers)) = &mut nearest else {
                nearest = Some((key, 1 << layer));
                continue;
            };
            match (key.cmp(best), direction) {
                (Ordering::Equal, _) => *layers |= 1 << layer,
                (Ordering::Less, Direction::Forward) | (Ordering::Greater, Direction::Backward) => {
                    nearest = Some((key, 1 << layer));
                }
                _ => {}
            }
        }
        nearest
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
