//! Opening a folder for writing: replaying its logs, and making that state durable.
//!
//! Linux can show pages whose sync has failed, so nothing is trusted to be on disk merely because
//! it was read. Whatever lacks the evidence of a sync is written again.

use std::sync::Arc;

use remix_store::Lock;

use super::collector::FileCollector;
use super::log::{FileLog, Inherited};
use super::manifests::{self, ManifestFiles};
use super::scan::{Scanned, scan};
use super::{discard, list, markers};
use crate::catalog::manifest::{Chain, Stored};
use crate::catalog::{Catalog, VersionEdit};
use crate::files::{FileKind, FileName, Folder, Listing};
use crate::storage::{ActiveLog, Log, ManifestStore, Recovered, Replay, reserve};
use crate::{Durability, Options, Result};

/// Well within the format's limit for a table.
const MAX_TABLE_BYTES: u64 = 16 << 30;

pub(super) fn recover(folder: &Arc<Folder>, options: &Options, lock: Lock) -> Result<Recovered> {
    // Nothing is changed until all has been read, so a store that is refused stays as it was.
    let listing = list(folder)?;
    let Stored { catalog: old, mut chain } = match manifests::find(folder, &listing)? {
        Some(stored) => stored,
        None if options.create => {
            let catalog = Arc::new(Catalog::new(options.new_keyspaces.clone()));
            Stored { catalog, chain: Chain::default() }
        }
        None => return Err(folder.no_store("the folder is empty")),
    };
    old.check_codecs(folder)?;
    let mut replay = Replay::default();
    let scanned = scan(folder, &old, &mut |log, batch| {
        replay.apply(folder, (&old, &options.definitions), log, batch)
    })?;

    let counted = listing.ours.iter().filter(|name| name.kind >= FileKind::Log);
    folder.skip_numbers_below(counted.map(|name| name.number + 1).max().unwrap_or(0));
    // The disk may be full, and this is what the reserve is for.
    reserve::resize_file(folder, 0)?;
    let mut manifest_bytes = 0;
    match chain.numbers() {
        [] => clear(folder, &listing)?,
        _ => manifest_bytes += settle(folder, &listing, &old, &mut chain)?,
    }

    let (inherited, to_copy) = sort_out(&scanned);
    let inherited_bytes = inherited.files.iter().map(|file| file.synced_bytes).sum();
    let (log, records) = FileLog::create(folder, old.store_id, inherited, &|add| {
        to_copy.iter().try_for_each(|&(log, from)| {
            let visit = &mut |_, (offset, batch): (u64, &[u8])| match offset >= from {
                true => add(batch),
                false => Ok(()),
            };
            log.revisit(folder, old.store_id, folder.stream(log.file.name())?, visit)
        })
    })?;

    let manifests = ManifestFiles(Arc::clone(folder));
    let catalog = Catalog { logs: log.extent(false), ..Catalog::clone(&old) };
    let change = (&*old, &VersionEdit::default(), &catalog);
    let (new_chain, bytes) = chain.extend(folder, manifests.next_number(&chain), change)?;
    manifest_bytes += bytes.len() as u64;
    manifests.commit(&chain, &new_chain, bytes, true)?;
    let is_kept = |name: &FileName| catalog.logs.files().iter().any(|log| log.name() == *name);
    let old_logs = scanned.iter().map(|log| log.file.name());
    old_logs.filter(|name| !is_kept(name)).for_each(|name| discard(folder, name));

    let (sync_level, sync_interval) = (Durability::Sync, options.sync_interval);
    Ok(Recovered {
        lock,
        stored: Stored { catalog: Arc::new(catalog), chain: new_chain },
        replay,
        log: ActiveLog { log: Box::new(log), records, inherited_bytes, sync_level, sync_interval },
        manifests: Box::new(manifests),
        collector: Box::new(FileCollector::new(Arc::clone(folder))),
        max_table_bytes: MAX_TABLE_BYTES,
        manifest_bytes,
    })
}

/// Decides which logs stay as far as they are on disk, and from what offset each of the others must
/// be copied into the new log.
fn sort_out(scanned: &[Scanned]) -> (Inherited, Vec<(&Scanned, u64)>) {
    let (mut inherited, mut to_copy) = (Inherited::default(), Vec::new());
    for log in scanned.iter().filter(|log| !log.batches.is_empty()) {
        let synced = log.file.synced_bytes;
        let tail_bytes = log.batches.end.saturating_sub(synced);
        // A log that is mostly tail is copied whole, which saves a file for little more work.
        let stays = to_copy.is_empty() && synced.saturating_sub(log.batches.start) > tail_bytes;
        if stays {
            inherited.files.push(log.file);
            inherited.has_leftovers |= log.has_leftovers || tail_bytes > 0;
        }
        if !stays || tail_bytes > 0 {
            to_copy.push((log, if stays { synced } else { 0 }));
        }
    }
    (inherited, to_copy)
}

/// Makes sure that `chain` is on disk, and then deletes every file that it does not need, which may
/// free the space for the new logs. Returns the size of any manifest that it wrote.
fn settle(folder: &Folder, listing: &Listing, catalog: &Catalog, chain: &mut Chain) -> Result<u64> {
    let numbers = listing.of_kind(FileKind::Manifest).iter().map(|name| name.number);
    let (torn, mut older): (Vec<_>, Vec<_>) = numbers.partition(|&it| it > chain.newest());
    torn.into_iter().try_for_each(|number| folder.delete(FileKind::Manifest.numbered(number)))?;
    let mut written = Vec::new();
    if !manifests::is_complete(listing, chain) {
        (*chain, written) = Chain::start(folder, chain.newest() + 1, catalog)?;
        manifests::commit(folder, &std::mem::take(&mut older), chain, &written)?;
    }
    // These must go, and in order: a follower would take the last one that is left for the newest.
    let mut stale = older.into_iter().filter(|&number| number < chain.snapshot());
    stale.try_for_each(|number| folder.delete(FileKind::Manifest.numbered(number)))?;
    let needed = catalog.names();
    let is_unused = |name: &&FileName| match name.kind {
        FileKind::Manifest => false,
        FileKind::Commit => name.number < chain.newest(),
        FileKind::Log | FileKind::Table | FileKind::Index | FileKind::Values => {
            !needed.contains(*name)
        }
    };
    listing.ours.iter().filter(is_unused).for_each(|&name| discard(folder, name));
    if markers::has_unfinished(listing) {
        markers::discard_unfinished(folder);
    }
    Ok(written.len() as u64)
}

/// Deletes what a cut-off creation left. A later manifest must not outlast the first, whose
/// presence tells it from the damaged manifest of a store.
fn clear(folder: &Folder, listing: &Listing) -> Result<()> {
    if let [_, later @ ..] = listing.of_kind(FileKind::Manifest)
        && !later.is_empty()
    {
        later.iter().try_for_each(|&name| folder.delete(name))?;
        folder.sync()?;
    }
    listing.ours.iter().try_for_each(|&name| folder.delete(name))
}
