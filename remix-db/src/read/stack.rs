//! Merging a keyspace's layers, so that each key shows its newest state.

use std::cmp::Ordering;

use remix_index::Visit;

use super::tables::TablesCursor;
use super::upper::{StagedCursor, Upper};
use super::{Direction, Moment, Pair};
use crate::Result;
use crate::memtable::{DeletedRanges, MemtableCursor};
use crate::range::Span;
use crate::version::Want;

/// A cursor on each layer. They are numbered from the newest, and the partitions come last.
pub(super) struct Stack<'a> {
    uppers: Vec<Upper<'a>>,
    /// The range deletes of those layers that have any, with the layer's number.
    masks: Vec<(usize, DeletedRanges)>,
    tables: TablesCursor<'a>,
    /// One bit for each layer that stands on the current key. The lowest has its newest state.
    current: u32,
}

impl<'a> Stack<'a> {
    /// The moment must have been [made ready](Moment::ready). Only what its `Arc`s point to is
    /// borrowed, which [`HeldStack`](super::held_stack::HeldStack) relies on.
    #[inline(always)]
    pub(super) fn new(moment: &'a Moment, want: Want) -> Self {
        let (uppers, masks) = Self::uppers(moment, want);
        let tables = TablesCursor::new(&moment.layers.views.partitions, Visit::Live, want);
        Self { uppers, masks, tables, current: 0 }
    }

    fn uppers(moment: &'a Moment, want: Want) -> (Vec<Upper<'a>>, Vec<(usize, DeletedRanges)>) {
        let staged = moment.layers.views.staged.as_deref();
        let count = moment.memtables().count() + usize::from(staged.is_some());
        let (mut uppers, mut masks) = (Vec::with_capacity(count), Vec::new());
        for (memtable, at) in moment.memtables() {
            masks.extend(memtable.deleted_ranges(at).map(|ranges| (uppers.len(), ranges)));
            uppers.push(Upper::Memtable(MemtableCursor::new(memtable, at)));
        }
        if let Some(staged) = staged {
            masks.extend(staged.known_deleted_ranges().map(|it| (uppers.len(), it.clone())));
            uppers.push(Upper::Staged(StagedCursor::new(staged, want)));
        }
        (uppers, masks)
    }

    /// The current key and its value, unless it is deleted.
    #[inline]
    pub(super) fn pair(&self) -> Option<Pair<'_>> {
        let (key, value) = self.entry()?;
        Some((key, value?))
    }

    /// The current key, and its value or `None` if an upper layer deletes it.
    #[inline]
    pub(super) fn entry(&self) -> Option<(&[u8], Option<&[u8]>)> {
        if self.current == 0 { None } else { self.entry_of(self.current.trailing_zeros() as usize) }
    }

    #[inline]
    fn entry_of(&self, layer: usize) -> Option<(&[u8], Option<&[u8]>)> {
        match self.uppers.get(layer) {
            Some(upper) => upper.entry(),
            None => self.tables.pair().map(|(key, value)| (key, Some(value))),
        }
    }

    pub(super) fn masks(&self) -> impl Iterator<Item = &DeletedRanges> {
        self.masks.iter().map(|(_, ranges)| ranges)
    }

    /// Moves to the first key at or after `key`, deleted or not.
    #[inline]
    pub(super) fn seek(&mut self, key: &[u8], limit: &Span) -> Result<()> {
        self.current = 0;
        if self.tables.partitions().are_remote {
            self.prefetch(Some(key), Direction::Forward);
        }
        if self.uppers.is_empty() { self.tables.seek(key) } else { self.seek_in_layers(key) }?;
        self.settle(Direction::Forward, limit)
    }

    /// Each layer's last cache miss in the first half passes while the others are searched.
    fn seek_in_layers(&mut self, key: &[u8]) -> Result<()> {
        let in_tables = self.tables.begin_seek(key)?;
        // A staged view comes last.
        let in_staged = self.uppers.iter_mut().try_fold(None, |_, upper| upper.begin_seek(key))?;
        self.tables.end_seek(in_tables)?;
        self.uppers.iter_mut().try_for_each(|upper| upper.end_seek(in_staged))
    }

    /// Moves to the upper layers' first key of `span` in a direction. The tables' cursor must stand on
    /// nothing, and stays so.
    pub(super) fn enter_uppers(&mut self, direction: Direction, span: &Span) -> Result<()> {
        for upper in &mut self.uppers {
            match direction {
                Direction::Forward => upper.seek(Some(&span.start))?,
                Direction::Backward => upper.seek_before(span.end())?,
            }
        }
        self.settle(direction, span)
    }

    /// Moves to the last key before `end`, or to the last of all, deleted or not.
    pub(super) fn seek_before(&mut self, end: Option<&[u8]>, limit: &Span) -> Result<()> {
        self.current = 0;
        if self.tables.partitions().are_remote {
            self.prefetch(end, Direction::Backward);
        }
        for layer in 0..=self.uppers.len() {
            self.seek_layer_before(layer, end)?;
        }
        self.settle(Direction::Backward, limit)
    }

    /// So that a seek in both views, and the steps after it, share one round trip.
    #[cold]
    fn prefetch(&mut self, key: Option<&[u8]>, direction: Direction) {
        self.tables.prefetch(key, direction);
        if let Some(Upper::Staged(staged)) = self.uppers.last_mut() {
            staged.runs.prefetch(key, direction);
        }
    }

    /// Moves to the next key, deleted or not, in the direction of the last seek.
    #[inline(always)]
    pub(super) fn step(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        let mut layers = std::mem::take(&mut self.current);
        for upper in &mut self.uppers {
            if layers & 1 != 0 {
                upper.step(direction)?;
            }
            layers >>= 1;
        }
        if layers != 0 {
            self.tables.step(direction)?;
        }
        self.settle(direction, limit)
    }

    /// Finds the nearest key of any layer. It stands on nothing if that is past `limit`.
    #[inline(always)]
    fn settle(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        if !self.uppers.is_empty() {
            return self.settle_among_layers(direction, limit);
        }
        let is_within = self.tables.pair().is_some_and(|(key, _)| is_within(key, direction, limit));
        self.current = is_within.into();
        Ok(())
    }

    fn settle_among_layers(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        self.current = 0;
        while let Some((key, layers)) = self.nearest(direction) {
            if !is_within(key, direction, limit) {
                break;
            }
            let layer = layers.trailing_zeros() as usize;
            let mut above = self.masks.iter().take_while(|(upper, _)| *upper < layer);
            let Some(range) = above.find_map(|(_, ranges)| ranges.covering(key)) else {
                self.current = layers;
                break;
            };
            // One seek passes all that a range delete covers in this layer.
            let deleted = Span::new(range.start, range.end);
            match (direction, self.uppers.get_mut(layer)) {
                (Direction::Backward, _) => self.seek_layer_before(layer, Some(&deleted.start))?,
                (Direction::Forward, Some(upper)) => upper.seek(deleted.end())?,
                (Direction::Forward, None) => self.tables.seek_or_end(deleted.end())?,
            }
        }
        Ok(())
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

    fn seek_layer_before(&mut self, layer: usize, end: Option<&[u8]>) -> Result<()> {
        match self.uppers.get_mut(layer) {
            Some(upper) => upper.seek_before(end),
            None => self.tables.seek_before(end),
        }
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
