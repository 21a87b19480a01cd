//! Making a store of a backup. The backup is shown as a store's folder, and checkpointed.

use std::fmt;
use std::io::{self, ErrorKind, Read};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use remix_store::{Access, Cache, File, Lock, NewFile, Store};
use xxhash_rust::xxh3::xxh3_64;

use super::blob::Blob;
use super::envelope::damaged;
use super::inventory::Inventory;
use super::place::{Name, Place};
use super::record::{MANIFEST_NUMBER, Record};
use crate::catalog::Catalog;
use crate::catalog::manifest::{Manifest, Stored};
use crate::files::{FileAccess, FileName, Folder};
use crate::parallel::map_in_parallel;
use crate::{Error, Options, Result, storage};

/// How many batches of unflushed writes are fetched from a bucket at a time.
const BATCHES_AT_ONCE: usize = 16;

pub(super) fn restore(place: &Arc<dyn Place>, id: u64, store: impl Store) -> Result<()> {
    let ids = place.ids()?;
    let record = if ids.contains(&id) { place.record(id)? } else { None };
    let mut record = record.ok_or_else(|| unknown(&**place, id, &ids))?;
    let digest = xxh3_64(&record.encode(id));
    replace_lost_blobs(&**place, &mut record)?;
    let options = Options::new().cache_bytes(0);
    let catalog = catalog(place, id, &record, &options)?;

    let target = storage::open(store, &options, Arc::default());
    let _lock = target.lock_for_checkpoint("a restore")?;
    target.folder().skip_numbers_below(catalog.next_file);
    let batches = |add: &mut dyn FnMut(&[u8]) -> Result<()>| {
        let at_once = if place.has_round_trips() { BATCHES_AT_ONCE } else { 1 };
        record.log.chunks(at_once).try_for_each(|blobs| {
            let read = |blob: &Blob| place.read_blob(*blob)?.into_bytes();
            map_in_parallel(blobs, at_once, read)?.iter().try_for_each(|batch| add(batch))
        })
    };
    target.write_checkpoint(catalog, &batches, digest, options.background_threads)?;
    tracing::info!(id, target = target.folder().path(), "restored a backup");
    Ok(())
}

fn unknown(place: &dyn Place, id: u64, ids: &[u64]) -> Error {
    let known = match ids {
        [] => "it has none at all".into(),
        [only] => format!("it has only backup {only}"),
        [first, .., last] => format!("its oldest is {first}, and its newest {last}"),
    };
    Error::InvalidArgument { reason: format!("{} has no backup {id}; {known}", place.path()) }
}

/// A later backup sends again what it finds torn or missing, and that copy serves this one too.
fn replace_lost_blobs(place: &dyn Place, record: &mut Record) -> Result<()> {
    let listed = place.blobs()?;
    let (inventory, listed) =
        (Inventory::new(place, &listed), HashSet::<&Blob>::from_iter(&listed));
    for blob in record.files.iter_mut().map(|file| &mut file.blob).chain(&mut record.log) {
        if !listed.contains(blob) || !place.is_whole(*blob)? {
            *blob = inventory.find(blob.content)?.unwrap_or(*blob);
        }
    }
    Ok(())
}

/// The backup's catalog, whose files are read from its blobs.
fn catalog(place: &Arc<dyn Place>, id: u64, record: &Record, options: &Options) -> Result<Catalog> {
    let blobs = record.files.iter().map(|file| (file.name(), file.blob)).collect();
    let store = BackupStore { place: Arc::clone(place), id, blobs };
    let access = BlobAccess { has_round_trips: place.has_round_trips() };
    let folder = Folder::new(store, access, options, Arc::default());
    let manifest = Manifest::parse_whole(&folder, MANIFEST_NUMBER, record.manifest.clone())?;
    let no_chain = |names: &[FileName]| Err(folder.damaged(names[0], 0, "it has no snapshot"));
    Ok(Catalog::clone(&Stored::read(&folder, manifest, None, no_chain)?.catalog))
}

struct BlobAccess {
    has_round_trips: bool,
}

impl FileAccess for BlobAccess {
    fn has_round_trips(&self) -> bool {
        self.has_round_trips
    }
}

/// One backup's files, under the names that they had in the store. They can only be streamed, so
/// each is checked, and none is linked.
struct BackupStore {
    place: Arc<dyn Place>,
    id: u64,
    blobs: HashMap<FileName, Blob>,
}

impl BackupStore {
    fn blob(&self, name: &str) -> Option<Blob> {
        self.blobs.get(&FileName::parse(name)?).copied()
    }
}

impl Store for BackupStore {
    /// What has no blob is the record's fault.
    fn describe(&self, name: &str) -> String {
        self.place.path_of(self.blob(name).map_or(Name::Record(self.id), Name::Blob))
    }

    fn stream(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        let problem = || format!("it has no copy of {name}");
        let blob = self.blob(name).ok_or_else(|| damaged(self.describe(name), problem()))?;
        Ok(Box::new(self.place.read_blob(blob)?))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.blobs.keys().map(FileName::to_string).collect())
    }

    fn open(&self, _name: &str, _access: Access, _cache: &Cache) -> io::Result<File> {
        Err(ErrorKind::Unsupported.into())
    }

    fn lock(&self) -> io::Result<Lock> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn create(&self, _name: &str) -> io::Result<Box<dyn NewFile>> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn delete(&self, _name: &str) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync_folder(&self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Debug for BackupStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BackupStore").field(&self.describe("")).finish()
    }
}
