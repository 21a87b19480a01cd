//! The reserve: room that is set aside so that a full disk can be reopened, and the store shrunk.
//!
//! Recovery copies the logs, so the reserve covers them at all times. A write that it cannot cover
//! is refused before anything is logged. On top of that comes a margin, which grows with the store.

use super::Writer;
use crate::Result;
use crate::catalog::Catalog;
use crate::files::Folder;

/// A few of the smallest tables and indexes.
const LEAST_MARGIN_BYTES: u64 = 64 << 10;

/// The most that the margin takes for the store's sheer size. Each opening makes it anew.
const MOST_SHARE_BYTES: u64 = 64 << 20;

/// The least by which the logs may grow between two changes of the reserve.
const LEAST_STEP_BYTES: u64 = 4 << 10;

/// How much of the reserve is held back. Each level leaves room to work at the one below it.
#[derive(Clone, Copy)]
pub(super) enum Level {
    /// Enough to reopen the store, and to commit a few times.
    Reopen,
    /// Enough to log some deletes as well.
    Delete,
    /// Enough to apply them to a partition, and to flush what the logs hold.
    Whole,
}

#[derive(Default)]
pub(super) struct Reserve {
    held_bytes: u64,
    margin_bytes: u64,
    /// How much more than it needs it may keep, so that a large store does not resize it after
    /// every flush. Some systems can set room aside only by writing to it.
    spare_bytes: u64,
    /// The length of the active log up to which a write need not look at the reserve.
    pub(super) log_limit: u64,
}

impl Reserve {
    /// Takes the measure of a store whose manifest has `manifest_bytes`.
    pub(super) fn measure(&mut self, catalog: &Catalog, manifest_bytes: u64) {
        let largest_index = catalog.indexed().map(|it| it.index.bytes).max().unwrap_or(0);
        let stored = catalog.bytes();
        let share = (stored / 256).min(MOST_SHARE_BYTES);
        self.margin_bytes = LEAST_MARGIN_BYTES + 8 * manifest_bytes + 2 * largest_index + share;
        (self.spare_bytes, self.log_limit) = (stored / 8, 0);
    }

    fn bytes_for(&self, level: Level, log_bytes: u64) -> u64 {
        match level {
            Level::Reopen => log_bytes + self.margin_bytes / 4,
            Level::Delete => log_bytes + self.margin_bytes / 2,
            // Tables and their indexes can be a little larger than their log.
            Level::Whole => log_bytes + log_bytes / 8 + self.margin_bytes,
        }
    }

    /// Holds what `level` needs for logs of `log_bytes`, and no more.
    pub(super) fn hold(&mut self, folder: &Folder, level: Level, log_bytes: u64) -> Result<()> {
        self.log_limit = 0;
        self.resize(folder, self.bytes_for(level, log_bytes))
    }

    /// Fails unless the disk could hold the whole reserve twice, so that a flush is likely to fit
    /// beside it. It is left whole.
    pub(super) fn hold_with_room(&mut self, folder: &Folder, log_bytes: u64) -> Result<()> {
        self.resize(folder, 2 * self.bytes_for(Level::Whole, log_bytes))?;
        self.hold(folder, Level::Whole, log_bytes)
    }

    /// Whether the disk has this much room beside it.
    pub(super) fn could_add(&mut self, folder: &Folder, bytes: u64) -> bool {
        let held_bytes = self.held_bytes;
        self.resize(folder, held_bytes + bytes)
            .and_then(|()| self.resize(folder, held_bytes))
            .is_ok()
    }

    fn resize(&mut self, folder: &Folder, bytes: u64) -> Result<()> {
        if bytes != self.held_bytes {
            // Whichever way a failure leaves it, it holds this much.
            self.held_bytes = self.held_bytes.min(bytes);
            folder.reserve(bytes)?;
            self.held_bytes = bytes;
        }
        Ok(())
    }
}

impl Writer {
    /// Sets the reserve to a level for the logs as they are.
    pub(super) fn hold(&mut self, folder: &Folder, level: Level) -> Result<()> {
        let log_bytes = self.logs()?.bytes();
        self.reserve.hold(folder, level, log_bytes)
    }

    /// Makes the reserve cover the logs, with the batch that is staged and some that may follow.
    #[cold]
    pub(super) fn cover_logs(&mut self, folder: &Folder) -> Result<()> {
        let logs = self.logs()?;
        let (active_bytes, log_bytes) = (logs.active.bytes(), logs.bytes());
        let buffered_bytes = logs.active.buffered_bytes();
        let reserve = &mut self.reserve;
        let mut step = LEAST_STEP_BYTES;
        if self.shortage.is_some() {
            // The deletes must fit too, or their failure would end all writing.
            reserve.hold(folder, Level::Reopen, log_bytes + buffered_bytes + 2 * step)?;
            reserve.hold(folder, Level::Reopen, log_bytes + step)?;
        } else {
            step = step.max(log_bytes / 4);
            let needed = reserve.bytes_for(Level::Whole, log_bytes + step);
            let kept = reserve.held_bytes.clamp(needed, needed + reserve.spare_bytes);
            reserve.resize(folder, kept)?;
        }
        reserve.log_limit = active_bytes + step;
        Ok(())
    }
}
