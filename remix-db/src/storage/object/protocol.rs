//! A prefix of a bucket, as a place for a store.

use std::iter;
use std::sync::Arc;

use remix_store::{Lock, Requests, Store};

use super::access::ObjectAccess;
use super::claim::Epoch;
use super::client::Client;
use super::{MAX_TABLE_BYTES, claim, log, manifests, remote, takeover, vacancy};
use crate::catalog::Catalog;
use crate::catalog::manifest::Chain;
use crate::files::{FileKind, FileName, Folder, Listing, read_checked};
use crate::log::{Ending, LogExtent, LogFile};
use crate::parallel::map_in_parallel;
use crate::scheduler::TaskQueue;
use crate::storage::protocol::not_empty;
use crate::storage::{Batches, Follower, Protocol, Recovered};
use crate::{Error, Options, Result};

/// S3 takes no more in one upload.
const MAX_UPLOAD_BYTES: usize = (5_usize << 10).saturating_mul(1 << 20);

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

    fn upload_all(&self, catalog: &Catalog, batches: Batches<'_>, threads: usize) -> Result<()> {
        let files = Vec::from_iter(catalog.contents());
        map_in_parallel(&files, threads, |(file, contents)| {
            self.client.put(file.name, read_checked(file, contents, self.folder())?)
        })?;
        log::put_object(&self.client, catalog.store_id, (1, 0), batches)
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
        takeover::take_over(&self.client, &self.epoch, options)
    }

    fn follower(&self) -> Box<dyn Follower> {
        Box::new(remote::RemoteReader::new(self.client.clone()))
    }

    fn lock_empty(&self, purpose: &str) -> Result<Lock> {
        let lock = self.folder().lock()?;
        let is_empty = self.list()?.is_empty();
        if is_empty { Ok(lock) } else { Err(not_empty(self.folder(), purpose, "prefix")) }
    }

    /// The lock keeps no one out. The probe keeps out another checkpoint, and the first file keeps
    /// out whoever would create a store.
    fn write_checkpoint(
        &self,
        catalog: Catalog,
        batches: Batches<'_>,
        threads: usize,
    ) -> Result<()> {
        let client = &self.client;
        for file in catalog.files() {
            let bytes = usize::try_from(file.bytes).unwrap_or(usize::MAX);
            Error::check_size("file to upload", bytes, MAX_UPLOAD_BYTES)?;
        }
        if !client.probe()? {
            return Err(not_empty(self.folder(), "a checkpoint", "prefix"));
        }
        if let Err(error) = self.upload_all(&catalog, batches, threads) {
            if client.list_from(FileKind::Manifest, 0).is_ok_and(|found| found.is_empty()) {
                let files = catalog.files().map(|file| file.name);
                let written = Vec::from_iter(iter::once(FileKind::Log.numbered(1)).chain(files));
                let _ = client.delete_all(&written).map(|()| client.forget_probe());
            }
            return Err(error);
        }
        let catalog = Catalog { logs: LogExtent::Objects { floor: 1, end: 2 }, ..catalog };
        // The manifest may land although its upload fails, so nothing is deleted from here on.
        client.put(FileKind::Manifest.numbered(1), Chain::start(self.folder(), 1, &catalog)?.1)?;
        // It may also have landed in a hole that another store's collector left.
        let is_ours = self.find_catalog()?.is_some_and(|it| it.store_id == catalog.store_id);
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
