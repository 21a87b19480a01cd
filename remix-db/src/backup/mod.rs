//! Incremental backups. `docs/backups.md` is their manual, and describes their format.
//!
//! | Module | Subject |
//! |---|---|
//! | `add`, `restore` | those calls |
//! | `inventory`, `stamp`, `chunks` | finding what need not be copied again |
//! | `place` | the protocols for a folder and for a bucket, with pruning |
//! | `record`, `envelope` | what says which blobs make a backup |
//! | `blob`, `body` | the shared copies of files: their names, and their bytes |

mod add;
mod blob;
mod body;
mod chunks;
mod envelope;
mod inventory;
mod place;
mod record;
mod restore;
mod stamp;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use remix_store::Store;
use remix_store_fs::FsStore;

use self::place::Place;
pub use self::place::Pruned;
use crate::{Db, Error, Result};

/// The backups in one folder, or under one prefix of a bucket. They share the files that they have
/// in common, and may be of several stores.
///
/// ```
/// use remix_db::{Backups, Db};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let [store, place, restored] = ["store", "place", "restored"].map(|it| folder.path().join(it));
/// let (db, backups) = (Db::open(store)?, Backups::open(place)?);
/// db.put("pear", "ripe")?;
/// let id = backups.add(&db)?;
/// backups.keep_last(7)?;
///
/// backups.restore(id, &restored)?;
/// assert_eq!(Db::open(restored)?.get("pear")?.unwrap(), "ripe");
/// # Ok::<(), remix_db::Error>(())
/// ```
#[derive(Clone)]
pub struct Backups {
    place: Arc<dyn Place>,
}

/// One whole backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backup {
    /// It is greater than that of every backup that was made before it in its place.
    pub id: u64,
    /// The moment that it holds, by the store's [clock](crate::Options::clock).
    pub time: SystemTime,
    /// The size of its data, which is about what a restore writes.
    pub bytes: u64,
    /// How much of that it copied. It found the rest in the place.
    pub copied_bytes: u64,
}

impl Backups {
    /// The backups in a folder. It may be absent or empty, and the first backup creates it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_store(FsStore::new(path))
    }

    /// As [`open`](Self::open), under `s3://bucket/prefix`. See
    /// [`Options::open_url`](crate::Options::open_url).
    #[cfg(feature = "s3")]
    pub fn open_url(url: &str) -> Result<Self> {
        Self::open_store(crate::api::bucket(url)?)
    }

    /// As [`open`](Self::open), in any backend.
    pub fn open_store(store: impl Store) -> Result<Self> {
        let place = place::open(store);
        place.check().map(|()| Self { place })
    }

    /// Backs up one moment of a store, with all earlier writes, and returns the backup's id. It
    /// copies only what the place lacks, and checks every block of that. Writes can go on meanwhile.
    ///
    /// A read-only store is [refreshed](Db::refresh), and its writer is not disturbed. After a
    /// failure or a crash, the next call reuses what this one has copied.
    ///
    /// A folder takes one backup or pruning at a time, and gives others [`Error::Locked`].
    pub fn add(&self, db: &Db) -> Result<u64> {
        add::add(&*self.place, &db.handle)
    }

    /// The whole backups, the oldest first.
    pub fn list(&self) -> Result<Vec<Backup>> {
        let mut backups = Vec::new();
        for id in self.place.ids()? {
            backups.extend(self.place.record(id)?.map(|record| Backup {
                id,
                time: UNIX_EPOCH + Duration::from_nanos(record.time.0),
                bytes: record.blobs().map(|blob| blob.content.bytes).fold(0, u64::saturating_add),
                copied_bytes: record.copied_bytes,
            }));
        }
        Ok(backups)
    }

    /// Makes an independent store of a backup, in a folder that is new or empty, or that holds a
    /// restore which was cut off. It checks every block, and changes nothing among the backups.
    pub fn restore(&self, id: u64, path: impl AsRef<Path>) -> Result<()> {
        self.restore_to_store(id, FsStore::new(path))
    }

    /// As [`restore`](Self::restore), under an `s3://bucket/prefix`.
    #[cfg(feature = "s3")]
    pub fn restore_to_url(&self, id: u64, url: &str) -> Result<()> {
        self.restore_to_store(id, crate::api::bucket(url)?)
    }

    /// As [`restore`](Self::restore), into any backend.
    pub fn restore_to_store(&self, id: u64, store: impl Store) -> Result<()> {
        restore::restore(&self.place, id, store)
    }

    /// Deletes all but the newest `count` backups, which must be at least one, and every file that
    /// neither those nor a backup in progress need.
    pub fn keep_last(&self, count: usize) -> Result<Pruned> {
        if count == 0 {
            let reason = "at least one backup must be kept; to be rid of all, delete their place";
            return Err(Error::InvalidArgument { reason: reason.into() });
        }
        let pruned = self.place.keep_last(count)?;
        let Pruned { backups, bytes } = pruned;
        tracing::info!(place = self.place.path(), backups, bytes, "pruned backups");
        Ok(pruned)
    }
}

impl fmt::Debug for Backups {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backups").field("path", &self.place.path()).finish()
    }
}
