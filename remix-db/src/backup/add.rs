//! Making one backup: copying what the place lacks of one moment of a store.
//!
//! It does not flush, which could rewrite an index of any size for the sake of one write. What the
//! memtables hold goes into blobs of its own.

use std::cmp::Reverse;
use std::io::{self, ErrorKind};
use std::mem;

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::blob::{Blob, Content};
use super::body::Body;
use super::inventory::Inventory;
use super::place::{Draft, Place};
use super::record::{MANIFEST_NUMBER, Record, SavedFile};
use super::{chunks, stamp};
use crate::catalog::Catalog;
use crate::catalog::manifest::Chain;
use crate::clock::Time;
use crate::files::{Contents, FileKind, FileName, StoredFile, read_checked};
use crate::instance::{Handle, Image};
use crate::log::LogExtent;
use crate::parallel::map_in_parallel;
use crate::sync::Mutex;
use crate::{Error, Result};

/// How often a backup moves on to a newer manifest because files have vanished.
const ATTEMPTS: usize = 100;

/// How much of the unflushed writes is gathered, to be sent side by side.
const WAVE_BYTES: usize = 8 << 20;

/// Batches are small, so more of them are sent at a time than of files.
const BATCHES_FOR_EACH_THREAD: usize = 4;

/// Returns the backup's id.
pub(super) fn add(place: &dyn Place, handle: &Handle) -> Result<u64> {
    let (mut image, mut time) = latest(handle)?;
    place.check()?;
    let (source, store_id) =
        (stamp::of_store(&handle.folder, image.catalog()), image.catalog().store_id);
    let identify =
        |(file, contents)| (stamp::id_of(&contents), stamp::of_file(source, file, &contents));
    let files = Vec::from_iter(image.catalog().contents().map(identify));
    let ids = Vec::from_iter(files.iter().map(|&(id, _)| id).chain([store_id]));
    let (draft, blobs) = place.begin(&ids)?;
    let mut inventory = Inventory::new(place, &blobs);
    inventory.recall(source, &files)?;

    let threads = handle.options.background_threads;
    let copier =
        Copier { place, draft: &*draft, inventory, source, threads, saved: Mutex::default() };
    let mut attempts = 1;
    while let Some((name, error)) = copier.save_files(image.catalog())? {
        (image, time) = latest(handle)?;
        if image.catalog().files().any(|file| file.name == name) {
            return Err(error);
        }
        attempts += 1;
        if attempts > ATTEMPTS {
            return Err(overtaken(handle));
        }
    }
    let log = copier.save_unflushed(&image)?;
    let saved = copier.saved.into_inner();
    let files = Vec::from_iter(image.catalog().contents().map(|(file, it)| saved[&key(file, &it)]));

    let (manifest, id) = (manifest(handle, image.catalog())?, draft.id());
    let mut record = Record { time, source, copied_bytes: 0, manifest, files, log };
    let copied = record.blobs().filter(|blob| blob.writer == draft.writer());
    record.copied_bytes = copied.map(|blob| blob.content.bytes).sum();
    draft.commit(record.encode(id))?;
    tracing::info!(place = place.path(), id, copied_bytes = record.copied_bytes, "made a backup");
    Ok(id)
}

/// The store as it is now, and the time.
fn latest(handle: &Handle) -> Result<(Image, Time)> {
    match handle.primary_if_any()? {
        // A writer that has failed may show writes that it has refused.
        Some(primary) => primary.committer.check_is_writer()?,
        None => handle.refresh()?,
    }
    Ok((Image::take(handle)?, handle.versions.clock.now()))
}

fn manifest(handle: &Handle, catalog: &Catalog) -> Result<Vec<u8>> {
    // A reader's counter may lag behind the edits that it has followed.
    handle.folder.skip_numbers_below(catalog.next_file);
    let catalog = Catalog { logs: LogExtent::Objects { floor: 1, end: 1 }, ..catalog.clone() };
    Ok(Chain::start(&handle.folder, MANIFEST_NUMBER, &catalog)?.1)
}

fn overtaken(handle: &Handle) -> Error {
    let reason = format!(
        "its writer deleted files before they were copied, {ATTEMPTS} times in a row; back up from \
         the writer's own process, or give it a longer grace period"
    );
    Error::io("back up", handle.folder.path(), io::Error::new(ErrorKind::ResourceBusy, reason))
}

/// Tells a file from all others that one reader meets.
fn key(file: &StoredFile, contents: &Contents) -> (FileName, u64, u64) {
    (file.name, stamp::id_of(contents), file.bytes)
}

struct Copier<'a> {
    place: &'a dyn Place,
    draft: &'a dyn Draft,
    inventory: Inventory<'a>,
    /// The store's stamp.
    source: u64,
    threads: usize,
    /// The files that have a blob, of this catalog and of earlier ones.
    saved: Mutex<HashMap<(FileName, u64, u64), SavedFile>>,
}

impl Copier<'_> {
    /// Saves each file that is still there. Returns one that was not, if any, with its error.
    fn save_files(&self, catalog: &Catalog) -> Result<Option<(FileName, Error)>> {
        let is_new = |(file, it): &(&_, _)| !self.saved.lock().contains_key(&key(file, it));
        let mut files = Vec::from_iter(catalog.contents().filter(is_new));
        // Indexes and young tables are the first to be replaced.
        files.sort_by_key(|(file, _)| {
            Reverse((file.name.kind == FileKind::Index, file.name.number))
        });
        let outcomes = map_in_parallel(&files, self.threads, |(file, contents)| {
            match self.save_file(file, contents) {
                Ok(saved) => self.saved.lock().insert(key(file, contents), saved),
                Err(error) if error.is_not_found() => return Ok(Some((file.name, error))),
                Err(error) => return Err(error),
            };
            Ok(None)
        })?;
        Ok(outcomes.into_iter().flatten().next_back())
    }

    fn save_file(&self, file: &StoredFile, contents: &Contents) -> Result<SavedFile> {
        let (id, stamp) = (stamp::id_of(contents), stamp::of_file(self.source, file, contents));
        let blob = match self.inventory.find_stamped(id, stamp)? {
            Some(blob) => blob,
            None => {
                let body = self.read(file, contents)?;
                let (kind, checksum) = (file.name.kind, body.checksum()?);
                self.save(Content { kind, id, checksum, bytes: file.bytes }, stamp, body)?
            }
        };
        Ok(SavedFile { number: file.name.number, stamp, blob })
    }

    /// An object moves in one request, so only a copy from folder to folder can stream.
    fn read<'a>(&self, file: &'a StoredFile, contents: &'a Contents) -> Result<Body<'a>> {
        if self.place.has_round_trips() {
            file.check_fits_one_upload()?;
        } else if !file.folder.access().has_round_trips() {
            return Ok(Body::Streamed(file, contents));
        }
        read_checked(file, contents, self.place.store()).map(Body::Checked)
    }

    fn save(&self, content: Content, stamp: u64, body: Body<'_>) -> Result<Blob> {
        if let Some(blob) = self.inventory.find(content)? {
            return Ok(blob);
        }
        let blob = Blob { content, stamp, writer: self.draft.writer() };
        self.draft.put(blob, body).map(|()| blob)
    }

    /// Returns the blobs of the memtables' batches, in the order of replay.
    fn save_unflushed(&self, image: &Image) -> Result<Vec<Blob>> {
        let (mut order, mut blobs) = (Vec::new(), HashMap::new());
        let (mut wave, mut wave_bytes, id) = (HashMap::new(), 0, image.catalog().store_id);
        chunks::cut(image, |batch| {
            let (checksum, bytes) = (xxh3_64(&batch), batch.len() as u64);
            let content = Content { kind: FileKind::Log, id, checksum, bytes };
            order.push(content);
            // Equal operands on one key can make equal batches.
            if !blobs.contains_key(&content) {
                wave_bytes += batch.len();
                wave.insert(content, batch);
            }
            if wave_bytes >= WAVE_BYTES {
                blobs.extend(self.save_batches(mem::take(&mut wave))?);
                wave_bytes = 0;
            }
            Ok(())
        })?;
        blobs.extend(self.save_batches(wave)?);
        Ok(order.iter().map(|content| blobs[content]).collect())
    }

    fn save_batches(&self, batches: HashMap<Content, Vec<u8>>) -> Result<Vec<(Content, Blob)>> {
        let mut jobs =
            Vec::from_iter(batches.into_iter().map(|(it, bytes)| (it, Mutex::new(bytes))));
        jobs.sort_unstable_by_key(|&(content, _)| content);
        map_in_parallel(&jobs, self.threads * BATCHES_FOR_EACH_THREAD, |(content, batch)| {
            let body = Body::Checked(mem::take(&mut batch.lock()));
            Ok((*content, self.save(*content, stamp::NONE, body)?))
        })
    }
}
