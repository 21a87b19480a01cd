//! The builder's options, and the steps of a build.

use alloc::vec::Vec;
use core::convert::Infallible;

use super::cuts::Cuts;
use super::cutter::Cutter;
use super::merge::Merge;
use super::old_view::{DROPPED, OldCuts, renumber};
use super::range_deletes::{self, RangeDeletes};
use super::splice::Splice;
use super::writer::{IndexWriter, Settings};
use crate::frame::Sink;
use crate::view::layout::{self, BYTEWISE, SPLITS, TAGS};
use crate::{
    BlockSource, BuildError, Bytewise, Error, KeyOrder, MAX_RUNS, Remix, Run, Runs, ViewError,
};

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
/// Within one release, a build of the same runs with the same options gives the same bytes. A
/// rebuild gives the same view, but may cut it into other segments.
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
        in_memory(|sink| self.build_into(runs, sink))
    }

    /// As [`build`](Self::build), but gives the file to `sink` piece by piece, and returns its size.
    /// It holds the anchors and the counts until the end, which is commonly a tenth of the file, and
    /// the sequence numbers from which range deletes hide entries.
    ///
    /// After an error, what the sink has taken is no index.
    pub fn build_into<R: Run, W>(
        &self,
        runs: &[R],
        mut sink: impl FnMut(&[u8]) -> Result<(), W>,
    ) -> Result<u64, BuildError<Infallible, R::Error, W>> {
        check_list(runs)?;
        self.build_anew(runs, &RangeDeletes::of(runs, &self.order)?, &mut sink)
    }

    /// As [`build`](Self::build), but takes the order of the runs that `old` also has from `old`.
    /// Runs may have been added anywhere in the list, and others dropped.
    ///
    /// It reads the added runs' keys, and at each merge point one or two old keys, or at most
    /// log2 D without split bits. Where an added key has old versions, it checks the order of their
    /// sequence numbers. A range delete in an added run costs two seeks.
    ///
    /// It keeps the old segments where nothing is added, and splits one that overflows at an added
    /// key, which reads nothing. Once that would leave the file 23% larger than a build's, or where
    /// merge points are as many as segments, it reads a key for each segment that it cuts anew.
    ///
    /// It builds from nothing if tags or split bits are wanted and any segment of `old` lacks
    /// them, if the kept runs have changed their order, if a dropped run has range deletes, or if
    /// range deletes with sequence numbers first join others.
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
        in_memory(|sink| self.rebuild_into(old, runs, sink))
    }

    /// [`rebuild`](Self::rebuild) into a sink, as [`build_into`](Self::build_into) does.
    pub fn rebuild_into<S, C, R, W>(
        &self,
        old: &Remix<S, C, O>,
        runs: &[R],
        mut sink: impl FnMut(&[u8]) -> Result<(), W>,
    ) -> Result<u64, BuildError<S::Error, R::Error, W>>
    where
        S: BlockSource,
        C: Runs,
        R: Run<Error = <C::Run as Run>::Error>,
    {
        check_list(runs)?;
        if layout::order_name(&old.order) != layout::order_name(&self.order) {
            return Err(Error::WrongOrder.into());
        }
        let deletes = RangeDeletes::of(runs, &self.order)?;
        let Some(numbers) = self.reusable(old, runs, &deletes)? else {
            return self.build_anew(runs, &deletes, &mut sink);
        };
        let is_added = |run: u8| !numbers.contains(&run);
        let added = runs.iter().enumerate().filter(|&(run, _)| is_added(run as u8));
        let mut merge = Merge::new(&self.order, added, deletes.sweep(runs.len(), |_| true))?;

        let settings = self.settings(runs.len(), &deletes);
        let cuts = cuts(settings, old.shape.slots == settings.slots);
        let mut old_cuts = OldCuts::new(old, &numbers);
        let mut cutter =
            Cutter::new(runs, cuts, Some(&mut old_cuts), IndexWriter::new(settings, &mut sink));
        let splice = Splice::new(old, &numbers, deletes.sweep(runs.len(), is_added))?;
        splice.run(&mut merge, &mut cutter)?;
        cutter.finish()?.finish(runs, &self.order)
    }

    fn build_anew<I, R: Run, W>(
        &self,
        runs: &[R],
        deletes: &RangeDeletes,
        sink: Sink<'_, W>,
    ) -> Result<u64, BuildError<I, R::Error, W>> {
        let (all, settings) = (runs.iter().enumerate(), self.settings(runs.len(), deletes));
        let mut merge = Merge::new(&self.order, all, deletes.sweep(runs.len(), |_| true))?;
        let mut cutter =
            Cutter::new(runs, cuts(settings, false), None, IndexWriter::new(settings, sink));
        while merge.next_key()? {
            merge.draft_key(&mut cutter.draft, merge.split());
            cutter.keep_up()?;
        }
        cutter.finish()?.finish(runs, &self.order)
    }

    fn flags(&self) -> u8 {
        let wanted = if self.split_bits { SPLITS } else { 0 } | if self.tags { TAGS } else { 0 };
        if O::IS_BYTEWISE { BYTEWISE | wanted } else { 0 }
    }

    fn settings(&self, runs: usize, deletes: &RangeDeletes) -> Settings {
        Settings {
            file_id: self.id,
            slots: (self.segment_size as usize).max(runs.next_power_of_two()) as u8,
            runs: runs as u8,
            flags: self.flags(),
            has_hiders: deletes.have_sequences(),
        }
    }

    /// The new numbers of `old`'s runs, if it can be reused.
    fn reusable<S: BlockSource, C: Runs>(
        &self,
        old: &Remix<S, C, O>,
        runs: &[impl Run],
        deletes: &RangeDeletes,
    ) -> Result<Option<Vec<u8>>, ViewError<S, C>> {
        let Some(numbers) = renumber(&old.runs, runs) else { return Ok(None) };
        let lacks_tags = self.flags() & TAGS != 0 && !old.shape.has(TAGS);
        let lacks_splits = self.flags() & SPLITS != 0 && old.segments_without_splits() > 0;
        let lacks_hiders = deletes.have_sequences()
            && !old.hiders.are_stored()
            && deletes.are_in(|run| numbers.contains(&run));
        if lacks_tags || lacks_splits || lacks_hiders {
            return Ok(None);
        }
        for (run, &number) in old.runs.iter().zip(&numbers) {
            if number == DROPPED && range_deletes::has_any(run)? {
                return Ok(None);
            }
        }
        Ok(Some(numbers))
    }
}

fn cuts(settings: Settings, keeps_cuts: bool) -> Cuts {
    Cuts::new(settings.slots.into(), settings.flags & SPLITS != 0, keeps_cuts)
}

fn check_list<I, R: Run>(runs: &[R]) -> Result<(), Error<I, R::Error>> {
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
    Ok(())
}

/// Gathers the file that `write` streams.
fn in_memory<I, R>(
    write: impl FnOnce(Sink<'_, Infallible>) -> Result<u64, BuildError<I, R, Infallible>>,
) -> Result<Vec<u8>, Error<I, R>> {
    let mut file = Vec::new();
    let written = write(&mut |piece| {
        if file.capacity() - file.len() < piece.len() {
            // To double it could take twice the file.
            file.reserve_exact(piece.len().max(file.len() / 8));
        }
        file.extend_from_slice(piece);
        Ok(())
    });
    written.map(|_| file).map_err(|BuildError::View(error)| error)
}
