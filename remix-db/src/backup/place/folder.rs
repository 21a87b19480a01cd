//! Backups in a folder.
//!
//! Whoever adds or prunes holds the lock. A file counts only if it has a *marker*, an empty file that
//! is made once it has been synced: one that can be read whole may yet be lost in a power cut.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Read};

use hashbrown::HashSet;
use remix_store::{Access, Cache, Lock, Store};

use super::{Draft, Name, Place, Pruned, check_names, next_id};
use crate::backup::blob::Blob;
use crate::backup::body::{Body, read_in_pieces};
use crate::files::check_copy;
use crate::random::random_id;
use crate::{Error, Result};

const DATA: &str = "remix";
const MARKER: &str = "done";

pub(super) struct FolderPlace {
    store: Box<dyn Store>,
}

/// What the folder holds.
#[derive(Default)]
struct Found {
    files: BTreeSet<Name>,
    markers: BTreeSet<Name>,
    others: Vec<String>,
}

impl Found {
    fn whole(&self) -> impl Iterator<Item = Name> {
        self.files.intersection(&self.markers).copied()
    }

    fn all(&self) -> impl Iterator<Item = Name> {
        self.files.union(&self.markers).copied()
    }

    fn ids(&self) -> Vec<u64> {
        self.whole().filter_map(as_id).collect()
    }

    fn blobs(&self) -> Vec<Blob> {
        self.whole().filter_map(as_blob).collect()
    }
}

fn as_id(name: Name) -> Option<u64> {
    if let Name::Record(id) = name { Some(id) } else { None }
}

fn as_blob(name: Name) -> Option<Blob> {
    if let Name::Blob(blob) = name { Some(blob) } else { None }
}

fn spell(name: Name, extension: &str) -> String {
    match name {
        Name::Record(id) => format!("backup-{id:06}.{extension}"),
        Name::Blob(blob) => format!("{blob}.{extension}"),
    }
}

/// A name, and its extension.
fn parse(spelt: &str) -> Option<(Name, &str)> {
    let (stem, extension) = spelt.rsplit_once('.')?;
    let name = match stem.strip_prefix("backup-") {
        Some(digits) => Name::Record(digits.parse().ok()?),
        None => Name::Blob(Blob::parse(stem)?),
    };
    (spell(name, extension) == spelt).then_some((name, extension))
}

impl FolderPlace {
    pub(super) fn new(store: impl Store) -> Self {
        Self { store: Box::new(store) }
    }

    /// A folder that is absent is taken for empty.
    fn list(&self) -> Result<Found> {
        let names = match self.store.list() {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            listed => listed.map_err(|error| Error::io("list", self.path(), error))?,
        };
        let mut found = Found::default();
        for spelt in names {
            match parse(&spelt) {
                Some((name, DATA)) => drop(found.files.insert(name)),
                Some((name, MARKER)) => drop(found.markers.insert(name)),
                _ => found.others.push(spelt),
            }
        }
        Ok(found)
    }

    fn lock(&self) -> Result<Lock> {
        self.store.lock().map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => Error::Locked { path: self.path() },
            _ => Error::io("open", self.path(), error),
        })
    }

    /// `None` if the file is absent.
    fn size_of(&self, name: Name) -> Result<Option<u64>> {
        match self.store.open(&spell(name, DATA), Access::Pread, &Cache::new(0)) {
            Ok(file) => Ok(Some(file.len())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::io("open", self.path_of(name), error)),
        }
    }

    /// Creates a file, has `fill` append its bytes, and syncs it.
    fn write(
        &self,
        name: Name,
        fill: impl FnOnce(&dyn Fn(&[u8]) -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        let failed = |action, error| Error::io(action, self.path_of(name), error);
        let file = self.store.create(&spell(name, DATA)).map_err(|it| failed("create", it))?;
        fill(&|bytes| file.append(bytes).map_err(|error| failed("write", error)))?;
        file.sync().map_err(|error| failed("sync", error))
    }

    fn write_blob(&self, blob: Blob, body: Body<'_>) -> Result<()> {
        let name = Name::Blob(blob);
        match body {
            Body::Checked(bytes) => self.write(name, |append| append(&bytes)),
            Body::Streamed(file, contents) => {
                self.write(name, |append| match read_in_pieces(file, append)? {
                    checksum if checksum == blob.content.checksum => Ok(()),
                    _ => Err(file.folder.damaged(file.name, 0, "it changed while it was copied")),
                })?;
                check_copy(file, contents, &*self.store, &spell(name, DATA))
            }
        }
    }

    fn mark(&self, name: Name) -> Result<()> {
        let marker = spell(name, MARKER);
        let created = self.store.create(&marker).map(drop);
        created.map_err(|error| Error::io("create", self.store.describe(&marker), error))
    }

    /// Deletes a file and its marker, either of which may be absent.
    fn delete(&self, name: Name) -> Result<()> {
        [MARKER, DATA].map(|extension| spell(name, extension)).iter().try_for_each(|spelt| {
            match self.store.delete(spelt) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    Err(Error::io("delete", self.store.describe(spelt), error))
                }
                _ => Ok(()),
            }
        })
    }

    fn sync(&self) -> Result<()> {
        self.store.sync_folder().map_err(|error| Error::io("sync", self.path(), error))
    }
}

impl Place for FolderPlace {
    fn store(&self) -> &dyn Store {
        &*self.store
    }

    fn path_of(&self, name: Name) -> String {
        self.store.describe(&spell(name, DATA))
    }

    fn check(&self) -> Result<()> {
        let found = self.list()?;
        let has_ours = found.all().next().is_some();
        check_names(&*self.store, found.others, has_ours)
    }

    fn ids(&self) -> Result<Vec<u64>> {
        Ok(self.list()?.ids())
    }

    fn blobs(&self) -> Result<Vec<Blob>> {
        Ok(self.list()?.blobs())
    }

    fn is_whole(&self, blob: Blob) -> Result<bool> {
        Ok(self.size_of(Name::Blob(blob))? == Some(blob.content.bytes))
    }

    fn stream(&self, name: Name) -> Result<Box<dyn Read + Send>> {
        let stream = self.store.stream(&spell(name, DATA));
        stream.map_err(|error| Error::io("read", self.path_of(name), error))
    }

    fn begin(&self, _ids: &[u64]) -> Result<(Box<dyn Draft + '_>, Vec<Blob>)> {
        let _lock = self.lock()?;
        let found = self.list()?;
        let id = next_id(self, found.all().filter_map(as_id).max())?;
        // What was being written when a run was cut off is of no use, and may be large.
        let torn = found.files.difference(&found.markers).filter(|it| as_blob(**it).is_some());
        torn.copied().try_for_each(|name| self.delete(name))?;
        Ok((Box::new(FolderDraft { place: self, id, writer: random_id(), _lock }), found.blobs()))
    }

    fn keep_last(&self, count: usize) -> Result<Pruned> {
        // Taking the lock would create the folder.
        if self.list()?.all().next().is_none() {
            return Ok(Pruned::default());
        }
        let _lock = self.lock()?;
        let found = self.list()?;
        let ids = found.ids();
        let (dropped, kept) = ids.split_at(ids.len().saturating_sub(count));
        let mut needed = HashSet::<Name>::from_iter(kept.iter().copied().map(Name::Record));
        for &id in kept {
            needed.extend(self.record(id)?.iter().flat_map(|it| it.blobs()).map(Name::Blob));
        }
        let unused = found.all().filter(|name| !needed.contains(name));
        let (records, blobs): (Vec<_>, Vec<_>) = unused.partition(|it| as_id(*it).is_some());
        // A run that was cut off may have left the newest backup's marker unsynced.
        self.sync()?;
        records.into_iter().try_for_each(|name| self.delete(name))?;
        // A power cut must not bring back a record without its blobs.
        self.sync()?;
        let mut bytes = 0;
        for name in blobs {
            bytes += self.size_of(name)?.unwrap_or(0);
            self.delete(name)?;
        }
        Ok(Pruned { backups: dropped.len() as u64, bytes })
    }
}

struct FolderDraft<'a> {
    place: &'a FolderPlace,
    id: u64,
    writer: u64,
    _lock: Lock,
}

impl Draft for FolderDraft<'_> {
    fn id(&self) -> u64 {
        self.id
    }

    fn writer(&self) -> u64 {
        self.writer
    }

    fn put(&self, blob: Blob, body: Body<'_>) -> Result<()> {
        let (place, name) = (self.place, Name::Blob(blob));
        place.write_blob(blob, body).inspect_err(|_| drop(place.delete(name)))?;
        place.mark(name)
    }

    fn commit(self: Box<Self>, record: Vec<u8>) -> Result<()> {
        let (place, name) = (self.place, Name::Record(self.id));
        place.write(name, |append| append(&record))?;
        // The marker must not outlast a power cut that takes the record or a blob.
        place.sync()?;
        place.mark(name)?;
        place.sync()
    }
}
