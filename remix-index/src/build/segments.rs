//! Cutting a draft into segments, and finding each one's cursor offsets and anchor.

use alloc::vec::Vec;
use core::ops::Range;

use super::anchors::Anchors;
use super::draft::Draft;
use crate::view::lanes::failed;
use crate::view::layout::{MAX_SEGMENTS, OLD_VERSION, RUN};
use crate::view::split_bits::BITS_PER_BYTE;
use crate::{Error, Position, Run};

pub(super) struct Segments {
    /// Where each starts in the draft, and where the last ends.
    starts: Vec<usize>,
    /// For each segment, one for each run; zero for a run that has no entry left.
    pub(super) cursor_offsets: Vec<u64>,
    pub(super) anchors: Anchors,
}

impl Segments {
    /// Reads one key for each segment.
    pub(super) fn cut<I, R: Run>(
        draft: &Draft,
        runs: &[R],
        slots: usize,
        shortens_anchors: bool,
    ) -> Result<Self, Error<I, R::Error>> {
        let starts = starts(draft, slots);
        if starts.len() > MAX_SEGMENTS as usize {
            return Err(Error::TooLarge);
        }
        let mut walks: Vec<Walk<R>> = runs.iter().map(Walk::new).collect();
        let mut cursor_offsets = Vec::with_capacity(starts.len() * runs.len());
        let mut anchors = Anchors::default();
        for (number, segment) in starts.windows(2).enumerate() {
            cursor_offsets.extend(walks.iter().map(|walk| walk.position.0));
            let first = draft.selectors[segment[0]];
            if first & OLD_VERSION == 0 {
                let (run, walk) =
                    (&runs[usize::from(first & RUN)], &mut walks[usize::from(first & RUN)]);
                let key = run.key(walk.position, &mut walk.state).map_err(failed(run))?.key;
                // The first anchor is whole, so that a key before it is before every key.
                let parting_byte = (draft.splits[segment[0]] / BITS_PER_BYTE) as usize;
                let shortened = key.get(..=parting_byte).filter(|_| shortens_anchors && number > 0);
                // Segments of old versions alone share the next anchor. A search takes the last of
                // equal anchors, and so never lands on them.
                while anchors.len() <= number {
                    anchors.push(shortened.unwrap_or(key));
                }
            }
            let mut counts = [0_u8; RUN as usize + 1];
            for &selector in &draft.selectors[segment[0]..segment[1]] {
                counts[usize::from(selector & RUN)] += 1;
            }
            for ((run, walk), count) in runs.iter().zip(&mut walks).zip(counts) {
                walk.pass(run, count).map_err(failed(run))?;
            }
        }
        Ok(Self { starts, cursor_offsets, anchors })
    }

    /// The entries of the draft in each segment.
    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = Range<usize>> {
        self.starts.windows(2).map(|segment| segment[0]..segment[1])
    }

    /// The entry of the draft in a slot, or the one after the segment.
    pub(super) fn entry(&self, segment: u32, slot: u32) -> usize {
        match self.starts[segment as usize..] {
            [start, end, ..] => end.min(start + slot as usize),
            _ => 0,
        }
    }
}

/// All versions of a key go into one segment, with placeholders left in the one before. A key with
/// more versions than that runs on through segments that hold nothing else.
fn starts(draft: &Draft, slots: usize) -> Vec<usize> {
    let is_old = |entry: usize| draft.selectors.get(entry).is_some_and(|s| s & OLD_VERSION != 0);
    let mut starts = Vec::with_capacity(draft.len() / slots + 2);
    let mut start = 0;
    while start < draft.len() {
        starts.push(start);
        let full = draft.len().min(start + slots);
        let mut ends = start + 1..=full;
        let is_between_keys = |&end: &usize| !is_old(end);
        let end =
            if is_old(start) { ends.find(is_between_keys) } else { ends.rfind(is_between_keys) };
        start = end.unwrap_or(full);
    }
    starts.push(start);
    starts
}

/// One run's place as the segments go by.
struct Walk<R: Run> {
    position: Position,
    left: u64,
    state: R::State,
}

impl<R: Run> Walk<R> {
    fn new(run: &R) -> Self {
        let left = run.entry_count();
        let position = if left == 0 { Position(0) } else { run.first() };
        Self { position, left, state: R::State::default() }
    }

    #[inline]
    fn pass(&mut self, run: &R, entries: u8) -> Result<(), R::Error> {
        if entries > 0 {
            self.left = self.left.saturating_sub(entries.into());
            self.position = match self.left {
                0 => Position(0),
                _ => run.advance(self.position, entries.into(), &mut self.state)?,
            };
        }
        Ok(())
    }
}
