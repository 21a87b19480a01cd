//! The values stored apart that a cursor lands on.
//!
//! They lie in many files, in no order that a source could guess. So in a scan a second cursor, the
//! *scout*, goes ahead through the keys, and asks for each value before it is needed.

use super::layers_cursor::LayersCursor;
use super::stack::LayerStack;
use crate::Result;
use crate::catalog::Value;
use crate::range::{Direction, Span};
use crate::reference::Reference;
use crate::version::Want;

/// How many values a scout keeps ahead. The lead doubles each time, so a short scan wastes little.
const LEAST_LEAD: usize = 4;
const MOST_LEAD: usize = 64;

/// Where reads are round trips, a few more values cost far less than another trip.
const LEAST_ROUND_TRIP_LEAD: usize = 16;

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
    lead: usize,
    /// How many values it has asked for that have not been read.
    unread: usize,
    /// It goes on once no more than so many are unread.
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
        if let Some((direction, limit)) = scan {
            let scout = self.scout.get_or_insert_with(|| Box::new(Scout::new(self.stack)));
            // The cursor itself will report any failure, if it gets that far.
            if let Ok(found) = scout.look_ahead((key, reference), direction, limit) {
                self.stack.layers.levels.expect_values(&found);
            }
        }
        Ok(self.value.insert(self.stack.layers.levels.value(reference)?))
    }
}

impl<'a> Scout<'a> {
    fn new(stack: LayerStack<'a>) -> Self {
        let has_round_trips = stack.layers.levels.iter().any(|it| it.1.totals().has_round_trips);
        let lead = if has_round_trips { LEAST_ROUND_TRIP_LEAD } else { LEAST_LEAD };
        Self { cursor: LayersCursor::new(stack, Want::Key), lead, unread: 0, resume_at: 0 }
    }

    /// The values to ask for, now that the scan has come to `key`.
    fn look_ahead(
        &mut self,
        (key, reference): (&[u8], &[u8]),
        direction: Direction,
        limit: &Span,
    ) -> Result<Vec<Reference>> {
        let mut found = Vec::new();
        if self.unread == 0 {
            // It is new, or the scan has caught up with it.
            self.cursor.seek(Some(&direction.edge_before(key)), direction, limit)?;
            found.extend(Reference::decode(reference));
        } else {
            self.unread -= 1;
            if self.unread > self.resume_at {
                return Ok(found);
            }
        }
        let mut bytes = 0;
        for _ in 0..KEYS_FOR_A_VALUE * self.lead {
            if self.unread >= self.lead || bytes >= MOST_BYTES || self.cursor.entry().is_none() {
                break;
            }
            self.cursor.step(direction, limit)?;
            if let Some(reference) = self.cursor.entry().and_then(|(_, kind)| kind.reference()) {
                (self.unread, bytes) = (self.unread + 1, bytes + u64::from(reference.bytes));
                found.push(reference);
            }
        }
        found.retain(|reference| u64::from(reference.bytes) <= MOST_BYTES);
        (self.lead, self.resume_at) = (MOST_LEAD.min(2 * self.lead), self.unread / 2);
        Ok(found)
    }
}
