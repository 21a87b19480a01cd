//! Recovering a store: finding its manifest, replaying its logs, and making that state durable.

use std::sync::Arc;

use super::commit::{replace_manifest, switch_manifest};
use super::{Engine, Logs, object};
use crate::catalog::{Catalog, manifest};
use crate::files::{FileKind, FileName, Folder, Listing};
use crate::log::{FILE_HEADER_BYTES, LogContents, LogExtent, LogFile, LogWriter};
use crate::operation::{Operation, decode_all};
use crate::version::Version;
use crate::{Error, Options, Result};

/// A longer log is flushed after recovery, so that the next opening need not copy it again.
pub(super) const LOG_BYTES_TO_KEEP: u64 = 4 << 20;

impl Engine {
    /// The folder's lock must be held.
    ///
    /// Nothing that it finds is appended to, or trusted to be on disk: Linux can show pages whose
    /// sync failed. The logs' batches are copied into a new log, under a new manifest.
    pub(super) fn recover(options: Options, folder: Arc<Folder>) -> Result<Self> {
        let listing = folder.list()?;
        let (found, mut catalog, old_logs) = match find_manifest(&folder, &listing)? {
            Some((number, catalog)) => {
                check_codecs(&folder, &catalog)?;
                let logs = read_logs(&folder, &catalog)?;
                (Some(number), catalog, logs)
            }
            None if options.create => {
                (None, Catalog::new(options.new_keyspaces.clone()), Vec::new())
            }
            None => return Err(no_store(&folder, "the folder is empty")),
        };
        let replayed = replay(&folder, &catalog, &old_logs)?;

        let numbers = listing.ours.iter().filter(|name| name.kind != FileKind::Manifest);
        folder.skip_numbers_below(numbers.map(|name| name.number + 1).max().unwrap_or(0));
        // The disk may be full, and this is what the reserve is for.
        folder.reserve(0)?;
        let older = match found {
            Some(number) => Some(settle(&folder, &listing, &catalog, number)?),
            None => clear(&folder, &listing).map(|()| None)?,
        };

        let batches = old_logs.iter().flat_map(LogContents::batches).map(|(_, batch)| batch);
        let active = LogWriter::create_first(&folder, catalog.store_id, batches)?;
        let next = LogWriter::create(&folder, catalog.store_id)?;
        catalog.logs = LogExtent::Files([active.file(), next.file()]);
        let number = older.map_or(1, |older| older + 1);
        let manifest_bytes = replace_manifest(&folder, &catalog, number, older)?;
        old_logs.into_iter().for_each(|log| folder.discard(log.name));

        let (log, log_bytes) = (active.file().number, active.bytes());
        tracing::info!(path = folder.path(), log_bytes, "opened the store");
        let version = Version::new(Arc::new(catalog), replayed.visible(), |id| {
            (replayed.layers(id).map(|layers| Arc::clone(&layers.active)).unwrap_or_default(), None)
        });
        let logs = Logs { active, next: Some(next), sealed_bytes: 0 };
        let engine = Self::new(options, folder, number, version, Ok(logs));
        engine.writer.lock().reserve.measure(&engine.current.load().catalog, manifest_bytes);
        engine.counters.update(|counts| counts.written.manifest += manifest_bytes);
        // Stricter than a running store, which needs the reserve only once. Whoever reopens on a
        // nearly full disk means to shrink the store, and only a shortage lends the reserve for that.
        if engine.check_room().is_ok() && log_bytes > LOG_BYTES_TO_KEEP {
            engine.try_switch(log)?;
        }
        Ok(engine)
    }
}

pub(crate) fn list_existing(folder: &Folder) -> Result<Listing> {
    folder.list().map_err(|error| match error.is_not_found() {
        true => no_store(folder, "there is no such folder"),
        false => error,
    })
}

pub(super) fn no_store(folder: &Folder, reason: impl Into<String>) -> Error {
    Error::NotAStore { path: folder.path(), reason: reason.into() }
}

/// The newest first.
pub(super) fn manifests(listing: &Listing) -> impl Iterator<Item = FileName> {
    listing.ours.iter().rev().copied().filter(|name| name.kind == FileKind::Manifest)
}

/// Reads no log. `None` if the folder holds nothing, or only what a cut-off creation left.
pub(crate) fn find_catalog(folder: &Arc<Folder>) -> Result<Option<Catalog>> {
    match folder.is_remote() {
        true => object::newest_catalog(folder),
        false => Ok(find_manifest(folder, &list_existing(folder)?)?.map(|(_, catalog)| catalog)),
    }
}

/// The logs to replay over `catalog`, in order, whether or not they can be read.
pub(crate) fn list_logs(folder: &Folder, catalog: &Catalog) -> Result<Vec<LogFile>> {
    match catalog.logs {
        LogExtent::Files(files) => Ok(files.into()),
        LogExtent::Objects { floor, end } => object::log_objects(folder, floor..end),
    }
}

/// The newest whole manifest, with its number.
pub(super) fn find_manifest(
    folder: &Arc<Folder>,
    listing: &Listing,
) -> Result<Option<(u64, Catalog)>> {
    for name in manifests(listing) {
        if let Some(catalog) = manifest::read(folder, name)? {
            return Ok(Some((name.number, catalog)));
        }
    }
    // The first is deleted by the first commit to finish. Until then nothing has relied on others.
    let is_new = manifests(listing).any(|name| name.number == 1);
    for &name in &listing.ours {
        let limit = FILE_HEADER_BYTES as u64 + 1;
        let is_left_over = match name.kind {
            FileKind::Manifest => is_new,
            FileKind::Log => folder.read(name, limit)?.len() <= FILE_HEADER_BYTES,
            FileKind::Table | FileKind::Index => false,
        };
        if !is_left_over {
            return Err(match manifests(listing).next() {
                Some(manifest) => folder.damaged(manifest, 0, "bad checksum"),
                None => folder.manifest_missing(name),
            });
        }
    }
    match listing.others.first() {
        Some(other) => Err(no_store(folder, format!("it holds other files, such as {other:?}"))),
        None => Ok(None),
    }
}

/// Better now than at the first flush.
pub(super) fn check_codecs(folder: &Folder, catalog: &Catalog) -> Result<()> {
    let mut codecs = catalog.keyspaces.iter().map(|keyspace| keyspace.options.compression);
    match codecs.find(|codec| !codec.is_available()) {
        Some(codec) => {
            Err(Error::MissingFeature { file: folder.path(), feature: codec.to_string() })
        }
        None => Ok(()),
    }
}

/// The later log is read first. If it was started, it seals the earlier; so that one is whole by
/// the time that it is read, even beside a writer.
pub(super) fn read_logs(folder: &Folder, catalog: &Catalog) -> Result<Vec<LogContents>> {
    let &[mut earlier, later] = catalog.logs.files() else { return Ok(Vec::new()) };
    let later = LogContents::read(folder, catalog.store_id, later)?;
    earlier.synced_bytes = earlier.synced_bytes.max(later.first.unwrap_or(0));
    Ok(vec![LogContents::read(folder, catalog.store_id, earlier)?, later])
}

pub(super) fn replay<'a>(
    folder: &Folder,
    catalog: &Catalog,
    logs: impl IntoIterator<Item = &'a LogContents>,
) -> Result<Version> {
    let version = Version::new(Arc::new(catalog.clone()), 0, |_| Default::default());
    apply(folder, &version, logs).map(|()| version)
}

/// Adds the logs' batches to the active memtables, and then shows them all.
pub(super) fn apply<'a>(
    folder: &Folder,
    version: &Version,
    logs: impl IntoIterator<Item = &'a LogContents>,
) -> Result<()> {
    let (catalog, mut sequence) = (&version.catalog, version.visible());
    for log in logs {
        for (offset, batch) in log.batches() {
            for operation in decode_all(batch) {
                let Operation { keyspace, change } = operation
                    .filter(|operation| operation.keyspace < catalog.next_keyspace)
                    .ok_or_else(|| folder.damaged(log.name, offset, "invalid operation"))?;
                // The keyspace may have been dropped since.
                if let Some(layers) = version.layers(keyspace) {
                    sequence += 1;
                    change.apply(&layers.active, sequence);
                }
            }
        }
    }
    version.publish(sequence);
    Ok(())
}

/// Leaves one manifest, which has the catalog of number `found`, and only the files that it names.
/// Returns its number. This comes before the logs are copied, since it may free the room for that.
fn settle(folder: &Folder, listing: &Listing, catalog: &Catalog, found: u64) -> Result<u64> {
    let (torn, older): (Vec<_>, Vec<_>) = manifests(listing).partition(|it| it.number > found);
    torn.into_iter().try_for_each(|name| folder.delete(name))?;
    let mut number = found;
    // A manifest is known to be on disk only once it stands alone.
    if older.len() > 1 {
        number += 1;
        switch_manifest(folder, catalog, number, older.iter().map(|name| name.number))?;
    }
    let needed = catalog.names();
    let is_unused = |name: &&FileName| name.kind != FileKind::Manifest && !needed.contains(*name);
    listing.ours.iter().filter(is_unused).for_each(|&name| folder.discard(name));
    Ok(number)
}

/// Deletes what a cut-off creation left. A later manifest must not outlast the first, whose
/// presence tells it from the damaged manifest of a store.
fn clear(folder: &Folder, listing: &Listing) -> Result<()> {
    let mut later = manifests(listing).filter(|name| name.number > 1).peekable();
    if later.peek().is_some() {
        later.try_for_each(|name| folder.delete(name))?;
        folder.sync()?;
    }
    listing.ours.iter().try_for_each(|&name| folder.delete(name))
}
