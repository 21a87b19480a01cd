//! The builder's options, and the steps of a build.

use alloc::vec::Vec;
use core::convert::Infallible;

use super::draft::{DROPPED, Draft};
use super::encode::{Settings, encode};
use super::merge::Merge;
use super::range_deletes;
use super::segments::Segments;
use super::splice::{OldView, renumber};
use crate::view::layout::{self, BYTEWISE, SPLITS, TAGS};
use crate::{BlockSource, Bytewise, Error, KeyOrder, MAX_RUNS, Remix, Run, Runs};

/// The paper's D: the most entries in a segment. Larger segments make a smaller index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum SegmentSize {
    /// 16 entries.
    D16 = 16,
    /// 32 entries.
    #[default]
    D32 = 32,
    /// 64 entries.
    D64 = 64,
}

/// Builds the index file of a [`Remix`]. It reads the runs' keys and does no other I/O.
///
/// Within one release, the same runs and options give the same bytes, whether built or rebuilt.
#[derive(Clone, Debug)]
pub struct RemixBuilder<O = Bytewise> {
    id: u64,
    order: O,
    segment_size: SegmentSize,
    split_bits: bool,
    tags: bool,
}

impl RemixBuilder {
    /// Starts an index. The id seeds its checksums.
    pub fn new(id: u64) -> Self {
        Self::with_order(id, Bytewise)
    }
}

impl<O: KeyOrder> RemixBuilder<O> {
    /// Starts an index of runs that ascend in a host's own order. It has no split bits or tags.
    pub fn with_order(id: u64, order: O) -> Self {
        Self { id, order, segment_size: SegmentSize::default(), split_bits: true, tags: true }
    }

    /// Sets D, which is raised where there are more runs than that. The default is 32.
    #[must_use]
    pub fn segment_size(self, segment_size: SegmentSize) -> Self {
        Self { segment_size, ..self }
    }

    /// Whether to store split bits, which let a seek compare one key and let anchors be shortened.
    /// They take one or two bytes a key, and are on by default.
    #[must_use]
    pub fn split_bits(self, split_bits: bool) -> Self {
        Self { split_bits, ..self }
    }

    /// Whether to store tags, which let a get of an absent key read nothing. They take one byte a
    /// key, and are on by default.
    #[must_use]
    pub fn tags(self, tags: bool) -> Self {
        Self { tags, ..self }
    }

    /// Indexes `runs`, which are listed from oldest to newest, and returns the file.
    pub fn build<R: Run>(&self, runs: &[R]) -> Result<Vec<u8>, Error<Infallible, R::Error>> {
        let mut draft = empty_draft(runs)?;
        let mut merge = Merge::new(&self.order, runs.iter().enumerate())?;
        while merge.next_key()? {
            draft.push_key(&merge.versions, layout::tag(&merge.key), merge.split());
        }
        self.finish(draft, runs, 0)
    }

    /// As [`build`](Self::build), but takes the order of the runs that `old` also has from `old`.
    /// Runs may have been added anywhere in the list, and others dropped.
    ///
    /// It reads the added runs' keys. Of the rest it reads one for each new segment, and for each
    /// merge point one or two with split bits, or at most log2 D without. It does not compare the
    /// sequence numbers of added runs with those of kept ones.
    /// A range delete in an added run, or in a run newer than an added one, costs two seeks.
    ///
    /// It builds from nothing if tags or split bits are wanted and any segment of `old` lacks
    /// them, if the kept runs have changed their order, or if a dropped run has range deletes.
    pub fn rebuild<S, C, R>(
        &self,
        old: &Remix<S, C, O>,
        runs: &[R],
    ) -> Result<Vec<u8>, Error<S::Error, R::Error>>
    where
        S: BlockSource,
        C: Runs,
        R: Run<Error = <C::Run as Run>::Error>,
    {
        let mut draft = empty_draft(runs)?;
        if layout::order_name(&old.order) != layout::order_name(&self.order) {
            return Err(Error::WrongOrder);
        }
        let Some(numbers) = self.reusable(old, runs)? else {
            return self.build(runs).map_err(Error::widen);
        };
        let added = || runs.iter().enumerate().filter(|&(n, _)| !numbers.contains(&(n as u8)));
        let mut merge = Merge::new(&self.order, added())?;
        OldView::decode(old, &numbers)?.splice(&mut merge, &mut draft)?;
        if numbers.contains(&DROPPED) {
            draft.remove_dropped();
        }
        // The range deletes of runs before the first added one are in the selectors already.
        self.finish(draft, runs, added().next().map_or(runs.len(), |(number, _)| number))
    }

    fn flags(&self) -> u8 {
        let wanted = if self.split_bits { SPLITS } else { 0 } | if self.tags { TAGS } else { 0 };
        if O::IS_BYTEWISE { BYTEWISE | wanted } else { 0 }
    }

    /// The new numbers of `old`'s runs, if it can be reused.
    fn reusable<S: BlockSource, C: Runs>(
        &self,
        old: &Remix<S, C, O>,
        runs: &[impl Run],
    ) -> Result<Option<Vec<u8>>, crate::ViewError<S, C>> {
        let lacks_tags = self.flags() & TAGS != 0 && !old.shape.has(TAGS);
        let lacks_splits = self.flags() & SPLITS != 0 && old.segments_without_splits() > 0;
        let Some(numbers) = renumber(&old.runs, runs).filter(|_| !lacks_tags && !lacks_splits)
        else {
            return Ok(None);
        };
        for (run, &number) in old.runs.iter().zip(&numbers) {
            if number == DROPPED && range_deletes::has_any(run)? {
                return Ok(None);
            }
        }
        Ok(Some(numbers))
    }

    /// Applies the range deletes of the runs from `first_unapplied` on, and writes the file.
    fn finish<I, R: Run>(
        &self,
        mut draft: Draft,
        runs: &[R],
        first_unapplied: usize,
    ) -> Result<Vec<u8>, Error<I, R::Error>> {
        let slots = (self.segment_size as usize).max(runs.len().next_power_of_two());
        let settings = Settings { file_id: self.id, slots: slots as u8, flags: self.flags() };
        let segments = Segments::cut(&draft, runs, slots, settings.flags & SPLITS != 0)?;
        let write = |draft: &Draft| {
            encode(settings, &self.order, runs, draft, &segments).ok_or(Error::TooLarge)
        };
        let file = write(&draft)?;

        let view = Remix::open_with_order(&file[..], file.len() as u64, runs, &self.order);
        let view = view.map_err(Error::widen)?;
        let mut is_changed = false;
        for (number, run) in runs.iter().enumerate().skip(first_unapplied.max(1)) {
            if range_deletes::has_any(run)? {
                range_deletes::apply(&view, &segments, number, &mut draft)?;
                is_changed = true;
            }
        }
        if is_changed { write(&draft) } else { Ok(file) }
    }
}

/// Checks the list of runs, and makes room for their entries.
fn empty_draft<I, R: Run>(runs: &[R]) -> Result<Draft, Error<I, R::Error>> {
    if runs.len() > MAX_RUNS {
        return Err(Error::TooManyRuns(runs.len()));
    }
    let is_repeat = |&run: &usize| runs[..run].iter().any(|other| other.id() == runs[run].id());
    if let Some(run) = (0..runs.len()).find(is_repeat) {
        return Err(Error::DuplicateRun { run });
    }
    let entries = runs.iter().fold(0, |sum: u64, run| sum.saturating_add(run.entry_count()));
    if entries > u64::from(layout::MAX_SEGMENTS) * SegmentSize::D64 as u64 {
        return Err(Error::TooLarge);
    }
    Ok(Draft::with_room_for(entries))
}
