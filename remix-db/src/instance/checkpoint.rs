//! Copying a live store into a new one.
//!
//! The copy is of one version: its tables are linked or copied, and its memtables become the new
//! store's log. So it is one moment of the store, whatever is written or committed meanwhile.

use std::sync::Arc;

use remix_store::Store;

use super::Handle;
use super::handle::Role;
use crate::catalog::Catalog;
use crate::memtable::{MemtableCursor, Sequence};
use crate::operation::{Change, Operation};
use crate::random::random_id;
use crate::version::Version;
use crate::{Durability, Error, Result, storage};

const BATCH_BYTES: usize = 64 << 10;

pub(crate) fn checkpoint(handle: &Handle, store: impl Store) -> Result<()> {
    handle.check_open()?;
    let health = &handle.scheduler.health;
    match &handle.role {
        Role::Primary(_) => health.check_writable()?,
        Role::Secondary(secondary) if secondary.has_grace_period => {}
        // The writer may delete a file at any moment.
        Role::Secondary(_) => return Err(Error::ReadOnly),
    }
    let target = storage::open(store, &handle.options.clone().cache_bytes(0), Arc::default());
    let _lock = target.lock_empty("a checkpoint")?;
    if let Role::Primary(primary) = &handle.role {
        // Tables can be linked, and need no replay. On a full disk the log can stand in for them.
        match primary.flusher.flush() {
            Err(error) if error.is_out_of_space() && health.check_writable().is_ok() => {
                primary.writes.persist(Durability::Sync)?;
            }
            flushed => flushed?,
        }
    }
    // While the version is held, a writer deletes none of its files.
    let version = handle.versions.current.load_full();
    handle.check_open()?;
    let at = version.visible();
    // A new id keeps the two stores' later files apart.
    let catalog = Catalog { store_id: random_id(), ..Catalog::clone(&version.catalog) };
    target.folder().skip_numbers_below(handle.folder.next_number());
    let threads = handle.options.background_threads;
    target.write_checkpoint(catalog, &|add| encode_memtables(&version, at, add), threads)?;
    tracing::info!(target = target.folder().path(), "made a checkpoint");
    Ok(())
}

/// Gives `add` batches whose replay makes what the memtables hold as of `at`.
fn encode_memtables(
    version: &Version,
    at: Sequence,
    add: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut batch = Vec::new();
    for (keyspace, layers) in version.keyspaces() {
        let mut push = |change: Change<'_>| {
            Operation { keyspace: keyspace.id, change }.encode(&mut batch);
            if batch.len() < BATCH_BYTES { Ok(()) } else { add(&batch).map(|()| batch.clear()) }
        };
        for memtable in layers.frozen.iter().chain([&layers.active]) {
            // A cursor shows the entries with their memtable's range deletes applied, so those go first.
            for deleted in memtable.deleted_ranges(at).iter().flat_map(|it| it.iter_from(&[])) {
                push(Change::DeleteRange(deleted.start, deleted.end))?;
            }
            let mut cursor = MemtableCursor::new(memtable, at);
            cursor.seek(&[]);
            while let Some((key, _)) = cursor.entry() {
                Change::making(key, cursor.versions()).try_for_each(&mut push)?;
                cursor.next();
            }
        }
    }
    if batch.is_empty() { Ok(()) } else { add(&batch) }
}
