//! Opening a store: finding its manifest, replaying its logs, and making that state durable.

use std::sync::Arc;

use super::commit::replace_manifest;
use super::{Engine, Logs};
use crate::catalog::{Catalog, manifest};
use crate::files::{FileKind, FileName, Folder, Listing};
use crate::log::{FILE_HEADER_BYTES, LogContents, LogWriter};
use crate::operation::{Operation, decode_all};
use crate::version::Version;
use crate::{Error, Options, Result};

/// How often a read-only opening starts again because a writer has committed meanwhile.
const READ_ONLY_ATTEMPTS: usize = 100;

/// A longer log is flushed after recovery, so that the next opening need not copy it again.
const LOG_BYTES_TO_KEEP: u64 = 4 << 20;

impl Engine {
    /// The folder's lock must be held.
    ///
    /// Nothing that it finds is appended to, or trusted to be on disk: Linux can show pages whose
    /// sync failed. The logs' batches are copied into a new log, under a new manifest.
    pub(super) fn recover(options: Options, folder: Arc<Folder>) -> Result<Self> {
        let listing = folder.list()?;
        let (mut catalog, old_logs) = match find_catalog(&folder, &listing)? {
            Some(catalog) => {
                check_codecs(&folder, &catalog)?;
                let logs = read_logs(&folder, &catalog)?;
                (catalog, logs)
            }
            None if options.create => (Catalog::new(options.new_keyspaces.clone()), Vec::new()),
            None => return Err(no_store(&folder, "the folder is empty")),
        };
        let replayed = replay(&folder, &catalog, &old_logs)?;

        let mut older: Vec<u64> = manifests(&listing).map(|name| name.number).collect();
        let numbers = listing.ours.iter().filter(|name| name.kind != FileKind::Manifest);
        folder.skip_numbers_below(numbers.map(|name| name.number + 1).max().unwrap_or(0));
        if old_logs.is_empty() {
            // What a cut-off creation left. The first manifest is always number one.
            older.clear();
            listing.ours.iter().try_for_each(|&name| folder.delete(name))?;
        } else if older.len() == 1 {
            // No other manifest can need them, and the disk may be full.
            discard_unused(&folder, &listing, &catalog);
        }

        let mut active = LogWriter::create(&folder, catalog.store_id)?;
        active.start(0);
        for (_, batch) in old_logs.iter().flat_map(LogContents::batches) {
            active.add(|payload| payload.extend_from_slice(batch))?;
        }
        drop(old_logs);
        active.sync()?;
        let next = LogWriter::create(&folder, catalog.store_id)?;
        catalog.logs = [active.file(), next.file()];
        let number = older.first().map_or(1, |newest| newest + 1);
        let manifest_bytes = replace_manifest(&folder, &catalog, number, older)?;
        discard_unused(&folder, &listing, &catalog);

        let (log, log_bytes) = (active.file().number, active.bytes());
        tracing::info!(path = folder.path(), log_bytes, "opened the store");
        let version = Version::new(Arc::new(catalog), replayed.visible(), |id| {
            (replayed.layers(id).map(|layers| Arc::clone(&layers.active)).unwrap_or_default(), None)
        });
        let engine =
            Self::new(options, folder, number, version, Ok(Logs { active, next: Some(next) }));
        engine.counters.update(|counts| counts.written.manifest += manifest_bytes);
        if log_bytes > LOG_BYTES_TO_KEEP {
            engine.try_switch(log)?;
        }
        Ok(engine)
    }

    /// A writer may be at work, and deletes files as it goes. So all are opened now, and a failure
    /// counts only if the manifest has stayed the same.
    pub(super) fn open_read_only(options: Options, folder: Arc<Folder>) -> Result<Self> {
        let mut listing = list_existing(&folder)?;
        let mut attempts = 1;
        loop {
            let outcome = read_version(&folder, &listing);
            if !matches!(outcome, Ok((_, true))) && attempts < READ_ONLY_ATTEMPTS {
                let later = folder.list()?;
                if !manifests(&later).eq(manifests(&listing)) {
                    (listing, attempts) = (later, attempts + 1);
                    continue;
                }
            }
            return Ok(Self::new(options, folder, 0, outcome?.0, Err(Error::ReadOnly)));
        }
    }
}

/// Also tells whether every partition opened. One that did not fails the reads that reach it.
fn read_version(folder: &Arc<Folder>, listing: &Listing) -> Result<(Version, bool)> {
    let catalog = find_catalog(folder, listing)?;
    let catalog = catalog.ok_or_else(|| no_store(folder, "the folder is empty"))?;
    let logs = read_logs(folder, &catalog)?;
    let failures = catalog.partitions().filter(|partition| partition.view().is_err()).count();
    Ok((replay(folder, &catalog, &logs)?, failures == 0))
}

pub(super) fn list_existing(folder: &Folder) -> Result<Listing> {
    folder.list().map_err(|error| match error.is_not_found() {
        true => no_store(folder, "there is no such folder"),
        false => error,
    })
}

fn no_store(folder: &Folder, reason: impl Into<String>) -> Error {
    Error::NotAStore { path: folder.path(), reason: reason.into() }
}

/// The newest first.
fn manifests(listing: &Listing) -> impl Iterator<Item = FileName> {
    listing.ours.iter().rev().copied().filter(|name| name.kind == FileKind::Manifest)
}

/// `None` if the folder holds nothing, or only what a cut-off creation left.
fn find_catalog(folder: &Arc<Folder>, listing: &Listing) -> Result<Option<Catalog>> {
    for name in manifests(listing) {
        if let Some(catalog) = manifest::read(folder, name)? {
            return Ok(Some(catalog));
        }
    }
    for &name in &listing.ours {
        let limit = FILE_HEADER_BYTES as u64 + 1;
        let is_left_over = match name.kind {
            FileKind::Manifest => name.number == 1,
            FileKind::Log => folder.read(name, limit)?.len() <= FILE_HEADER_BYTES,
            FileKind::Table | FileKind::Index => false,
        };
        if !is_left_over {
            return Err(match manifests(listing).next() {
                Some(manifest) => folder.damaged(manifest, 0, "bad checksum"),
                None => folder.damaged(name, 0, "the manifest of its store is missing"),
            });
        }
    }
    match listing.others.first() {
        Some(other) => Err(no_store(folder, format!("it holds other files, such as {other:?}"))),
        None => Ok(None),
    }
}

/// Better now than at the first flush.
fn check_codecs(folder: &Folder, catalog: &Catalog) -> Result<()> {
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
fn read_logs(folder: &Folder, catalog: &Catalog) -> Result<Vec<LogContents>> {
    let [mut earlier, later] = catalog.logs;
    let later = LogContents::read(folder, catalog.store_id, later)?;
    earlier.synced_bytes = earlier.synced_bytes.max(later.sealed_bytes.unwrap_or(0));
    Ok(vec![LogContents::read(folder, catalog.store_id, earlier)?, later])
}

fn replay(folder: &Folder, catalog: &Catalog, logs: &[LogContents]) -> Result<Version> {
    let version = Version::new(Arc::new(catalog.clone()), 0, |_| Default::default());
    let mut sequence = 0;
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
    Ok(version)
}

fn discard_unused(folder: &Folder, listing: &Listing, catalog: &Catalog) {
    let needed = catalog.names();
    let is_unused = |name: &&FileName| name.kind != FileKind::Manifest && !needed.contains(*name);
    listing.ours.iter().filter(is_unused).for_each(|&name| folder.discard(name));
}
