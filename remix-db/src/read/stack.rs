//! Merging a keyspace's layers, so that each key shows its newest state.

use std::cmp::Ordering;
use std::sync::Arc;

use super::tables::TablesCursor;
use super::{Direction, Moment, Pair};
use crate::Result;
use crate::memtable::{DeletedRanges, MemtableCursor};
use crate::range::Span;
use crate::version::Want;

/// A cursor on each layer. They are numbered from the newest, and the tables come last.
pub(super) struct Stack {
    memtables: Vec<MemtableCursor>,
    /// The range deletes of those memtables that have any, with the layer's number.
    masks: Vec<(usize, DeletedRanges)>,
    pub(super) tables: TablesCursor,
    /// One bit for each layer that stands on the current key. The lowest has its newest state.
    current: u32,
}

impl Stack {
    #[inline]
    pub(super) fn new(moment: &Moment, want: Want) -> Self {
        let (mut memtables, mut masks) = (Vec::new(), Vec::new());
        for (layer, (memtable, at)) in moment.memtables().enumerate() {
            memtables.push(MemtableCursor::new(Arc::clone(memtable), at));
            masks.extend(memtable.deleted_ranges(at).map(|ranges| (layer, ranges)));
        }
        let tables = TablesCursor::new(Arc::clone(&moment.layers), want);
        Self { memtables, masks, tables, current: 0 }
    }

    /// The current key and its value, unless it is deleted.
    #[inline]
    pub(super) fn pair(&self) -> Option<Pair<'_>> {
        let (key, value) = self.entry()?;
        Some((key, value?))
    }

    /// The current key, and its value or `None` if a memtable deletes it.
    #[inline]
    pub(super) fn entry(&self) -> Option<(&[u8], Option<&[u8]>)> {
        if self.current == 0 { None } else { self.entry_of(self.current.trailing_zeros() as usize) }
    }

    #[inline]
    fn entry_of(&self, layer: usize) -> Option<(&[u8], Option<&[u8]>)> {
        match self.memtables.get(layer) {
            Some(memtable) => memtable.entry(),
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
        self.tables.seek(key)?;
        self.memtables.iter_mut().for_each(|memtable| memtable.seek(key));
        self.settle(Direction::Forward, limit)
    }

    /// Moves to the memtables' first key of `span` in a direction. The tables' cursor must stand on
    /// nothing, and stays so.
    pub(super) fn enter_memtables(&mut self, direction: Direction, span: &Span) -> Result<()> {
        for layer in 0..self.memtables.len() {
            match direction {
                Direction::Forward => self.memtables[layer].seek(&span.start),
                Direction::Backward => self.seek_layer_before(layer, span.end())?,
            }
        }
        self.settle(direction, span)
    }

    /// Moves to the last key before `end`, or to the last of all, deleted or not.
    pub(super) fn seek_before(&mut self, end: Option<&[u8]>, limit: &Span) -> Result<()> {
        self.current = 0;
        for layer in 0..=self.memtables.len() {
            self.seek_layer_before(layer, end)?;
        }
        self.settle(Direction::Backward, limit)
    }

    /// Moves to the next key, deleted or not, in the direction of the last seek.
    #[inline(always)]
    pub(super) fn step(&mut self, direction: Direction, limit: &Span) -> Result<()> {
        let mut layers = std::mem::take(&mut self.current);
        for memtable in &mut self.memtables {
            match direction {
                _ if layers & 1 == 0 => {}
                Direction::Forward => memtable.next(),
                Direction::Backward => memtable.prev(),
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
        if !self.memtables.is_empty() {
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
            match (direction, deleted.end(), self.memtables.get_mut(layer)) {
                (Direction::Backward, ..) => self.seek_layer_before(layer, Some(&deleted.start))?,
                (Direction::Forward, Some(end), Some(memtable)) => memtable.seek(end),
                (Direction::Forward, Some(end), None) => self.tables.seek(end)?,
                (Direction::Forward, None, Some(memtable)) => memtable.end(),
                (Direction::Forward, None, None) => self.tables.end(),
            }
        }
        Ok(())
    }

    /// The nearest key, and the layers that stand on it.
    #[inline]
    fn nearest(&self, direction: Direction) -> Option<(&[u8], u32)> {
        let mut nearest: Option<(&[u8], u32)> = None;
        for layer in 0..=self.memtables.len() {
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
        match (self.memtables.get_mut(layer), end) {
            (None, _) => return self.tables.seek_before(end),
            (Some(memtable), None) => memtable.last(),
            (Some(memtable), Some(end)) => memtable.seek_before(end),
        }
        Ok(())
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
