//! A cursor through the partitions of one level.

use remix_index::{Cursor, Entry, LendingCursor, Visit};

use super::window::Window;
use super::{LayerCursor, Pair};
use crate::Result;
use crate::catalog::{Level, SortedView, SortedViewError, Table};
use crate::entry::EntryKind;
use crate::files::SharedFile;
use crate::range::{Direction, Edge, Span};
use crate::version::{LevelSearch, Want};

type IndexCursor<const LANES: usize> = Cursor<SharedFile, Table, LANES>;
type Moved = Result<bool, SortedViewError>;

/// Each move reads the entry that it lands on, so that looking at it cannot fail.
pub(crate) struct LevelCursor<'a, const LANES: usize = 16> {
    cursor: LendingCursor<'a, SharedFile, Table, LANES>,
    level: &'a Level,
    /// The partition that `cursor` is in.
    number: usize,
    /// The view of the last move, so that a step need not look it up.
    view: Option<&'a SortedView>,
    want: Want,
    /// Only where reads are round trips.
    window: Option<Window>,
}

impl<'a, const LANES: usize> LevelCursor<'a, LANES> {
    #[inline]
    pub(super) fn new(level: &'a Level, visit: Visit, want: Want) -> Self {
        let cursor = LendingCursor::with_lanes(visit);
        Self { cursor, level, number: 0, view: None, want, window: None }
    }

    /// Asks at once for all that a seek and the scan after it will read. The seek must follow.
    pub(super) fn prefetch(&mut self, key: Option<&[u8]>, direction: Direction) {
        let cursor = self.cursor.release();
        cursor.set_read_ahead(self.window.insert(Window::new(self.level)).slots());
        let Some(key) = key else { return };
        let number = match direction {
            Direction::Forward => self.level.number_from(key),
            Direction::Backward => self.level.number_of(key),
        };
        match (self.level.partitions().get(number).map(|it| it.view()), direction) {
            (Some(Ok(view)), Direction::Forward) => cursor.prefetch_seek(view, key),
            (Some(Ok(view)), Direction::Backward) => cursor.prefetch_seek_for_prev(view, key),
            // The seek itself will report any failure.
            _ => {}
        }
    }

    #[inline]
    pub(super) fn pair(&self) -> Option<Pair<'_>> {
        self.cursor.pair()
    }

    /// The entry that it stands on. One that a range delete covers is a tombstone.
    #[inline(always)]
    pub(super) fn newest_entry(&self) -> Option<(&[u8], EntryKind<'_>)> {
        let (key, value) = self.pair()?;
        Some((key, EntryKind::in_table(self.cursor.kind()?, value)))
    }

    /// Moves to the first key that a walk from `edge` meets.
    pub(super) fn seek_beside(&mut self, edge: Edge<'_>, direction: Direction) -> Result<()> {
        self.cursor.release();
        match direction {
            Direction::Forward => edge.map_or(Ok(()), |key| self.seek(key)),
            Direction::Backward => self.seek_before(edge),
        }?;
        // Scans jump by such seeks, and one that fell short would take a scan round for ever.
        match self.pair().zip(edge) {
            Some(((key, _), edge)) if (key < edge) == (direction == Direction::Forward) => {
                Err(self.level.partitions()[self.number].misleads())
            }
            _ => Ok(()),
        }
    }

    /// Moves on from a deleted key that one of the level's own range deletes covers. Such keys hide
    /// nothing that the range does not, so they are all passed in one jump.
    #[inline]
    pub(super) fn pass_covered(&mut self, direction: Direction) -> Result<()> {
        let level = self.level;
        if level.totals().hides_ranges
            && let Some((key, EntryKind::Tombstone)) = self.newest_entry()
            && let Some(span) = Span::holding(level.partitions()[self.number].range_deletes()?, key)
        {
            self.go_to_live(direction)?;
            if !self.pair().is_some_and(|(key, _)| span.has(key)) {
                self.seek_beside(span.edges(direction).1, direction)?;
            }
        }
        Ok(())
    }

    /// Moves from a deleted key to the nearest live one.
    fn go_to_live(&mut self, direction: Direction) -> Result<()> {
        let rank = self.leave_for_rank()?;
        rank.checked_sub((direction == Direction::Backward).into())
            .map_or(Ok(()), |it| self.seek_rank(it))
    }

    /// Moves to the first key at or after `key`.
    #[inline]
    pub(super) fn seek(&mut self, key: &[u8]) -> Result<()> {
        self.end_seek(&LevelSearch::new(self.level, key))
    }

    /// Starts to fetch what [`end_seek`](Self::end_seek) will read, and for a scan what follows.
    #[inline]
    pub(super) fn prepare_end(&mut self, search: &mut LevelSearch<'_>, is_for_scan: bool) {
        if let Some((view, begun)) = &mut search.begun {
            self.cursor.release().prepare_end(view, begun, is_for_scan);
        }
    }

    /// A [`seek`](Self::seek) of the key that `search` has been begun for in this level.
    pub(super) fn end_seek(&mut self, search: &LevelSearch<'_>) -> Result<()> {
        let (Ok(number) | Err(number)) = search.place;
        self.number = number;
        self.go(Direction::Forward, |cursor, view| match search.begun {
            Some((_, begun)) => cursor.end_seek(view, begun),
            None => cursor.seek(view, search.key),
        })
    }

    /// How many entries ahead its steps prefetch, unless reads are round trips.
    #[inline]
    pub(super) fn set_read_ahead(&mut self, entries: u32) {
        self.cursor.release().set_read_ahead(entries);
    }

    /// Moves to the last key before `end`, or to the last of all.
    fn seek_before(&mut self, end: Option<&[u8]>) -> Result<()> {
        let Some(end) = end else {
            self.number = self.level.partitions().len().saturating_sub(1);
            return self.go(Direction::Backward, |cursor, view| cursor.last(view));
        };
        self.number = self.level.number_of(end);
        self.go(Direction::Backward, |cursor, view| cursor.seek_for_prev(view, end))?;
        match self.pair() {
            Some((key, _)) if key == end => self.step_to_neighbour(Direction::Backward),
            _ => Ok(()),
        }
    }

    /// Moves to the key that has `rank` keys before it.
    pub(super) fn seek_rank(&mut self, rank: u64) -> Result<()> {
        self.number = self.level.number_of_rank(rank);
        let within = rank - self.level.live_before(self.number);
        self.go(Direction::Forward, |cursor, view| cursor.seek_rank(view, within))
    }

    /// It must stand on a key.
    #[inline(always)]
    pub(super) fn step_to_neighbour(&mut self, direction: Direction) -> Result<()> {
        let Some(view) = self.view else { return Ok(()) };
        let partition = &self.level.partitions()[self.number];
        let moved = if direction == Direction::Forward && partition.is_scanned_in_place() {
            let moved = self.cursor.next_in_place(view, self.want == Want::Pair);
            moved.map_err(|error| partition.error(error))
        } else {
            if self.window.is_some() {
                self.count_step();
            }
            self.move_in(
                view,
                #[inline(always)]
                |cursor, view| match direction {
                    Direction::Forward => cursor.next(view),
                    Direction::Backward => cursor.prev(view),
                },
            )
        };
        if moved? { Ok(()) } else { self.cross(direction) }
    }

    #[inline(never)]
    fn count_step(&mut self) {
        if let Some(window) = &mut self.window
            && window.step()
        {
            self.cursor.release().set_read_ahead(window.slots());
        }
    }

    /// Steps forward if the next entry is at hand and its key is `wanted`, and returns whether it did.
    #[inline(always)]
    pub(super) fn next_if(&mut self, wanted: impl FnOnce(&[u8]) -> bool) -> bool {
        self.cursor.next_if(wanted)
    }

    /// The same for a live entry of any kind, in a few more steps.
    #[inline(always)]
    pub(super) fn next_entry_if(&mut self, wanted: impl FnOnce(&Entry<'_>) -> bool) -> bool {
        self.cursor.next_entry_if(wanted)
    }

    /// How many keys are less than `key`. Afterwards it stands on nothing.
    pub(super) fn rank(&mut self, key: &[u8]) -> Result<u64> {
        let cursor = self.cursor.release();
        self.number = self.level.number_of(key);
        let level = self.level;
        let Some(partition) = level.partitions().get(self.number).filter(|_| !key.is_empty())
        else {
            return Ok(0);
        };
        let view = partition.view()?;
        let within = cursor.seek(view, key).and_then(|_| cursor.rank(view));
        Ok(level.live_before(self.number) + within.map_err(|error| partition.error(error))?)
    }

    /// As [`rank`](Self::rank), and also whether it has `key`.
    pub(super) fn rank_and_find(&mut self, key: &[u8]) -> Result<(u64, bool)> {
        self.seek(key)?;
        let is_found = self.pair().is_some_and(|(found, _)| found == key);
        Ok((self.leave_for_rank()?, is_found))
    }

    /// How many live keys come before the one that it stands on, or all if it stands on nothing.
    /// Afterwards it does stand on nothing.
    fn leave_for_rank(&mut self) -> Result<u64> {
        let level = self.level;
        let is_on_key = self.pair().is_some();
        let cursor = self.cursor.release();
        let Some(partition) = level.partitions().get(self.number).filter(|_| is_on_key) else {
            return Ok(level.live_keys());
        };
        let within = cursor.rank(partition.view()?).map_err(|error| partition.error(error))?;
        Ok(level.live_before(self.number) + within)
    }

    #[inline]
    pub(super) fn level(&self) -> &Level {
        self.level
    }

    /// Makes a move in the current partition, and goes on to its neighbours if that runs off it.
    #[inline(always)]
    fn go(
        &mut self,
        direction: Direction,
        movement: impl FnOnce(&mut IndexCursor<LANES>, &SortedView) -> Moved,
    ) -> Result<()> {
        if self.go_within(movement)? { Ok(()) } else { self.cross(direction) }
    }

    #[inline(always)]
    fn go_within(
        &mut self,
        movement: impl FnOnce(&mut IndexCursor<LANES>, &SortedView) -> Moved,
    ) -> Result<bool> {
        self.cursor.release();
        self.view = None;
        let Some(partition) = self.level.partitions().get(self.number) else { return Ok(true) };
        let view = *self.view.insert(partition.view()?);
        self.move_in(view, movement)
    }

    /// `view` is that of the current partition.
    #[inline(always)]
    fn move_in(
        &mut self,
        view: &'a SortedView,
        movement: impl FnOnce(&mut IndexCursor<LANES>, &SortedView) -> Moved,
    ) -> Result<bool> {
        let moved = self.cursor.move_and_read(view, matches!(self.want, Want::Pair), movement);
        moved.map_err(|error| self.level.partitions()[self.number].error(error))
    }

    /// Past either end there is no partition, and the cursor stands on nothing.
    #[inline(never)]
    fn cross(&mut self, direction: Direction) -> Result<()> {
        loop {
            let is_forward = direction == Direction::Forward;
            self.number = self.number.wrapping_add_signed(if is_forward { 1 } else { -1 });
            if self.go_within(
                |cursor, view| if is_forward { cursor.first(view) } else { cursor.last(view) },
            )? {
                return Ok(());
            }
        }
    }
}

/// The cursor of the bottom level visits only live keys.
impl LayerCursor for LevelCursor<'_> {
    #[inline(always)]
    fn entry(&self) -> Option<(&[u8], EntryKind<'_>)> {
        self.newest_entry()
    }

    #[inline(always)]
    fn step(&mut self, direction: Direction) -> Result<()> {
        if direction == Direction::Forward && self.next_if(|_| true) {
            return Ok(());
        }
        self.step_to_neighbour(direction)
    }

    fn pass(&mut self, span: &Span, direction: Direction) -> Result<()> {
        self.seek_beside(span.edges(direction).1, direction)
    }
}
