//! Where backups are kept: the protocols for a folder and for a bucket.
//!
//! [`open`] chooses one. A folder has a lock, and needs evidence that each file is whole. A bucket
//! has whole objects, and needs notices in the place of a lock.

mod bucket;
mod folder;

use std::io::Read;
use std::sync::Arc;

use remix_store::Store;

use super::blob::Blob;
use super::body::{Body, CheckedStream};
use super::record::Record;
use crate::files::{FileName, Listing};
use crate::{Error, Result};

/// What [`Backups::keep_last`](crate::Backups::keep_last) has deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pruned {
    /// How many backups.
    pub backups: u64,
    /// The size of the files that no other backup needs.
    pub bytes: u64,
}

/// A file of a place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Name {
    Record(u64),
    Blob(Blob),
}

pub(super) trait Place: Send + Sync {
    fn store(&self) -> &dyn Store;

    fn path_of(&self, name: Name) -> String;

    /// Fails if the place is a store, or has other files and none of a backup.
    fn check(&self) -> Result<()>;

    /// The ids of the whole backups, in order.
    fn ids(&self) -> Result<Vec<u64>>;

    /// The blobs that were written whole.
    fn blobs(&self) -> Result<Vec<Blob>>;

    /// Whether a blob that has been listed has its size.
    fn is_whole(&self, blob: Blob) -> Result<bool>;

    fn stream(&self, name: Name) -> Result<Box<dyn Read + Send>>;

    /// Begins a backup, which may reuse blobs whose content has one of these `ids`. Returns it with
    /// the blobs that pruning will spare for it.
    fn begin(&self, ids: &[u64]) -> Result<(Box<dyn Draft + '_>, Vec<Blob>)>;

    /// Deletes all but the newest `count` backups, which is at least one, and the unused blobs.
    fn keep_last(&self, count: usize) -> Result<Pruned>;

    fn path(&self) -> String {
        self.store().describe("")
    }

    fn has_round_trips(&self) -> bool {
        self.store().objects().is_some()
    }

    /// `None` if the backup has been pruned.
    fn record(&self, id: u64) -> Result<Option<Record>> {
        let (path, mut bytes) = (self.path_of(Name::Record(id)), Vec::new());
        let mut stream = match self.stream(Name::Record(id)) {
            Err(error) if error.is_not_found() => return Ok(None),
            stream => stream?,
        };
        stream.read_to_end(&mut bytes).map_err(|error| Error::io("read", path.clone(), error))?;
        Record::decode(path, id, &bytes).map(Some)
    }

    fn read_blob(&self, blob: Blob) -> Result<CheckedStream> {
        let name = Name::Blob(blob);
        Ok(CheckedStream::new(self.stream(name)?, self.path_of(name), blob.content))
    }
}

/// A backup that is being written. Its drop gives it up, and leaves its blobs for the next.
pub(super) trait Draft: Sync {
    fn id(&self) -> u64;

    /// The [writer](Blob::writer) of its blobs.
    fn writer(&self) -> u64;

    fn put(&self, blob: Blob, body: Body<'_>) -> Result<()>;

    /// Makes it a whole backup, durably.
    fn commit(self: Box<Self>, record: Vec<u8>) -> Result<()>;
}

/// Chooses the protocol for `store`. It does no I/O.
pub(super) fn open(store: impl Store) -> Arc<dyn Place> {
    match store.objects() {
        Some(_) => Arc::new(bucket::BucketPlace::new(store)),
        None => Arc::new(folder::FolderPlace::new(store)),
    }
}

/// Judges a place by the `names` at its top, and by whether it `has_ours`.
fn check_names(store: &dyn Store, names: Vec<String>, has_ours: bool) -> Result<()> {
    // A store in a bucket may have no file outside its subfolders.
    let has_manifests = store.objects().is_some() && names.iter().any(|name| name == "manifest");
    let listing = Listing::of(names, FileName::parse, &["lost+found"]);
    let found = match listing.others.first() {
        _ if has_manifests || !listing.ours.is_empty() => "a store".into(),
        Some(other) if !has_ours => format!("other files, such as {other:?}"),
        _ => return Ok(()),
    };
    let reason = format!("{} holds {found}; backups need a place of their own", store.describe(""));
    Err(Error::InvalidArgument { reason })
}

/// The id after `last`. Only a stray name can take the ids to their end.
fn next_id(place: &dyn Place, last: Option<u64>) -> Result<u64> {
    let run_out = || {
        let path = place.path_of(Name::Record(u64::MAX));
        super::envelope::damaged(path, "the ids for backups have run out")
    };
    last.unwrap_or(0).checked_add(1).ok_or_else(run_out)
}
