//! The values stored apart that a cursor lands on.
//!
//! They lie in many files, in no order that a source could guess. So in a scan a second cursor, the
//! *scout*, goes ahead through the keys, and asks for each value before it is needed.

use std::collections::VecDeque;

use super::layers_cursor::LayersCursor;
use super::stack::LayerStack;
use crate::Result;
use crate::catalog::{Located, Value};
use crate::range::{Direction, Span};
use crate::reference::Reference;
use crate::version::Want;

/// The most values that a scout keeps ahead.
const MOST_LEAD: usize = 64;

/// The least, and the part of the values read so far that is added to it. So a scan that ends early
/// has wasted little. Where reads are round trips, more values cost far less than another trip.
const LEAD: (usize, usize) = (8, 8);
const ROUND_TRIP_LEAD: (usize, usize) = (24, 1);

/// The most that a scout asks for at once.
const MOST_BYTES: u64 = 4 << 20;

/// How many keys a scout may pass for each value that it wants, where large values are rare.
const KEYS_FOR_A_VALUE: usize = 16;

pub(super) struct ApartReader<'a> {
    stack: LayerStack<'a>,
    value: Option<Value<'a>>,
    scout: Option<Box<Scout<'a>>>,
}

struct Scout<'a> {
    /// It stands on the last key that it has looked at.
    cursor: LayersCursor<'a>,
    /// The values from the scan's own up to there, each with its place if it has been asked for.
    ahead: VecDeque<Option<Located<'a>>>,
    found: Vec<Reference>,
    values_read: usize,
    /// It goes on once no more than so many values are ahead.
    resume_at: usize,
}

impl<'a> ApartReader<'a> {
    #[inline(never)]
    pub(super) fn new(stack: LayerStack<'a>) -> Box<Self> {
        Box::new(Self { stack, value: None, scout: None })
    }

    /// The value that was read last.
    #[inline]
    pub(super) fn value(&self) -> &[u8] {
        self.value.as_deref().unwrap_or_default()
    }

    pub(super) fn end_scan(&mut self) {
        self.scout = None;
    }

    /// Reads the value of `key`. All steps of a scan must give the same direction and limit.
    #[inline(never)]
    pub(super) fn read(
        &mut self,
        key: &[u8],
        reference: &[u8],
        scan: Option<(Direction, &Span)>,
    ) -> Result<&[u8]> {
        self.value = None;
        let located = scan.zip(Reference::decode(reference)).and_then(|(scan, reference)| {
            let scout = self.scout.get_or_insert_with(|| Scout::new(self.stack));
            scout.reach(key, reference, scan).filter(|it| it.place.id == reference.id)
        });
        let value = match located {
            Some(located) => located.read(),
            None => self.stack.layers.levels.value(reference),
        };
        Ok(self.value.insert(value?))
    }
}

impl<'a> Scout<'a> {
    #[inline(never)]
    fn new(stack: LayerStack<'a>) -> Box<Self> {
        let (ahead, found) = (VecDeque::with_capacity(2 * LEAD.0), Vec::with_capacity(2 * LEAD.0));
        let cursor = LayersCursor::new(stack, Want::Key);
        Box::new(Self { cursor, ahead, found, values_read: 0, resume_at: 0 })
    }

    /// Takes note that the scan has come to `key`, and gives its value's place if that is known.
    fn reach(
        &mut self,
        key: &[u8],
        reference: Reference,
        scan: (Direction, &Span),
    ) -> Option<Located<'a>> {
        if self.ahead.len() <= self.resume_at {
            // The scan's own cursor will report any failure, if it gets that far.
            let _ = self.look_ahead(key, reference, scan);
            let levels = &self.cursor.stack.layers.levels;
            self.ahead.extend(levels.expect_values(&self.found, MOST_BYTES));
            self.resume_at = self.ahead.len() / 2;
        }
        self.values_read += 1;
        self.ahead.pop_front()?
    }

    /// Sets `found` to the references that follow those in `ahead`.
    fn look_ahead(
        &mut self,
        key: &[u8],
        reference: Reference,
        (direction, limit): (Direction, &Span),
    ) -> Result<()> {
        self.found.clear();
        if self.ahead.is_empty() {
            // It is new, or the scan has caught up with it.
            self.found.push(reference);
            self.cursor.seek(Some(&direction.edge_before(key)), direction, limit)?;
        }
        let has_round_trips = self.cursor.stack.layers.levels.has_round_trips();
        let (least, part) = if has_round_trips { ROUND_TRIP_LEAD } else { LEAD };
        let (lead, mut bytes) = (MOST_LEAD.min(least + self.values_read / part), 0);
        for _ in 0..KEYS_FOR_A_VALUE * lead {
            let is_enough = self.ahead.len() + self.found.len() >= lead || bytes >= MOST_BYTES;
            if is_enough || self.cursor.entry().is_none() {
                break;
            }
            self.cursor.step(direction, limit)?;
            if let Some(reference) = self.cursor.entry().and_then(|(_, kind)| kind.reference()) {
                bytes += u64::from(reference.bytes);
                self.found.push(reference);
            }
        }
        Ok(())
    }
}
