//! Committing a manifest in a folder, and finding the newest again.
//!
//! A manifest that fails its checksum may be torn or damaged, and only in the first case may an
//! opening fall back on the one before. So each commit after the first creates a *commit marker*
//! once it is complete, and before anything relies on it. Format 1 has no markers: there the
//! evidence is that the older manifests are gone.

use std::sync::Arc;

use super::{discard, markers};
use crate::Result;
use crate::catalog::manifest::{Chain, Manifest, Stored};
use crate::files::{FileKind, FileName, Folder, Listing};
use crate::log::FILE_HEADER_BYTES;
use crate::storage::ManifestStore;
use crate::storage::protocol::unfinished;

pub(super) struct ManifestFiles(pub(super) Arc<Folder>);

impl ManifestStore for ManifestFiles {
    fn next_number(&self, chain: &Chain) -> u64 {
        chain.newest() + 1
    }

    fn commit(&self, old: &Chain, new: &Chain, bytes: Vec<u8>, has_new_files: bool) -> Result<()> {
        if has_new_files {
            // A manifest must not name a file that a power cut can take.
            self.0.sync()?;
        }
        commit(&self.0, old.numbers(), new, &bytes)?;
        if old.newest() > 1 {
            discard(&self.0, FileKind::Commit.numbered(old.newest()));
        }
        Ok(())
    }
}

/// Writes the newest manifest of `chain`, and then its marker. `older` are the numbers of all
/// manifests that the folder has, in order. A snapshot deletes them from the oldest on, since a
/// follower takes a manifest with no successor for the newest.
pub(super) fn commit(folder: &Folder, older: &[u64], chain: &Chain, bytes: &[u8]) -> Result<()> {
    let output = folder.create(FileKind::Manifest.numbered(chain.newest()))?;
    output.append(bytes)?;
    output.sync()?;
    folder.sync()?;
    if older.is_empty() {
        return Ok(());
    }
    folder.create(FileKind::Commit.numbered(chain.newest()))?;
    if !chain.ends_in_edit() {
        older.iter().try_for_each(|&number| folder.delete(FileKind::Manifest.numbered(number)))?;
    }
    folder.sync()
}

/// The number of the newest commit marker, or zero.
fn marked(listing: &Listing) -> u64 {
    listing.of_kind(FileKind::Commit).last().map_or(0, |marker| marker.number)
}

/// Whether the folder has the evidence that `chain` is on disk. A file that can be read may not be:
/// Linux shows pages whose sync has failed.
pub(super) fn is_complete(listing: &Listing, chain: &Chain) -> bool {
    marked(listing) == chain.newest()
        || listing.of_kind(FileKind::Manifest).iter().all(|it| it.number >= chain.newest())
}

/// `listing` without the manifests that follow both its newest marker and number `known`. With no
/// marker at all, as in format 1, it is left whole.
pub(super) fn without_unmarked(listing: &Listing, known: u64) -> Listing {
    let last = if marked(listing) == 0 { u64::MAX } else { marked(listing).max(known) };
    let is_kept = |name: &&FileName| name.kind != FileKind::Manifest || name.number <= last;
    let ours = listing.ours.iter().filter(is_kept).copied().collect();
    Listing { ours, others: listing.others.clone() }
}

/// Whether no commit has been completed between two listings.
pub(super) fn is_unchanged(earlier: &Listing, later: &Listing) -> bool {
    earlier.of_kind(FileKind::Manifest) == later.of_kind(FileKind::Manifest)
        && marked(earlier) == marked(later)
}

/// Reads the catalog as of the newest whole manifest. `None` if the folder holds nothing, or only
/// what a cut-off creation left.
pub(super) fn find(folder: &Arc<Folder>, listing: &Listing) -> Result<Option<Stored>> {
    newest(folder, listing)?.map(|manifest| read_chain(folder, listing, manifest, None)).transpose()
}

/// The manifest from which [`find`] starts.
pub(super) fn newest(folder: &Folder, listing: &Listing) -> Result<Option<Manifest>> {
    let (manifests, marked) = (listing.of_kind(FileKind::Manifest), marked(listing));
    for &name in manifests.iter().rev().take_while(|name| name.number >= marked) {
        let bytes = folder.read(name, u64::MAX)?;
        let manifest = match name.number == marked {
            true => Some(Manifest::parse_whole(folder, name.number, bytes)?),
            false => Manifest::parse(folder, name.number, bytes)?,
        };
        if manifest.is_some() {
            return Ok(manifest);
        }
    }
    check_vacant(folder, listing, marked).map(|()| None)
}

/// Reads the catalog as of `newest`. It reads no manifest that is `known`.
pub(super) fn read_chain(
    folder: &Arc<Folder>,
    listing: &Listing,
    newest: Manifest,
    known: Option<&Stored>,
) -> Result<Stored> {
    let read = |name: &FileName| folder.read(*name, u64::MAX);
    let stored = Stored::read(folder, newest, known, |names| names.iter().map(read).collect())?;
    if stored.catalog.logs.files().is_empty() {
        let name = FileKind::Manifest.numbered(stored.chain.newest());
        return Err(folder.damaged(name, 0, "it is the manifest of a store in a bucket"));
    }
    markers::check_unmixed(folder, listing, stored.catalog.store_id)?;
    Ok(stored)
}

/// For a folder with no usable manifest: fails unless a cut-off creation explains all its files.
fn check_vacant(folder: &Folder, listing: &Listing, marked: u64) -> Result<()> {
    if markers::may_be_unfinished(listing) {
        return Err(unfinished(folder));
    }
    let manifests = listing.of_kind(FileKind::Manifest);
    // Until a commit after the first is complete, nothing has relied on any manifest but the first.
    let is_new = manifests.first().is_some_and(|name| name.number == 1);
    for &name in &listing.ours {
        let is_left_over = match name.kind {
            FileKind::Manifest => is_new,
            FileKind::Log => {
                folder.read(name, FILE_HEADER_BYTES as u64 + 1)?.len() <= FILE_HEADER_BYTES
            }
            FileKind::Commit | FileKind::Table | FileKind::Index | FileKind::Values => false,
        };
        if !is_left_over {
            return Err(match manifests.last() {
                Some(&newest) if newest.number > marked => {
                    folder.damaged(newest, 0, "bad checksum")
                }
                Some(_) => folder.manifest_missing(FileKind::Commit.numbered(marked)),
                None => folder.manifest_missing(name),
            });
        }
    }
    match listing.others.first() {
        Some(other) => Err(folder.no_store(format!("it holds other files, such as {other:?}"))),
        None => Ok(()),
    }
}
