//! The objects of a place in a bucket: their names, and requests whose errors name them.

use std::io::{self, ErrorKind};
use std::time::SystemTime;

use remix_store::{Listed, Objects, Store};

use crate::backup::blob::Blob;
use crate::{Error, Result};

const BLOBS: &str = "files";

/// Takes the place of the record of a backup that has been given up. Every record is longer.
const TOMBSTONE: &[u8] = b"REMIXEND";

/// The subfolders whose objects are named by a number.
#[derive(Clone, Copy)]
pub(super) enum Series {
    /// A backup's record, or its tombstone.
    Records,
    /// The notice of a backup in progress.
    Running,
    /// The notice of blobs that may be deleted at any moment.
    Pruning,
    /// No backup with a lower id counts.
    Floor,
}

impl Series {
    fn subfolder(self) -> &'static str {
        match self {
            Self::Records => "backups",
            Self::Running => "running",
            Self::Pruning => "pruning",
            Self::Floor => "floor",
        }
    }

    pub(super) fn name(self, number: u64) -> String {
        format!("{}/{number:020}.remix", self.subfolder())
    }
}

pub(super) fn blob_name(blob: Blob) -> String {
    format!("{BLOBS}/{blob}.remix")
}

/// An object in a listing: a number of a series, or a blob.
#[derive(Clone, Copy)]
pub(super) struct Entry<T> {
    pub(super) key: T,
    pub(super) bytes: u64,
    /// By the server's clock.
    pub(super) created: SystemTime,
}

impl Entry<u64> {
    pub(super) fn is_tombstone(&self) -> bool {
        self.bytes == TOMBSTONE.len() as u64
    }
}

pub(super) struct Client {
    pub(super) store: Box<dyn Store>,
}

impl Client {
    fn objects(&self) -> io::Result<&dyn Objects> {
        self.store.objects().ok_or_else(|| ErrorKind::Unsupported.into())
    }

    /// Returns `false` if the name holds other bytes.
    pub(super) fn create(&self, name: &str, bytes: Vec<u8>) -> Result<bool> {
        match self.objects().and_then(|it| it.put(name, bytes)) {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            Err(error) => Err(Error::io("upload", self.store.describe(name), error)),
        }
    }

    /// As [`create`](Self::create), for a name that no one else can have.
    pub(super) fn put(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let taken =
            || Error::io("upload", self.store.describe(name), ErrorKind::AlreadyExists.into());
        self.create(name, bytes)?.then_some(()).ok_or_else(taken)
    }

    /// Ends backup `id`: from now on it has its record, or never will.
    pub(super) fn end(&self, id: u64) -> Result<()> {
        self.create(&Series::Records.name(id), TOMBSTONE.into())?;
        self.delete([Series::Running.name(id)])
    }

    /// `None` if there is no such object.
    pub(super) fn get(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let found = self.objects().and_then(|it| it.get_all(&[name.into()]));
        Ok(found.map_err(|it| Error::io("read", self.store.describe(name), it))?.pop().flatten())
    }

    pub(super) fn delete(&self, names: impl IntoIterator<Item = String>) -> Result<()> {
        let deleted = self.objects().and_then(|it| it.delete_all(&Vec::from_iter(names)));
        deleted.map_err(|error| Error::io("delete files of", self.store.describe(""), error))
    }

    /// In order of number.
    pub(super) fn list(&self, series: Series) -> Result<Vec<Entry<u64>>> {
        let parse = |stem: &str| stem.parse().ok().filter(|number| format!("{number:020}") == stem);
        self.list_subfolder(series.subfolder(), parse)
    }

    pub(super) fn list_blobs(&self) -> Result<Vec<Entry<Blob>>> {
        self.list_subfolder(BLOBS, Blob::parse)
    }

    /// The least id that counts.
    pub(super) fn floor(&self) -> Result<u64> {
        Ok(self.list(Series::Floor)?.last().map_or(0, |floor| floor.key))
    }

    /// The ids of the whole backups, in order.
    pub(super) fn ids(&self) -> Result<Vec<u64>> {
        let (records, floor) = (self.list(Series::Records)?, self.floor()?);
        let whole = records.iter().filter(|it| it.key >= floor && !it.is_tombstone());
        Ok(whole.map(|record| record.key).collect())
    }

    /// Leaves out the names that `parse` does not take.
    fn list_subfolder<T: Ord + Copy>(
        &self,
        subfolder: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Vec<Entry<T>>> {
        // Each of our names sorts after "0".
        let listed = self.objects().and_then(|it| it.list_after(subfolder, "0", usize::MAX));
        let listed = listed.map_err(|error| Error::io("list", self.store.describe(""), error))?;
        let entry = |Listed { name, bytes, created, .. }| {
            let key = parse(name.strip_suffix(".remix")?.split_once('/')?.1)?;
            Some(Entry { key, bytes, created })
        };
        let mut entries = Vec::from_iter(listed.into_iter().filter_map(entry));
        entries.sort_unstable_by_key(|entry| entry.key);
        Ok(entries)
    }
}
