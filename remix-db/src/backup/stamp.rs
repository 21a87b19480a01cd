//! Knowing a file again without reading it.
//!
//! A blob is known by its checksum, which takes a read of the whole file. So a backup also records
//! a *stamp* of each file, and the next one takes a file with that stamp for the same. An id is not
//! enough for that: two copies of a store's folder go on to give their new files the same ids.

use std::time::UNIX_EPOCH;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::catalog::Catalog;
use crate::files::{Contents, Folder, StoredFile};

/// The stamp of a file that must be read every time.
pub(super) const NONE: u64 = 0;

/// Tells a store from those at other paths, and from others that have been at its own.
pub(super) fn of_store(folder: &Folder, catalog: &Catalog) -> u64 {
    xxh3_64_with_seed(folder.path().as_bytes(), catalog.store_id)
}

/// `store` is the [stamp of its store](of_store).
pub(super) fn of_file(store: u64, file: &StoredFile, contents: &Contents) -> u64 {
    let written = match file.folder.access().has_round_trips() {
        // No name is used twice: each writer of a bucket starts its file numbers at random.
        true => Some(0),
        false => modified(file),
    };
    written.map_or(NONE, |at| hash([store, file.name.number, id_of(contents), file.bytes, at]))
}

/// See [`Content::id`](super::blob::Content::id).
pub(super) fn id_of(contents: &Contents) -> u64 {
    match contents {
        Contents::Table { id } | Contents::Values { id } => *id,
        Contents::Index { table_ids } => hash(table_ids.iter().copied()),
    }
}

fn modified(file: &StoredFile) -> Option<u64> {
    let path = file.folder.store().local_path(&file.name.to_string())?;
    let time = path.metadata().and_then(|metadata| metadata.modified()).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_nanos() as u64)
}

fn hash(numbers: impl IntoIterator<Item = u64>) -> u64 {
    xxh3_64(&Vec::from_iter(numbers.into_iter().flat_map(u64::to_le_bytes)))
}
