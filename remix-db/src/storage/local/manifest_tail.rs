//! Following a folder's manifests without listing it, which would cost as much as the store is large.
//!
//! Manifests have consecutive numbers, and are deleted from the oldest on. So one is the newest if
//! the next is absent, and it is still there itself afterwards.
//!
//! A manifest with no commit marker may never reach the disk, and a recovery would then undo it. The
//! writer acts on none before its marker, so a follower can wait for that too.

use std::io::Read;
use std::sync::Arc;

use super::{list, manifests};
use crate::Result;
use crate::catalog::Catalog;
use crate::catalog::manifest::{Fingerprint, Manifest, Stored};
use crate::catalog::reusing;
use crate::files::{FileKind, FileName, Folder, Listing};
use crate::storage::{ATTEMPTS, overtaken};

/// The catalog as of the newest manifest that has been read.
pub(super) struct ManifestTail {
    stored: Stored,
    newest: Fingerprint,
    /// Whether it is known to be on disk. An opening shows a whole manifest even if it is not.
    is_complete: bool,
}

/// What a look for newer manifests has found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Advance {
    Unchanged,
    Committed,
    /// What was known may be no part of the folder's history: another store or an older copy has taken
    /// its place, or a recovery has dropped a manifest that never reached the disk.
    Diverged,
}

impl ManifestTail {
    pub(super) fn open(folder: &Arc<Folder>) -> Result<Self> {
        with_listing(folder, |listing| Self::read(folder, listing, newest(folder, listing)?, None))
    }

    fn read(
        folder: &Arc<Folder>,
        listing: &Listing,
        manifest: Manifest,
        known: Option<&Stored>,
    ) -> Result<Self> {
        let newest = manifest.fingerprint();
        let stored = manifests::read_chain(folder, listing, manifest, known)?;
        Ok(Self { is_complete: manifests::is_complete(listing, &stored.chain), stored, newest })
    }

    pub(super) fn catalog(&self) -> &Arc<Catalog> {
        &self.stored.catalog
    }

    /// Moves on past every commit that was complete when the call began.
    pub(super) fn advance(&mut self, folder: &Arc<Folder>) -> Result<Advance> {
        match self.follow_edits(folder)? {
            Some(advance) => Ok(advance),
            None => with_listing(folder, |listing| self.follow_listing(folder, listing)),
        }
    }

    /// `None` if only a listing can tell: after a snapshot, or at a manifest that does not fit.
    fn follow_edits(&mut self, folder: &Arc<Folder>) -> Result<Option<Advance>> {
        let (mut latest, mut marked) = (None::<Stored>, None);
        for number in self.newest.number + 1.. {
            let name = FileKind::Manifest.numbered(number);
            if !exists(folder, name)? {
                break;
            }
            // A marker is deleted only once the next manifest has its own.
            let is_marked = exists(folder, FileKind::Commit.numbered(number))?;
            if !is_marked && !exists(folder, FileKind::Manifest.numbered(number + 1))? {
                break;
            }
            let Some(bytes) = found(folder.read(name, u64::MAX))? else { return Ok(None) };
            let Ok(edit) = Manifest::parse_whole(folder, number, bytes) else { return Ok(None) };
            let earlier = latest.take().unwrap_or_else(|| self.stored.clone());
            let stored = match earlier.followed_by(folder, &edit) {
                Ok(stored) if !stored.catalog.logs.files().is_empty() => latest.insert(stored),
                _ => return Ok(None),
            };
            if is_marked {
                let (stored, newest) = (stored.clone(), edit.fingerprint());
                marked = Some(Self { stored, newest, is_complete: true });
            }
        }
        if !self.is_in_place(folder)? {
            return Ok(None);
        }
        let Some(marked) = marked else { return Ok(Some(Advance::Unchanged)) };
        *self = marked;
        Ok(Some(Advance::Committed))
    }

    fn follow_listing(&mut self, folder: &Arc<Folder>, listing: &Listing) -> Result<Advance> {
        let manifest = newest(folder, &manifests::without_unmarked(listing, self.newest.number))?;
        let fingerprint = manifest.fingerprint();
        if fingerprint == self.newest {
            return Ok(Advance::Unchanged);
        }
        let snapshot = manifest.earlier.first().copied().unwrap_or(fingerprint.number);
        let has_new_snapshot = snapshot > self.newest.number;
        let is_same_chain = !has_new_snapshot && self.is_in_place(folder)?;
        let known = is_same_chain.then_some(&self.stored);
        let mut later = Self::read(folder, listing, manifest, known)?;
        let continues = later.catalog().store_id == self.catalog().store_id
            && if has_new_snapshot { self.is_complete } else { is_same_chain };
        if continues && has_new_snapshot {
            later.stored.catalog = Arc::new(reusing(later.catalog(), self.catalog()));
        }
        *self = later;
        Ok(if continues { Advance::Committed } else { Advance::Diverged })
    }

    /// Whether the newest manifest that has been read is still in the folder.
    fn is_in_place(&self, folder: &Folder) -> Result<bool> {
        let Fingerprint { number, offset, checksum } = self.newest;
        let (name, mut end) = (FileKind::Manifest.numbered(number), Vec::new());
        let Some(stream) = found(folder.stream_from(name, offset))? else { return Ok(false) };
        let read = stream.take(checksum.len() as u64).read_to_end(&mut end);
        read.map(|_| end == checksum).map_err(|error| folder.unreadable(name, error))
    }
}

fn found<T>(outcome: Result<T>) -> Result<Option<T>> {
    outcome.map(Some).or_else(|error| if error.is_not_found() { Ok(None) } else { Err(error) })
}

fn exists(folder: &Folder, name: FileName) -> Result<bool> {
    Ok(found(folder.stream(name))?.is_some())
}

fn newest(folder: &Folder, listing: &Listing) -> Result<Manifest> {
    manifests::newest(folder, listing)?.ok_or_else(|| folder.no_store("the folder is empty"))
}

/// Makes an `attempt` on a new listing. A failure counts only if no commit has come meanwhile.
fn with_listing<T>(folder: &Folder, mut attempt: impl FnMut(&Listing) -> Result<T>) -> Result<T> {
    let mut listing = list(folder)?;
    for _ in 0..ATTEMPTS {
        let outcome = attempt(&listing);
        if outcome.is_ok() {
            return outcome;
        }
        let earlier = std::mem::replace(&mut listing, list(folder)?);
        if manifests::is_unchanged(&earlier, &listing) {
            return outcome;
        }
    }
    Err(overtaken(folder))
}
