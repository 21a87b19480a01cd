//! What a backend adds to [`Store`](crate::Store) if it is an object store.

use std::io;
use std::ops::Sub;
use std::time::SystemTime;

use crate::{Cache, File};

/// Whole objects, whose one primitive is create-if-absent.
///
/// A name here is a file's name, or a subfolder's and a file's with a `/` between them. Every call
/// has retried what can be retried by the time that it fails. A failure to reach the store is never
/// [`NotFound`](io::ErrorKind::NotFound) or [`AlreadyExists`](io::ErrorKind::AlreadyExists).
pub trait Objects: Send + Sync {
    /// Creates an object, atomically and durably, and never replaces one.
    ///
    /// A retry can collide with its own first try. So this succeeds if the name holds these very
    /// bytes, and fails with [`AlreadyExists`](io::ErrorKind::AlreadyExists) only if it holds
    /// others. After any other failure the object may exist, or may yet appear.
    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()>;

    /// Reads whole objects, several at a time. `None` stands for one that does not exist.
    fn get_all(&self, names: &[String]) -> io::Result<Vec<Option<Vec<u8>>>>;

    /// The objects of a subfolder whose names in it sort after `after`, in any order. It has all
    /// that were there throughout the call, or else any `limit` of them.
    fn list_after(&self, subfolder: &str, after: &str, limit: usize) -> io::Result<Vec<Listed>>;

    /// One [`get_all`](Self::get_all), and a [`list_after`](Self::list_after) for each subfolder,
    /// name and limit in `listings`. Their order does not matter, so a backend should send them
    /// side by side. The default sends one after another.
    #[expect(clippy::type_complexity, reason = "it is the pair of those calls' results")]
    fn get_and_list(
        &self,
        names: &[String],
        listings: &[(&str, &str, usize)],
    ) -> io::Result<(Vec<Option<Vec<u8>>>, Vec<Vec<Listed>>)> {
        let list = |&(subfolder, after, limit)| self.list_after(subfolder, after, limit);
        let listed = listings.iter().map(list).collect::<io::Result<_>>()?;
        Ok((self.get_all(names)?, listed))
    }

    /// Deletes those of the objects that exist. After a failure, any of them may be left.
    fn delete_all(&self, names: &[String]) -> io::Result<()>;

    /// Opens an object that is known to have `len` bytes, and waits for no request.
    ///
    /// The bytes from `index_start` on will be needed by nearly every read. The backend may hold
    /// them for as long as the file is open.
    fn open_known(&self, name: &str, len: u64, index_start: u64, cache: &Cache)
    -> io::Result<File>;

    /// Tells it the id of the store that lies here. No other object of that store will ever have the
    /// name of one that it opens or creates from now on, so a backend may keep lasting copies.
    fn identify(&self, _store_id: u64) {}

    /// The requests that this store and its clones have sent so far.
    fn requests(&self) -> Requests;
}

/// An object in a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listed {
    /// Its name, with its subfolder.
    pub name: String,
    /// Its size.
    pub bytes: u64,
    /// When it was created, by the server's clock.
    pub created: SystemTime,
}

impl Listed {
    /// An entry with these fields.
    pub fn new(name: String, bytes: u64, created: SystemTime) -> Self {
        Self { name, bytes, created }
    }
}

/// The requests to an object store, by kind. Each retry counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Requests {
    /// Reads of an object, of a range of it, or of its size.
    pub get: Traffic,
    /// Uploads.
    pub put: Traffic,
    /// Listings: one for each thousand names, as S3 has it.
    pub list: Traffic,
    /// Deletions: one for each thousand names, as S3 has it.
    pub delete: Traffic,
}

/// The requests of one kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// How many were sent.
    pub count: u64,
    /// The bytes of objects that they carried.
    pub bytes: u64,
}

impl Requests {
    /// How many were sent, of all kinds.
    pub fn total(&self) -> u64 {
        self.get.count + self.put.count + self.list.count + self.delete.count
    }
}

/// What has been sent between two readings.
impl Sub for Requests {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        let since = |now: Traffic, then: Traffic| Traffic {
            count: now.count.saturating_sub(then.count),
            bytes: now.bytes.saturating_sub(then.bytes),
        };
        Self {
            get: since(self.get, earlier.get),
            put: since(self.put, earlier.put),
            list: since(self.list, earlier.list),
            delete: since(self.delete, earlier.delete),
        }
    }
}
