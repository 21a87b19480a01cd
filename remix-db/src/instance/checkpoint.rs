//! Copying a live store into a new one.
//!
//! The copy is of one version: its tables are linked or copied, and its memtables become the new
//! store's log. So it is one moment of the store, whatever is written or committed meanwhile.

use std::hash::Hash;
use std::sync::Arc;

use remix_store::Store;
use xxhash_rust::xxh3::Xxh3;

use super::handle::Role;
use super::{Handle, Image};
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
    let _lock = target.lock_for_checkpoint("a checkpoint")?;
    if let Role::Primary(primary) = &handle.role {
        // Tables can be linked, and need no replay. On a full disk the log can stand in for them.
        match primary.flusher.flush() {
            Err(error) if error.is_out_of_space() && health.check_writable().is_ok() => {
                primary.writes.persist(Durability::Sync)?;
            }
            flushed => flushed?,
        }
    }
    let image = Image::take(handle)?;
    target.folder().skip_numbers_below(handle.folder.next_number());
    let (digest, threads) = (digest(handle, &image)?, handle.options.background_threads);
    target.write_checkpoint(
        image.catalog().clone(),
        &|add| batches(&image, add),
        digest,
        threads,
    )?;
    tracing::info!(target = target.folder().path(), "made a checkpoint");
    Ok(())
}

/// Gives `add` batches whose replay makes what the memtables hold.
fn batches(image: &Image, add: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut batch = Vec::new();
    image.visit_unflushed(|operation| {
        operation.encode(&mut batch);
        if batch.len() < BATCH_BYTES { Ok(()) } else { add(&batch).map(|()| batch.clear()) }
    })?;
    if batch.is_empty() { Ok(()) } else { add(&batch) }
}

/// Tells this state of the store from its others, and from other stores. It names a file, and takes
/// in no random id, so that the same calls on a simulated disk take the same steps.
fn digest(handle: &Handle, image: &Image) -> Result<u64> {
    let mut hasher = Xxh3::new();
    handle.folder.path().hash(&mut hasher);
    for keyspace in &image.catalog().keyspaces {
        (keyspace.id, &keyspace.name, format!("{:?}", keyspace.options)).hash(&mut hasher);
        keyspace.levels.files().for_each(|file| (file.name, file.bytes).hash(&mut hasher));
    }
    batches(image, &mut |batch| {
        hasher.update(batch);
        Ok(())
    })?;
    Ok(hasher.digest())
}
