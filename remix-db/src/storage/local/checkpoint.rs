//! Writing a checkpoint, or a restored store, into a folder.

use std::sync::Arc;

use super::markers::{self, UNFINISHED};
use super::{list, log, manifests};
use crate::Result;
use crate::catalog::Catalog;
use crate::catalog::manifest::{Chain, Manifest};
use crate::files::{FileKind, Folder, Listing, copy_checked};
use crate::parallel::map_in_parallel;
use crate::storage::{Batches, Log};

/// Whether a locked folder is empty, or holds only a checkpoint that was cut off.
pub(super) fn is_free(folder: &Folder, listing: &Listing) -> Result<bool> {
    let is_marker = |name: &String| name == UNFINISHED || markers::is_identity(name);
    if !markers::may_be_unfinished(listing) || !listing.others.iter().all(is_marker) {
        return Ok(listing.is_empty());
    }
    let Some(&name) = listing.of_kind(FileKind::Manifest).first() else { return Ok(true) };
    Ok(Manifest::parse(folder, name.number, folder.read(name, u64::MAX)?)?.is_none())
}

/// The folder must be locked, and [free](is_free). After a failure it is emptied, if it can be.
pub(super) fn write(
    folder: &Arc<Folder>,
    catalog: Catalog,
    batches: Batches<'_>,
    digest: u64,
    threads: usize,
) -> Result<()> {
    let catalog = Catalog { store_id: markers::new_store_id(digest), ..catalog };
    let written = markers::create(folder, UNFINISHED)
        .and_then(|()| clear(folder))
        .and_then(|()| fill(folder, catalog, batches, threads));
    match written {
        Ok(()) => markers::discard_unfinished(folder),
        Err(_) => {
            let cleared = clear(folder).and_then(|()| folder.sync());
            let _ = cleared.and_then(|()| markers::delete(folder, UNFINISHED));
        }
    }
    written
}

/// Deletes all but the marker of an unfinished checkpoint, and makes that durable.
fn clear(folder: &Folder) -> Result<()> {
    let listing = list(folder)?;
    // A power cut must not bring back a manifest without its files.
    listing.of_kind(FileKind::Manifest).iter().try_for_each(|&name| folder.delete(name))?;
    folder.sync()?;
    let mut files = listing.ours.iter().filter(|name| name.kind != FileKind::Manifest);
    files.try_for_each(|&name| folder.delete(name))?;
    let mut identities = listing.others.iter().filter(|name| markers::is_identity(name));
    identities.try_for_each(|name| markers::delete(folder, name))
}

fn fill(
    folder: &Arc<Folder>,
    mut catalog: Catalog,
    batches: Batches<'_>,
    threads: usize,
) -> Result<()> {
    markers::create(folder, &markers::identity(catalog.store_id))?;
    let files = Vec::from_iter(catalog.contents());
    // Local files are linked, or copied at the speed of the disk, so threads would gain nothing.
    let has_round_trips = catalog.levels().any(|level| level.totals().has_round_trips);
    let threads = if has_round_trips { threads } else { 0 };
    map_in_parallel(&files, threads, |(file, contents)| copy_checked(file, contents, folder))?;
    let (log, _) = log::FileLog::create(folder, catalog.store_id, Default::default(), batches)?;
    catalog.logs = log.extent(false);
    let (chain, bytes) = Chain::start(folder, 1, &catalog)?;
    folder.sync()?;
    manifests::commit(folder, &[], &chain, &bytes)
}
