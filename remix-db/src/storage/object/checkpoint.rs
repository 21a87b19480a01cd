//! Writing a checkpoint, or a restored store, into a bucket.
//!
//! Nothing tells a run that was killed from one that is slow. So a new run takes the prefix over, by
//! deleting the earlier run's marker, and a run succeeds only if its own marker outlasts its
//! manifest's upload. The earlier run's files stay until then, since its manifest may yet land.

use std::time::{SystemTime, UNIX_EPOCH};

use super::client::{Client, objects};
use super::log;
use super::vacancy::{is_unfinished_marker, unfinished_marker};
use crate::catalog::Catalog;
use crate::catalog::manifest::Chain;
use crate::files::{Contents, FileKind, FileName, Listing, StoredFile, read_checked};
use crate::log::LogExtent;
use crate::parallel::map_in_parallel;
use crate::random::random_id;
use crate::storage::Batches;
use crate::{Error, Result};

/// Whether a prefix is empty, or holds only an unfinished checkpoint.
pub(super) fn is_free(listing: &Listing) -> bool {
    match &listing.others[..] {
        [] => listing.ours.is_empty(),
        others => others.iter().all(|name| is_unfinished_marker(name)) && !has_manifest(listing),
    }
}

fn has_manifest(listing: &Listing) -> bool {
    !listing.of_kind(FileKind::Manifest).is_empty()
}

/// Returns the new store's id.
pub(super) fn write(
    client: &Client,
    catalog: Catalog,
    batches: Batches<'_>,
    threads: usize,
) -> Result<u64> {
    for file in catalog.files() {
        file.check_fits_one_upload()?;
    }
    // A new id keeps its later files apart from those of its source.
    let catalog = Catalog { store_id: random_id(), ..catalog };
    let marker = unfinished_marker(catalog.store_id);
    let mut run = Run { client, marker, leftovers: Vec::new(), has_rival: false };
    let uploaded = run.begin().and_then(|()| run.upload(&catalog, batches, threads));
    let log = uploaded.inspect_err(|_| drop(run.give_up()))?;
    let logs = LogExtent::Objects { floor: log.number, end: log.number + 1 };
    run.commit(&Catalog { logs, ..catalog.clone() }, log)?;
    Ok(catalog.store_id)
}

struct Run<'a> {
    client: &'a Client,
    marker: String,
    /// The objects of earlier runs.
    leftovers: Vec<FileName>,
    /// Whether there was an earlier run, which may be alive.
    has_rival: bool,
}

impl Run<'_> {
    fn begin(&mut self) -> Result<()> {
        let folder = &self.client.folder;
        self.put_marker()?;
        self.client.probe()?;
        let Listing { ours, others: mut rivals } = self.look()?;
        rivals.retain(|name| is_unfinished_marker(name) && *name != self.marker);
        (self.leftovers, self.has_rival) = (ours, !rivals.is_empty());
        // No later file of the store may have the name of a leftover.
        let files = self.leftovers.iter().filter(|name| name.kind > FileKind::Log);
        folder.skip_numbers_below(files.map(|name| name.number + 1).max().unwrap_or(0));
        rivals.iter().try_for_each(|name| self.delete_marker(name))
    }

    /// Lists the prefix, and fails unless it is still this run's.
    fn look(&self) -> Result<Listing> {
        let listing = self.client.list_all()?;
        let is_ours = listing.others.contains(&self.marker) && !has_manifest(&listing);
        if is_ours { Ok(listing) } else { Err(Error::Fenced) }
    }

    /// Uploads all but the manifest, and returns the name of the log object.
    fn upload(&self, catalog: &Catalog, batches: Batches<'_>, threads: usize) -> Result<FileName> {
        let files = Vec::from_iter(catalog.contents());
        map_in_parallel(&files, threads, |(file, contents)| self.upload_file(file, contents))?;
        let listing = self.look()?;
        if catalog.files().any(|file| listing.ours.binary_search(&file.name).is_err()) {
            return Err(Error::Fenced);
        }
        let after_others = listing.of_kind(FileKind::Log).last().map_or(1, |it| it.number + 1);
        let log = FileKind::Log.numbered(first_log_number().max(after_others));
        log::put_object(self.client, catalog.store_id, (log.number, 0), batches).map(|()| log)
    }

    fn upload_file(&self, file: &StoredFile, contents: &Contents) -> Result<()> {
        let target = self.client.folder.store();
        let upload = || self.client.put(file.name, read_checked(file, contents, target)?);
        match upload() {
            // The earlier run was of another store, which used this name too.
            Err(Error::Fenced) if self.has_rival => {
                self.look()?;
                self.client.delete_all(&[file.name])?;
                upload()
            }
            outcome => outcome,
        }
    }

    /// The manifest may land although its upload fails, so a failure here deletes none of its files.
    fn commit(&self, catalog: &Catalog, log: FileName) -> Result<()> {
        let client = self.client;
        let (_, manifest) = Chain::start(&client.folder, 1, catalog)?;
        let put = client.put(FileKind::Manifest.numbered(1), manifest);
        if matches!(put, Err(Error::Fenced)) {
            // The store that has got in first must not take the object for a part of its log.
            let _ = client.delete_all(&[log]).and_then(|()| self.delete_marker(&self.marker));
        }
        put?;
        if !client.list_top()?.others.contains(&self.marker) {
            return Err(Error::Fenced);
        }
        let needed = catalog.names();
        let unused = self.leftovers.iter().filter(|name| !needed.contains(*name));
        let deleted = client.delete_all(&Vec::from_iter(unused.copied()));
        if let Err(error) = deleted.and_then(|()| self.delete_marker(&self.marker)) {
            tracing::warn!(%error, "unused objects stay beside the checkpoint");
        }
        Ok(())
    }

    /// Empties the prefix, unless another run or a store may have a use for its objects.
    fn give_up(&self) -> Result<()> {
        let listing = self.client.list_all()?;
        let has_heir =
            listing.others.iter().any(|it| is_unfinished_marker(it) && *it != self.marker);
        if !has_heir && !has_manifest(&listing) {
            if self.has_rival {
                // What stays needs a marker, and two runs may have deleted each other's.
                return self.put_marker();
            }
            self.client.delete_all(&listing.ours)?;
            self.client.forget_probe();
        }
        self.delete_marker(&self.marker)
    }

    fn put_marker(&self) -> Result<()> {
        let folder = &self.client.folder;
        let put = objects(folder.store()).and_then(|it| it.put(&self.marker, b"unfinished".into()));
        put.map_err(|error| Error::io("write to", folder.path(), error))
    }

    fn delete_marker(&self, name: &str) -> Result<()> {
        let store = self.client.folder.store();
        store.delete(name).map_err(|error| Error::io("delete", store.describe(name), error))
    }
}

/// The time in microseconds, which no earlier checkpoint's log has reached. If this checkpoint is
/// copied over one of those, and the old manifest stays, that store's log has a gap and is refused.
fn first_log_number() -> u64 {
    let micros = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros();
    micros.min((FileName::MAX_NUMBER / 2).into()) as u64
}
