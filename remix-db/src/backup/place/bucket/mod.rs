//! Backups in a bucket, which has no lock. `docs/backups.md` says why the protocol is safe.
//!
//! A backup announces what it may reuse, and then reads what prunings have condemned. A pruning
//! announces what it may delete, and then reads what backups want. So at least one sees the other.

mod notices;
mod objects;
mod prune;

use std::io::{self, Cursor, ErrorKind, Read};

use hashbrown::HashSet;
use remix_store::Store;

use self::objects::{Client, Series, blob_name};
use super::{Draft, Name, Place, Pruned, check_names, next_id};
use crate::backup::blob::Blob;
use crate::backup::body::Body;
use crate::files::read_checked;
use crate::{Error, Result};

/// How often a backup tries for an id while others take it first.
const ATTEMPTS: usize = 100;

pub(super) struct BucketPlace {
    client: Client,
}

fn spell(name: Name) -> String {
    match name {
        Name::Record(id) => Series::Records.name(id),
        Name::Blob(blob) => blob_name(blob),
    }
}

impl BucketPlace {
    pub(super) fn new(store: impl Store) -> Self {
        Self { client: Client { store: Box::new(store) } }
    }

    fn last(&self, series: Series) -> Result<Option<u64>> {
        Ok(self.client.list(series)?.last().map(|entry| entry.key))
    }

    /// The highest id that has been taken. A notice goes only once its record or tombstone is there.
    fn last_id(&self) -> Result<Option<u64>> {
        Ok(self.last(Series::Running)?.max(self.last(Series::Records)?))
    }

    /// The highest id that any blob names, which counts if its record has been deleted by hand.
    fn last_writer(&self) -> Result<Option<u64>> {
        Ok(self.client.list_blobs()?.iter().map(|blob| blob.key.writer).max())
    }

    /// Takes an id that no backup has had, by announcing that it may reuse content with these `ids`.
    fn announce(&self, ids: &[u64]) -> Result<BucketDraft<'_>> {
        let least = self.last_writer()?.max(self.last(Series::Floor)?);
        for _ in 0..ATTEMPTS {
            let id = next_id(self, self.last_id()?.max(least))?;
            if notices::announce_backup(&self.client, id, ids)? {
                // Since the listing, a backup may have had this id and ended.
                if self.last(Series::Records)? < Some(id) {
                    return Ok(BucketDraft { place: self, id, has_ended: false });
                }
                self.client.delete([Series::Running.name(id)])?;
            }
        }
        let reason = format!("other backups got ahead of {ATTEMPTS} attempts in a row");
        Err(self.failure(ErrorKind::ResourceBusy, &reason))
    }

    fn failure(&self, kind: ErrorKind, reason: &str) -> Error {
        Error::io("back up to", self.path(), io::Error::new(kind, reason))
    }
}

impl Place for BucketPlace {
    fn store(&self) -> &dyn Store {
        &*self.client.store
    }

    fn path_of(&self, name: Name) -> String {
        self.store().describe(&spell(name))
    }

    fn check(&self) -> Result<()> {
        let names = self.store().list().map_err(|error| Error::io("list", self.path(), error))?;
        let has_ours =
            !names.is_empty() && (self.last_id()?.is_some() || self.last_writer()?.is_some());
        check_names(self.store(), names, has_ours)
    }

    fn ids(&self) -> Result<Vec<u64>> {
        self.client.ids()
    }

    fn blobs(&self) -> Result<Vec<Blob>> {
        let listed = self.client.list_blobs()?.into_iter();
        Ok(listed.filter(|it| it.bytes == it.key.content.bytes).map(|it| it.key).collect())
    }

    /// The listing has told its size.
    fn is_whole(&self, _blob: Blob) -> Result<bool> {
        Ok(true)
    }

    fn stream(&self, name: Name) -> Result<Box<dyn Read + Send>> {
        let missing = || io::Error::new(ErrorKind::NotFound, "there is no such object");
        let bytes = self.client.get(&spell(name))?;
        let bytes = bytes.ok_or_else(|| Error::io("read", self.path_of(name), missing()))?;
        Ok(Box::new(Cursor::new(bytes)))
    }

    fn begin(&self, ids: &[u64]) -> Result<(Box<dyn Draft + '_>, Vec<Blob>)> {
        let draft = self.announce(ids)?;
        if notices::announce_backup(&self.client, draft.id, &[])? {
            let reason = "the server ignores create-if-absent (If-None-Match), so a pruning could \
                destroy a backup";
            return Err(self.failure(ErrorKind::Unsupported, reason));
        }
        // The notices are read first: one that has gone by then names only blobs that have gone too.
        let condemned = notices::condemned(&self.client)?.into_iter().flat_map(|(_, blobs)| blobs);
        let (condemned, ids) =
            (HashSet::<Blob>::from_iter(condemned), HashSet::<&u64>::from_iter(ids));
        let mut blobs = self.blobs()?;
        blobs.retain(|blob| ids.contains(&blob.content.id) && !condemned.contains(blob));
        Ok((Box::new(draft), blobs))
    }

    fn keep_last(&self, count: usize) -> Result<Pruned> {
        prune::keep_last(self, &self.client, count)
    }
}

struct BucketDraft<'a> {
    place: &'a BucketPlace,
    id: u64,
    has_ended: bool,
}

impl Draft for BucketDraft<'_> {
    fn id(&self) -> u64 {
        self.id
    }

    /// A pruning tells by this which blobs are the backup's, and when it last showed life.
    fn writer(&self) -> u64 {
        self.id
    }

    fn put(&self, blob: Blob, body: Body<'_>) -> Result<()> {
        let bytes = match body {
            Body::Checked(bytes) => bytes,
            Body::Streamed(file, contents) => read_checked(file, contents, self.place.store())?,
        };
        self.place.client.put(&blob_name(blob), bytes)
    }

    fn commit(mut self: Box<Self>, record: Vec<u8>) -> Result<()> {
        let (client, id) = (&self.place.client, self.id);
        // Below the floor, the record may lie where a tombstone has been deleted.
        if !client.create(&Series::Records.name(id), record)? || id < client.floor()? {
            let reason = "a pruning has dropped this backup, which had stalled or been overtaken; \
                run it again";
            return Err(self.place.failure(ErrorKind::TimedOut, reason));
        }
        self.has_ended = true;
        if let Err(error) = client.delete([Series::Running.name(id)]) {
            tracing::warn!(%error, "a backup's notice stays until the next pruning");
        }
        Ok(())
    }
}

impl Drop for BucketDraft<'_> {
    fn drop(&mut self) {
        if !self.has_ended
            && let Err(error) = self.place.client.end(self.id)
        {
            tracing::warn!(%error, "a backup that has failed counts as running for a day");
        }
    }
}
