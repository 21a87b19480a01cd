//! Cutting the draft into segments, and finding each one's cursor offsets and anchor.

use alloc::vec::Vec;

use super::cuts::Cuts;
use super::draft::{Draft, Item, OldCut};
use super::writer::IndexWriter;
use crate::view::lanes::failed;
use crate::view::layout::RUN;
use crate::{BuildError, Error, FileError, Position, Run};

/// The draft is cut once it has this many items: few enough to stay in the processor's cache.
const BATCH_ITEMS: usize = 1024;

/// What the segments of an old view spare a rebuild from reading.
pub(super) trait OldSegments<I> {
    fn anchor(&mut self, segment: u32) -> Result<&[u8], FileError<I>>;

    /// Calls `each` with the new number and the cursor offset of every kept run.
    fn cursor_offsets(
        &mut self,
        segment: u32,
        each: &mut dyn FnMut(u8, Position),
    ) -> Result<(), FileError<I>>;
}

pub(super) struct Cutter<'a, R: Run, I, W> {
    pub(super) draft: Draft,
    cuts: Cuts,
    walks: Vec<Walk<'a, R>>,
    old: Option<&'a mut dyn OldSegments<I>>,
    writer: IndexWriter<'a, W>,
}

impl<'a, R: Run, I, W> Cutter<'a, R, I, W> {
    pub(super) fn new(
        runs: &'a [R],
        cuts: Cuts,
        old: Option<&'a mut dyn OldSegments<I>>,
        writer: IndexWriter<'a, W>,
    ) -> Self {
        let walks = runs.iter().map(Walk::new).collect();
        Self { draft: Draft::default(), cuts, walks, old, writer }
    }

    /// Call it often as the draft grows, which it keeps short.
    #[inline(always)]
    pub(super) fn keep_up(&mut self) -> Result<(), BuildError<I, R::Error, W>> {
        if self.draft.items().len() < BATCH_ITEMS { Ok(()) } else { self.cut(self.writer.slots()) }
    }

    /// Cuts the rest, and gives the writer for the end of the file.
    pub(super) fn finish(mut self) -> Result<IndexWriter<'a, W>, BuildError<I, R::Error, W>> {
        self.cut(0).map(|()| self.writer)
    }

    /// Writes segments until at most `left` items are left.
    #[inline(never)]
    fn cut(&mut self, left: usize) -> Result<(), BuildError<I, R::Error, W>> {
        let draft = core::mem::take(&mut self.draft);
        let (items, mut old_cuts, mut start) = (draft.items(), draft.old_cuts(), 0);
        while items.len() - start > left {
            let end = self.cuts.end_of(items, old_cuts, start);
            let passed = old_cuts.iter().take_while(|cut| cut.at < end).count();
            let at_start = old_cuts.first().filter(|cut| cut.at == start);
            self.begin_segment(&items[start], at_start)?;
            self.writer
                .push_segment(&items[start..end], self.walks.iter().map(|it| it.position))?;

            // Fewer steps from the last old cut than from here may spare a run the read of a block.
            if let Some(cut) = old_cuts[..passed].last().filter(|cut| cut.at > start) {
                self.pass(&items[start..cut.at]);
                self.restart_walks(cut.segment)?;
                start = cut.at;
            }
            self.pass(&items[start..end]);
            (old_cuts, start) = (&old_cuts[passed..], end);
        }
        self.draft = draft;
        self.draft.remove_first(start);
        self.writer.flush_if_due().map_err(BuildError::Sink)
    }

    /// Brings the walks to the segment that `first` starts, and writes its anchor.
    fn begin_segment(
        &mut self,
        first: &Item,
        old_cut: Option<&OldCut>,
    ) -> Result<(), Error<I, R::Error>> {
        if let Some(cut) = old_cut {
            self.restart_walks(cut.segment)?;
        }
        self.walks.iter_mut().try_for_each(Walk::catch_up)?;
        if first.is_old_version() {
            return Ok(());
        }
        let bytes = self.cuts.anchor_bytes(first, self.writer.is_empty());
        let key = match (old_cut.filter(|cut| cut.anchor_bytes >= bytes), &mut self.old) {
            (Some(cut), Some(old)) => old.anchor(cut.segment)?,
            _ => self.walks[usize::from(first.selector & RUN)].key()?,
        };
        self.writer.push_anchor(key.get(..bytes as usize).unwrap_or(key));
        Ok(())
    }

    fn restart_walks(&mut self, old_segment: u32) -> Result<(), Error<I, R::Error>> {
        let Self { old: Some(old), walks, .. } = self else { return Ok(()) };
        let mut restart = |run: u8, offset| walks[usize::from(run)].restart(offset);
        Ok(old.cursor_offsets(old_segment, &mut restart)?)
    }

    #[inline]
    fn pass(&mut self, items: &[Item]) {
        let mut counts = [0_u8; RUN as usize + 1];
        for item in items {
            counts[usize::from(item.selector & RUN)] += 1;
        }
        self.walks.iter_mut().zip(counts).for_each(|(walk, count)| walk.pass(count));
    }
}

/// One run's place as the segments go by.
struct Walk<'a, R: Run> {
    run: &'a R,
    /// The run's next entry lies `behind` entries after this.
    position: Position,
    behind: u32,
    left: u64,
    state: R::State,
}

impl<'a, R: Run> Walk<'a, R> {
    fn new(run: &'a R) -> Self {
        let left = run.entry_count();
        let position = if left == 0 { Position(0) } else { run.first() };
        Self { run, position, behind: 0, left, state: R::State::default() }
    }

    #[inline(always)]
    fn pass(&mut self, entries: u8) {
        self.behind += u32::from(entries);
        self.left = self.left.saturating_sub(entries.into());
    }

    #[inline(always)]
    fn restart(&mut self, next_entry: Position) {
        (self.position, self.behind) = (next_entry, 0);
    }

    /// Makes `position` that of the next entry, or zero if there is none.
    #[inline]
    fn catch_up<I>(&mut self) -> Result<(), Error<I, R::Error>> {
        let behind = core::mem::take(&mut self.behind);
        if self.left == 0 {
            self.position = Position(0);
        } else if behind > 0 {
            let advanced = self.run.advance(self.position, behind, &mut self.state);
            self.position = advanced.map_err(failed(self.run))?;
        }
        Ok(())
    }

    fn key<I>(&mut self) -> Result<&[u8], Error<I, R::Error>> {
        Ok(self.run.key(self.position, &mut self.state).map_err(failed(self.run))?.key)
    }
}
