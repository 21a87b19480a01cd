//! Folders and buckets behind one type, and all that a store holds.

use std::collections::BTreeMap;
use std::fs;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use remix_db::{Backups, Db, Options, Result, SimDisk};
use tempfile::TempDir;

use crate::faulty::{Fault, Kind, Server};
pub(super) use crate::support::ingest;
use crate::support::{by_hand, reader};

/// The value and the expiry of each key of each keyspace.
pub(super) type Pairs = BTreeMap<(String, Vec<u8>), (Vec<u8>, Option<SystemTime>)>;

pub(super) fn pairs(db: &Db) -> Result<Pairs> {
    let mut pairs = Pairs::new();
    for name in db.keyspace_names() {
        let keyspace = db.existing_keyspace(&name).unwrap();
        for pair in keyspace.range(..) {
            let (key, value) = pair?;
            pairs.insert((name.clone(), key.to_vec()), (value.to_vec(), keyspace.expiry(&key)?));
        }
    }
    Ok(pairs)
}

/// What a backup holds, as a reader with no operators and the system's clock finds it.
pub(super) fn restored(backups: &Backups, id: u64) -> Result<Pairs> {
    let disk = SimDisk::new();
    backups.restore_to_store(id, disk.clone())?;
    pairs(&reader().open_store(disk)?)
}

pub(super) fn ids(backups: &Backups) -> Result<Vec<u64>> {
    Ok(backups.list()?.iter().map(|backup| backup.id).collect())
}

/// A store with a table, an index, and a write that is in neither.
pub(super) fn small_store(value: &str) -> Result<Db> {
    let db = by_hand().open_store(SimDisk::new())?;
    ingest(&db, &db, 0..20, value.as_bytes())?;
    db.put("unflushed", value).map(|()| db)
}

pub(super) fn copy_of(server: &Server) -> Arc<Server> {
    let copy = Arc::<Server>::default();
    server.paths().iter().for_each(|path| copy.overwrite(path, server.read(path)));
    copy
}

/// Backups whose first upload to a path with `part` waits for `meanwhile`.
pub(super) fn pausing_at(
    server: &Arc<Server>,
    part: &'static str,
    meanwhile: impl FnOnce() -> Result<()> + Send + 'static,
) -> Result<Backups> {
    let meanwhile = Mutex::new(Some(meanwhile));
    Backups::open_store(server.bucket_with(move |kind, path| {
        let due = meanwhile.lock().unwrap().take_if(|_| kind == Kind::Put && path.contains(part));
        due.map_or(Ok(()), |work| work()).unwrap();
        Fault::Pass
    }))
}

/// Where a store or some backups lie.
pub(super) enum Site {
    Folder(TempDir),
    Bucket(Arc<Server>),
}

impl Site {
    pub(super) fn folder() -> Self {
        Self::Folder(tempfile::tempdir().unwrap())
    }

    pub(super) fn bucket() -> Self {
        Self::Bucket(Arc::default())
    }

    pub(super) const KINDS: [fn() -> Self; 2] = [Self::folder, Self::bucket];

    /// A new source and a new place, of each two kinds.
    pub(super) fn pairings() -> impl Iterator<Item = (Self, Self)> {
        Self::KINDS.into_iter().flat_map(|source| Self::KINDS.map(|place| (source(), place())))
    }

    pub(super) fn open(&self, options: &Options) -> Result<Db> {
        match self {
            Self::Folder(folder) => options.open(folder),
            Self::Bucket(server) => options.open_store(server.bucket()),
        }
    }

    pub(super) fn backups(&self) -> Result<Backups> {
        match self {
            Self::Folder(folder) => Backups::open(folder),
            Self::Bucket(server) => Backups::open_store(server.bucket()),
        }
    }

    pub(super) fn restore(&self, backups: &Backups, id: u64) -> Result<()> {
        match self {
            Self::Folder(folder) => backups.restore(id, folder),
            Self::Bucket(server) => backups.restore_to_store(id, server.bucket()),
        }
    }

    pub(super) fn problems(&self) -> Result<Vec<String>> {
        let found = match self {
            Self::Folder(folder) => by_hand().verify(folder),
            Self::Bucket(server) => by_hand().verify_store(server.bucket()),
        };
        Ok(found?.problems.iter().map(ToString::to_string).collect())
    }

    /// In order, with any subfolder.
    pub(super) fn names(&self) -> Vec<String> {
        let mut names: Vec<String> = match self {
            Self::Folder(folder) => remix_tests::file_names(folder.path()),
            Self::Bucket(server) => {
                server.paths().iter().map(|it| it["db/".len()..].into()).collect()
            }
        };
        names.sort();
        names
    }

    /// The files that have bytes, and whose last part starts with `prefix`.
    pub(super) fn named(&self, prefix: &str) -> Vec<String> {
        let mut names = self.names();
        names.retain(|it| {
            it.rsplit('/').next().unwrap().starts_with(prefix) && it.ends_with(".remix")
        });
        names
    }

    /// The size of the copies of tables, indexes, value files and unflushed writes.
    pub(super) fn blob_bytes(&self) -> u64 {
        let names = ["table", "index", "values", "log"].into_iter().flat_map(|it| self.named(it));
        names.map(|name| self.read(&name).len() as u64).sum()
    }

    pub(super) fn read(&self, name: &str) -> Vec<u8> {
        match self {
            Self::Folder(folder) => fs::read(folder.path().join(name)).unwrap(),
            Self::Bucket(server) => server.read(&format!("db/{name}")),
        }
    }

    pub(super) fn write(&self, name: &str, bytes: Vec<u8>) {
        match self {
            Self::Folder(folder) => fs::write(folder.path().join(name), bytes).unwrap(),
            Self::Bucket(server) => server.overwrite(&format!("db/{name}"), bytes),
        }
    }

    pub(super) fn remove(&self, name: &str) {
        match self {
            Self::Folder(folder) => fs::remove_file(folder.path().join(name)).unwrap(),
            Self::Bucket(server) => server.remove(&format!("db/{name}")),
        }
    }

    /// Flips one bit. A second call puts it back.
    pub(super) fn flip(&self, name: &str, offset: usize) {
        let mut bytes = self.read(name);
        bytes[offset] ^= 4;
        self.write(name, bytes);
    }
}
