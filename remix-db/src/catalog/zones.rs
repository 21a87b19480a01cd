//! Where among the keys expiries lie, so that a count knows where it must look.
//!
//! A table's annex lists its *stretches*: up to 256 neighbouring entries, from one that expires to
//! another, with the earliest expiry among them. A partition lays those of its tables over each other.

use crate::clock::Time;
use crate::codec::{Decoder, put_bytes, put_number};
use crate::range::{Direction, Edge, Span};
use crate::{Bytes, Prefix};

const STRETCH_ENTRIES: u64 = 256;

/// A longer key is cut to this, which only widens its stretch.
const BOUND_BYTES: usize = 256;

/// An outlook takes in up to so many zones that are not due. What a count learns there is lost at the
/// first expiry in any of them.
const MOST_QUIET_ZONES: usize = 64;

pub(crate) type Stretch = (Span, Time);

/// Cuts a table's entries into stretches, and encodes them.
#[derive(Default)]
pub(crate) struct StretchWriter {
    encoded: Vec<u8>,
    /// The earliest expiry of the open stretch, and the number of its first entry.
    open: Option<(Time, u64)>,
    last_key: Vec<u8>,
}

impl StretchWriter {
    /// Takes note of an entry that expires, which has this `number` in its table.
    pub(crate) fn add(&mut self, number: u64, key: &[u8], expiry: Time) {
        if self.open.is_some_and(|(_, first)| number - first >= STRETCH_ENTRIES) {
            self.close();
        }
        key[..key.len().min(BOUND_BYTES)].clone_into(&mut self.last_key);
        let (earliest, _) = self.open.get_or_insert_with(|| {
            put_bytes(&mut self.encoded, &self.last_key);
            (expiry, number)
        });
        *earliest = expiry.min(*earliest);
    }

    fn close(&mut self) {
        if let Some((earliest, _)) = self.open.take() {
            put_bytes(&mut self.encoded, &self.last_key);
            put_number(&mut self.encoded, earliest.0);
        }
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        self.close();
        self.encoded
    }
}

/// `None` if the annex is malformed.
pub(super) fn decode_stretches(annex: &[u8]) -> Option<Vec<Stretch>> {
    let (mut input, mut all) = (Decoder::new(annex), Vec::new());
    while !input.is_empty() {
        let (first, last) = (input.bytes()?, input.bytes()?);
        let mut span = Span::inclusive(first, last);
        if last.len() == BOUND_BYTES {
            span.end = Span::of(&Prefix(last)).end;
        }
        all.push((span, Time(input.number()?)));
    }
    Some(all)
}

/// All keys, cut into zones that each have their earliest expiry.
pub(crate) struct Zones {
    /// In order. The first is the empty key.
    starts: Vec<Bytes>,
    earliest: Vec<Time>,
}

/// What lies ahead of a walk, up to an edge.
pub(crate) struct Outlook {
    pub(crate) edge: Option<Bytes>,
    /// No key there expires sooner. If this time has passed, any of them may have.
    pub(crate) earliest: Time,
}

impl Zones {
    pub(super) fn new(stretches: &[Stretch]) -> Self {
        let edges = stretches.iter().flat_map(|(span, _)| span.end.iter().chain([&span.start]));
        let mut starts = Vec::from_iter(edges.cloned().chain([Bytes::default()]));
        starts.sort_unstable();
        starts.dedup();
        let mut earliest = vec![Time::NEVER; starts.len()];
        for (span, expiry) in stretches {
            let first = starts.partition_point(|start| *start < span.start);
            let zones = starts.iter().zip(&mut earliest).skip(first);
            for (_, earliest) in zones.take_while(|(start, _)| span.ends_after(start)) {
                *earliest = (*expiry).min(*earliest);
            }
        }
        Self { starts, earliest }
    }

    /// The zones ahead of a walk into `span` that are all due at `now`, or else some that all are not.
    /// `span` must not be empty.
    pub(super) fn outlook(&self, span: &Span, direction: Direction, now: Time) -> Outlook {
        let first = self.starts.partition_point(|start| *start <= span.start) - 1;
        let end = self.starts.partition_point(|start| span.ends_after(start));
        let mut ahead = direction.walk(&self.earliest[first..end]).copied().peekable();
        let is_due = ahead.peek().is_some_and(|&time| time <= now);
        let most = if is_due { usize::MAX } else { MOST_QUIET_ZONES };
        let alike = ahead.take(most).take_while(|&time| (time <= now) == is_due);
        let (zones, earliest) = alike.fold((0, Time::NEVER), |(n, min), it| (n + 1, min.min(it)));
        let edge: Edge<'_> = match direction {
            Direction::Forward => self.starts.get(first + zones).map(|start| &**start),
            Direction::Backward => Some(&self.starts[end - zones]),
        };
        Outlook { edge: direction.nearer(edge, span.edges(direction).1).map(Bytes::from), earliest }
    }
}
