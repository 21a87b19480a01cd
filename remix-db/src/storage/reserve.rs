//! The reserve: space that is set aside, so that a store on a full disk can be reopened and shrunk.
//!
//! It covers the logs, since a flush writes their data again, and so may a recovery. On top of that
//! come a margin, which grows with the store, and room to rewrite one index or value file.
//! A backend that cannot fill up ignores it.

use std::sync::Arc;

use crate::catalog::Catalog;
use crate::files::Folder;
use crate::{Error, Result};

/// The file's name.
pub(super) const RESERVE: &str = "reserve.remix";

/// A few of the smallest tables and indexes.
const LEAST_MARGIN_BYTES: u64 = 64 << 10;

/// The most that the margin takes for the store's sheer size. Each opening makes it anew.
const MOST_SHARE_BYTES: u64 = 64 << 20;

/// How much of the reserve is held back. Each tier leaves space to work at the one before it.
#[derive(Clone, Copy)]
pub(crate) enum Tier {
    /// Enough to reopen a store whose logs are synced, and to commit a few times.
    Reopen,
    /// Enough to flush the logs.
    Flush,
    /// Enough to free tables and values by a range delete first.
    Free,
    /// Enough to log some deletes as well.
    Delete,
    /// Enough to apply those to a partition too.
    Whole,
}

pub(crate) struct Reserve {
    folder: Arc<Folder>,
    held_bytes: u64,
    margin_bytes: u64,
    /// Room for the one new file that lets an old one go.
    rewrite_bytes: u64,
    /// How much more than it needs it may keep, so that a large store does not resize it after
    /// every flush. Some systems can set space aside only by writing to it.
    spare_bytes: u64,
}

impl Reserve {
    /// A reserve that holds nothing yet.
    pub(crate) fn new(folder: Arc<Folder>) -> Self {
        Self {
            folder,
            held_bytes: 0,
            margin_bytes: LEAST_MARGIN_BYTES,
            rewrite_bytes: 0,
            spare_bytes: 0,
        }
    }

    /// Sets the margin for a store whose manifests have `manifest_bytes`.
    pub(crate) fn measure(&mut self, catalog: &Catalog, manifest_bytes: u64) {
        let share = (catalog.bytes() / 256).min(MOST_SHARE_BYTES);
        self.margin_bytes = LEAST_MARGIN_BYTES + 8 * manifest_bytes + share;
        // One more run makes an index a little larger.
        let indexes = catalog.levels().map(|it| it.totals().largest_index_bytes / 8 * 9);
        let values =
            catalog.keyspaces.iter().map(|it| it.levels.values().totals().largest_shared_bytes);
        self.rewrite_bytes = indexes.chain(values).max().unwrap_or(0);
        self.spare_bytes = catalog.bytes() / 8;
    }

    fn bytes_for(&self, tier: Tier, log_bytes: u64) -> u64 {
        match tier {
            Tier::Reopen => self.margin_bytes / 8,
            Tier::Flush => log_bytes + self.margin_bytes / 4,
            Tier::Free => log_bytes + self.margin_bytes / 4 + self.rewrite_bytes,
            Tier::Delete => log_bytes + self.margin_bytes / 2 + self.rewrite_bytes,
            // Tables and their indexes can be a little larger than their log.
            Tier::Whole => log_bytes + log_bytes / 8 + self.margin_bytes + self.rewrite_bytes,
        }
    }

    /// Holds what `tier` needs for logs of `log_bytes`, and no more.
    pub(crate) fn hold(&mut self, tier: Tier, log_bytes: u64) -> Result<()> {
        self.resize(self.bytes_for(tier, log_bytes))
    }

    /// Holds the highest tier that the disk has space for, up to `most`. If other files have taken
    /// even the lowest, nothing can be done about it.
    pub(crate) fn hold_up_to(&mut self, most: Tier, log_bytes: u64) {
        let tiers =
            &[Tier::Reopen, Tier::Flush, Tier::Free, Tier::Delete, Tier::Whole][..=most as usize];
        let _ = tiers.iter().rev().any(|&tier| self.hold(tier, log_bytes).is_ok());
    }

    /// Holds the whole reserve, and keeps any spare that it has.
    pub(crate) fn hold_with_spare(&mut self, log_bytes: u64) -> Result<()> {
        let needed = self.bytes_for(Tier::Whole, log_bytes);
        self.resize(self.held_bytes.clamp(needed, needed + self.spare_bytes))
    }

    /// Fails unless the disk could hold the whole reserve twice, so that a flush is likely to fit
    /// beside it. It is left whole.
    pub(crate) fn hold_with_headroom(&mut self, log_bytes: u64) -> Result<()> {
        self.resize(2 * self.bytes_for(Tier::Whole, log_bytes))?;
        self.hold(Tier::Whole, log_bytes)
    }

    /// Gives up all that it holds above `tier`, for work that frees space.
    pub(crate) fn lend(&mut self, tier: Tier, log_bytes: u64) -> Result<()> {
        self.resize(self.held_bytes.min(self.bytes_for(tier, log_bytes)))
    }

    /// Whether the disk has this much free space beside it.
    pub(crate) fn could_add(&mut self, bytes: u64) -> bool {
        let held_bytes = self.held_bytes;
        self.resize(held_bytes + bytes).and_then(|()| self.resize(held_bytes)).is_ok()
    }

    fn resize(&mut self, bytes: u64) -> Result<()> {
        if bytes != self.held_bytes {
            // Whichever way a failure leaves the file, it holds this much.
            self.held_bytes = self.held_bytes.min(bytes);
            resize_file(&self.folder, bytes)?;
            self.held_bytes = bytes;
        }
        Ok(())
    }
}

pub(super) fn resize_file(folder: &Folder, bytes: u64) -> Result<()> {
    let (store, action) = (folder.store(), if bytes == 0 { "delete" } else { "make room for" });
    store.reserve(RESERVE, bytes).map_err(|error| Error::io(action, store.describe(RESERVE), error))
}
