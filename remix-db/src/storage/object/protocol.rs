//! A prefix of a bucket, as a place for a store.

use std::sync::Arc;

use remix_store::{Lock, Requests, Store};

use super::access::ObjectAccess;
use super::claim::Epoch;
use super::client::Client;
use super::{
    MAX_TABLE_BYTES, checkpoint, claim, log, manifests, mixture, remote, takeover, vacancy,
};
use crate::catalog::Catalog;
use crate::files::{FileKind, FileName, Folder, Listing};
use crate::log::{Ending, LogFile};
use crate::random::random_id;
use crate::scheduler::TaskQueue;
use crate::storage::protocol::not_empty;
use crate::storage::{Batches, Follower, Protocol, Recovered};
use crate::{Error, Options, Result};

/// A quarter of the file numbers that a writer may use before its first commit.
const MOST_SKIPPED_NUMBERS: u64 = 250_000_000;

pub(crate) struct ObjectStorage {
    client: Client,
    epoch: Arc<Epoch>,
}

impl ObjectStorage {
    /// `sent` are the requests that the store had sent before it came to us.
    pub(crate) fn new(
        store: impl Store,
        sent: Requests,
        options: &Options,
        queue: Arc<TaskQueue>,
    ) -> Self {
        let epoch = Arc::<Epoch>::default();
        let access = ObjectAccess::new(Arc::clone(&epoch), sent);
        Self { client: Client { folder: Folder::new(store, access, options, queue) }, epoch }
    }
}

impl Protocol for ObjectStorage {
    fn folder(&self) -> &Arc<Folder> {
        &self.client.folder
    }

    fn recover(&self, options: &Options) -> Result<Recovered> {
        if options.memtable_bytes > MAX_TABLE_BYTES {
            let reason = format!("on an object store it must be at most {MAX_TABLE_BYTES}");
            return Err(Error::InvalidOption { name: "memtable_bytes", reason });
        }
        let recovered = takeover::take_over(&self.client, &self.epoch, options)
            .map_err(|error| mixture::explain(&self.client, error))?;
        // If the prefix has been put back to an earlier state, the same epoch comes a second time.
        // Its files must get other names and ids, since backups know them again by those.
        let folder = self.folder();
        folder.skip_numbers_below(folder.next_number() + random_id() % MOST_SKIPPED_NUMBERS);
        Ok(recovered)
    }

    fn follower(&self) -> Box<dyn Follower> {
        let reader = remote::RemoteReader::new(self.client.clone());
        Box::new(mixture::Explained { reader, client: self.client.clone() })
    }

    fn lock_empty(&self, purpose: &str) -> Result<Lock> {
        let lock = self.folder().lock()?;
        let is_empty = self.list()?.is_empty();
        if is_empty { Ok(lock) } else { Err(not_empty(self.folder(), purpose, "prefix")) }
    }

    fn lock_for_checkpoint(&self, purpose: &str) -> Result<Lock> {
        let lock = self.folder().lock()?;
        let is_free = checkpoint::is_free(&self.list()?);
        if is_free { Ok(lock) } else { Err(not_empty(self.folder(), purpose, "prefix")) }
    }

    fn write_checkpoint(
        &self,
        catalog: Catalog,
        batches: Batches<'_>,
        _digest: u64,
        threads: usize,
    ) -> Result<()> {
        let store_id = checkpoint::write(&self.client, catalog, batches, threads)?;
        // The manifest may have landed in a hole that another store's collector left.
        let is_ours = self.find_catalog()?.is_some_and(|it| it.store_id == store_id);
        if is_ours { Ok(()) } else { Err(Error::Fenced) }
    }

    fn list(&self) -> Result<Listing> {
        self.client.list_all()
    }

    fn find_catalog(&self) -> Result<Option<Arc<Catalog>>> {
        let Some(newest) = self.client.newest_manifest(0)? else {
            return vacancy::check_vacant(&self.client).map(|()| None);
        };
        let base = claim::base_of(&self.client, newest)?;
        Ok(Some(manifests::read(&self.client, base, None)?.catalog))
    }

    /// They are the objects that the log has, and the first of any that it lacks.
    fn list_logs(&self, catalog: &Catalog) -> Result<Vec<(LogFile, Ending)>> {
        let recorded = catalog.logs.objects();
        let listed = self.client.list_from(FileKind::Log, recorded.start)?;
        let mut numbers: Vec<_> = listed.iter().map(|object| object.number).collect();
        let whole = (recorded.start..).zip(&numbers).take_while(|(a, b)| a == *b).count();
        let missing = recorded.start + whole as u64;
        if whole < numbers.len() || missing < recorded.end {
            numbers.insert(whole, missing);
        }
        Ok(numbers.into_iter().map(log::upload).collect())
    }

    fn read_log(&self, name: FileName) -> Result<Vec<u8>> {
        self.client.get(name)
    }
}
