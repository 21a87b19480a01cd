//! Reading as of a sequence number, on top of [`Visit::Every`].
//!
//! The index marks where each key's versions begin, so no step compares keys.

use lsm_tree::SeqNo;
use remix_index::{Cursor, Entry, Slot, Visit};

use crate::index_file::Source;
use crate::{TreeRun, View, ViewError};

/// A cursor over the keys that were live at a snapshot. Each move returns the entry that it
/// reached; after an error, seek again.
#[derive(Debug)]
pub struct SnapshotCursor<'v> {
    view: &'v View,
    cursor: Cursor<Source, TreeRun>,
    snapshot: SeqNo,
}

type Found<'a> = Result<Option<Entry<'a>>, ViewError>;

impl<'v> SnapshotCursor<'v> {
    /// As in `lsm-tree`, a snapshot sees the writes whose sequence numbers are below its own.
    pub fn new(view: &'v View, snapshot: SeqNo) -> Self {
        Self { view, cursor: Cursor::new(Visit::Every), snapshot }
    }

    /// Moves to the first key at or after `key`.
    pub fn seek(&mut self, key: &[u8]) -> Found<'_> {
        self.cursor.seek(self.view, key)?;
        self.settle_forward()
    }

    /// Moves to the last key at or before `key`.
    pub fn seek_for_prev(&mut self, key: &[u8]) -> Found<'_> {
        self.cursor.seek_for_prev(self.view, key)?;
        self.settle_back()
    }

    /// Moves to the next key; on a new cursor, to the first.
    pub fn next_key(&mut self) -> Found<'_> {
        self.leave_forward()?;
        self.settle_forward()
    }

    /// Moves to the previous key; on a new cursor, to the last.
    pub fn prev_key(&mut self) -> Found<'_> {
        self.leave_back()?;
        self.settle_back()
    }

    /// Starts on a key's newest version.
    fn settle_forward(&mut self) -> Found<'_> {
        while let Some(slot) = self.cursor.slot() {
            if !self.is_visible()? {
                self.cursor.next(self.view)?;
            } else if slot.is_deleted() {
                self.leave_forward()?;
            } else {
                break;
            }
        }
        self.cursor.entry(self.view)
    }

    /// Starts on a key's oldest version.
    fn settle_back(&mut self) -> Found<'_> {
        while self.cursor.slot().is_some() {
            if self.is_visible()? && !self.climb()?.is_some_and(Slot::is_deleted) {
                break;
            }
            self.leave_back()?;
        }
        self.cursor.entry(self.view)
    }

    /// Moves from a visible version to the newest visible one of the same key.
    fn climb(&mut self) -> Result<Option<Slot>, ViewError> {
        while self.is_on_old_version() {
            self.cursor.prev(self.view)?;
            if !self.is_visible()? {
                self.cursor.next(self.view)?;
                break;
            }
        }
        Ok(self.cursor.slot())
    }

    /// Moves to the newest version of the next key.
    fn leave_forward(&mut self) -> Result<(), ViewError> {
        while self.cursor.next(self.view)? && self.is_on_old_version() {}
        Ok(())
    }

    /// Moves to the oldest version of the previous key.
    fn leave_back(&mut self) -> Result<(), ViewError> {
        while self.is_on_old_version() {
            self.cursor.prev(self.view)?;
        }
        self.cursor.prev(self.view)?;
        Ok(())
    }

    fn is_on_old_version(&self) -> bool {
        self.cursor.slot().is_some_and(Slot::is_old_version)
    }

    fn is_visible(&mut self) -> Result<bool, ViewError> {
        Ok(self.cursor.key(self.view)?.is_some_and(|entry| entry.sequence < self.snapshot))
    }
}
