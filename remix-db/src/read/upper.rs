//! A cursor on one of the layers above the partitions. It stands on deleted keys too, since they
//! hide those below.

use remix_index::{BegunSeek, Visit};

use super::Direction;
use super::tables::TablesCursor;
use crate::Result;
use crate::catalog::Staged;
use crate::memtable::{DeletedRanges, MemtableCursor};
use crate::version::Want;

/// One for each run that can gather.
const STAGED_LANES: usize = 64;

#[expect(
    clippy::large_enum_variant,
    reason = "most are memtables, and a box is one more allocation"
)]
pub(super) enum Upper<'a> {
    Memtable(MemtableCursor<'a>),
    Staged(Box<StagedCursor<'a>>),
}

impl Upper<'_> {
    /// The key that it stands on, and its value or `None` if it is deleted.
    #[inline(always)]
    pub(super) fn entry(&self) -> Option<(&[u8], Option<&[u8]>)> {
        match self {
            Self::Memtable(memtable) => memtable.entry().map(|(key, kind)| (key, kind.value())),
            Self::Staged(staged) => staged.runs.entry(),
        }
    }

    /// Moves to the first key at or after `key`, or with `None` past all keys.
    #[inline]
    pub(super) fn seek(&mut self, key: Option<&[u8]>) -> Result<()> {
        match (self, key) {
            (Self::Memtable(memtable), Some(key)) => memtable.seek(key),
            (Self::Memtable(memtable), None) => memtable.end(),
            (Self::Staged(staged), _) => {
                staged.runs.seek_or_end(key)?;
                staged.pass_covered(Direction::Forward)?;
            }
        }
        Ok(())
    }

    /// With [`end_seek`](Self::end_seek), a [`seek`](Self::seek) in two halves. Only a staged view
    /// has something to hand on.
    #[inline]
    pub(super) fn begin_seek<'k>(&mut self, key: &'k [u8]) -> Result<Option<BegunSeek<'k>>> {
        match self {
            Self::Memtable(memtable) => memtable.begin_seek(key),
            Self::Staged(staged) => return staged.runs.begin_seek(key),
        }
        Ok(None)
    }

    #[inline]
    pub(super) fn end_seek(&mut self, begun: Option<BegunSeek<'_>>) -> Result<()> {
        match self {
            Self::Memtable(memtable) => memtable.end_seek(),
            Self::Staged(staged) => {
                staged.runs.end_seek(begun)?;
                staged.pass_covered(Direction::Forward)?;
            }
        }
        Ok(())
    }

    /// Moves to the last key before `end`, or to the last of all.
    pub(super) fn seek_before(&mut self, end: Option<&[u8]>) -> Result<()> {
        match (self, end) {
            (Self::Memtable(memtable), Some(end)) => memtable.seek_before(end),
            (Self::Memtable(memtable), None) => memtable.last(),
            (Self::Staged(staged), _) => {
                staged.runs.seek_before(end)?;
                staged.pass_covered(Direction::Backward)?;
            }
        }
        Ok(())
    }

    /// It must stand on a key.
    #[inline(always)]
    pub(super) fn step(&mut self, direction: Direction) -> Result<()> {
        match (self, direction) {
            (Self::Memtable(memtable), Direction::Forward) => memtable.next(),
            (Self::Memtable(memtable), Direction::Backward) => memtable.prev(),
            (Self::Staged(staged), _) => staged.step(direction)?,
        }
        Ok(())
    }
}

pub(super) struct StagedCursor<'a> {
    pub(super) runs: TablesCursor<'a, STAGED_LANES>,
    deleted: Option<&'a DeletedRanges>,
}

impl<'a> StagedCursor<'a> {
    #[inline(never)]
    pub(super) fn new(staged: &'a Staged, want: Want) -> Box<Self> {
        // With the room taken first, the lanes are built in place and not copied.
        let (room, deleted) = (Box::new_uninit(), staged.known_deleted_ranges());
        let runs = TablesCursor::new(staged.as_partitions(), Visit::Newest, want);
        Box::write(room, Self { runs, deleted })
    }

    #[inline(never)]
    fn step(&mut self, direction: Direction) -> Result<()> {
        self.runs.step(direction)?;
        self.pass_covered(direction)
    }

    /// Within its range deletes a dead key hides nothing more, so it jumps all of those at once.
    #[inline]
    fn pass_covered(&mut self, direction: Direction) -> Result<()> {
        let Self { runs, deleted: Some(deleted) } = self else { return Ok(()) };
        while let Some((key, None)) = runs.entry()
            && let Some(range) = deleted.covering(key)
        {
            runs.go_to_live(direction)?;
            let key = runs.pair().map(|(key, _)| key);
            if key.is_some_and(|key| range.start <= key && range.end.is_none_or(|end| key < end)) {
                break;
            }
            match direction {
                Direction::Forward => runs.seek_or_end(range.end)?,
                Direction::Backward => runs.seek_before(Some(range.start))?,
            }
        }
        Ok(())
    }
}
