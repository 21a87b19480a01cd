//! What a [`Folder`] does only on an object store.

use std::io::{self, ErrorKind};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use hashbrown::HashMap;
use remix_store::{File, Listed, Objects, Requests, Store};

use super::{FileKind, FileName, Folder, Listing};
use crate::random::random_id;
use crate::sync::Mutex;
use crate::{Error, Result};

/// Writers try to replace it, and must fail to.
const PROBE: &str = "probe.remix";

/// How many names S3 lists in one request.
const PAGE_NAMES: usize = 1000;

/// What a [`Folder`] remembers of an object store.
pub(super) struct ObjectState {
    /// What the store had sent before it came to us. `None` if it is no object store.
    earlier_requests: Option<Requests>,
    /// The number of this writer's claim, or zero.
    pub(super) epoch: AtomicU64,
    /// The file numbers from this one on may be a later writer's.
    pub(super) number_limit: AtomicU64,
    /// Tables and indexes, by name and size.
    open: Mutex<HashMap<(FileName, u64), Weak<File>>>,
}

impl ObjectState {
    pub(super) fn new(store: &dyn Store) -> Self {
        Self {
            earlier_requests: store.objects().map(Objects::requests),
            epoch: AtomicU64::new(0),
            number_limit: AtomicU64::new(u64::MAX),
            open: Mutex::default(),
        }
    }
}

/// A manifest or a log object, in a listing.
#[derive(Clone, Copy)]
pub(crate) struct Numbered {
    pub(crate) number: u64,
    pub(crate) bytes: u64,
    /// By the server's clock.
    pub(crate) created: SystemTime,
}

impl Folder {
    fn objects(&self) -> io::Result<&dyn Objects> {
        self.store.objects().ok_or_else(|| ErrorKind::Unsupported.into())
    }

    /// Whether this is a prefix of an object store.
    pub(crate) fn is_remote(&self) -> bool {
        self.object_state.earlier_requests.is_some()
    }

    /// The requests since this was made.
    pub(crate) fn requests(&self) -> Requests {
        let both = self.store.objects().zip(self.object_state.earlier_requests);
        both.map(|(objects, earlier)| objects.requests() - earlier).unwrap_or_default()
    }

    /// Fails with [`Error::Fenced`] if the name holds other bytes.
    pub(crate) fn put(&self, name: FileName, bytes: Vec<u8>) -> Result<()> {
        // Only a stray or forged object can take a series this far. No listing would show the next.
        if name.number >= FileName::MAX_NUMBER {
            return Err(self.damaged(name, 0, "the numbers for objects have run out"));
        }
        let put = self.objects().and_then(|it| it.put(&name.as_object(), bytes));
        put.map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => Error::Fenced,
            _ => Error::io("upload", self.path_of(name), error),
        })
    }

    /// Reads whole objects side by side.
    pub(crate) fn get_all(&self, names: &[FileName]) -> Result<Vec<Vec<u8>>> {
        let spelled: Vec<_> = names.iter().map(|name| name.as_object()).collect();
        let found = self.objects().and_then(|it| it.get_all(&spelled)).map_err(|error| {
            let only = if let [name] = names { self.path_of(*name) } else { self.path() };
            Error::io("read", only, error)
        })?;
        let missing = |name| {
            let error = io::Error::new(ErrorKind::NotFound, "there is no such object");
            Error::io("read", self.path_of(name), error)
        };
        names.iter().zip(found).map(|(&name, bytes)| bytes.ok_or_else(|| missing(name))).collect()
    }

    pub(crate) fn delete_all(&self, names: &[FileName]) -> Result<()> {
        let spelled: Vec<_> = names.iter().map(|name| name.as_object()).collect();
        let deleted = self.objects().and_then(|it| it.delete_all(&spelled));
        deleted.map_err(|error| Error::io("delete files of", self.path(), error))
    }

    /// The tables and the indexes. The subfolders are among the others.
    pub(crate) fn list_top(&self) -> Result<Listing> {
        self.names().map(sort_out)
    }

    pub(super) fn list_objects(&self) -> Result<Listing> {
        let mut names = self.names()?;
        for kind in FileKind::SERIES {
            if let Some(subfolder) = names.iter().position(|name| name == kind.word()) {
                let within = self.list_subfolder(kind, 0, usize::MAX)?;
                if !within.is_empty() {
                    names.splice(subfolder..=subfolder, within.into_iter().map(|it| it.name));
                }
            }
        }
        Ok(sort_out(names))
    }

    /// The manifests, or the log objects, from number `first` on and in order.
    pub(crate) fn list_from(&self, kind: FileKind, first: u64) -> Result<Vec<Numbered>> {
        Ok(numbered(self.list_subfolder(kind, first, usize::MAX)?))
    }

    /// The manifest with the highest number, if that is `first` or more.
    ///
    /// Claims stay for ever, and may fill many pages. So it gallops over them, and then halves.
    pub(crate) fn newest_manifest(&self, first: u64) -> Result<Option<Numbered>> {
        let (mut low, mut stride, mut high) = (first, 0, FileName::MAX_NUMBER);
        loop {
            let page = self.list_subfolder(FileKind::Manifest, low + stride, PAGE_NAMES)?;
            let is_full = page.len() >= PAGE_NAMES;
            match (is_full, numbered(page).pop()) {
                (true, Some(last)) if last.number > low => low = last.number,
                // Other objects are in the way.
                (true, _) => return Ok(self.list_from(FileKind::Manifest, low)?.pop()),
                (false, None) if stride > 0 => high = low + stride,
                (false, newest) => return Ok(newest),
            }
            let (half, page) = (high.saturating_sub(low) / 2, PAGE_NAMES as u64);
            stride = if half < page / 2 { 0 } else { half.min(stride.saturating_mul(8).max(page)) };
        }
    }

    fn list_subfolder(&self, kind: FileKind, first: u64, limit: usize) -> Result<Vec<Listed>> {
        let after = FileName::sortable(first);
        let listed = self.objects().and_then(|it| it.list_after(kind.word(), &after, limit));
        listed.map_err(|error| Error::io("list", self.path(), error))
    }

    /// Makes sure that the server refuses to replace an object, on which all else rests. Returns
    /// whether no one had done so here before.
    pub(crate) fn probe(&self) -> Result<bool> {
        let failed = |error| Error::io("write to", self.path(), error);
        let objects = self.objects().map_err(failed)?;
        for is_new in [false, true] {
            match objects.put(PROBE, random_id().to_le_bytes().into()) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(is_new),
                outcome => outcome.map_err(failed)?,
            }
        }
        self.forget_probe();
        let reason = "the server ignores create-if-absent (If-None-Match), so a second writer \
            could destroy the store";
        Err(failed(io::Error::new(ErrorKind::Unsupported, reason)))
    }

    /// If this fails, a few bytes are left.
    pub(crate) fn forget_probe(&self) {
        let _ = self.store.delete(PROBE);
    }

    /// Waits for no request. The bytes from `index_start` on are fetched, and held in memory.
    pub(super) fn open_object(
        &self,
        name: FileName,
        len: u64,
        index_start: u64,
    ) -> Result<Arc<File>> {
        let open =
            |it: &dyn Objects| it.open_known(&name.as_object(), len, index_start, &self.cache);
        let file = self.objects().and_then(open);
        let file = Arc::new(file.map_err(|error| Error::io("open", self.path_of(name), error))?);
        let mut open = self.object_state.open.lock();
        if open.len() == open.capacity() {
            open.retain(|_, file| file.strong_count() > 0);
        }
        open.insert((name, len), Arc::downgrade(&file));
        Ok(file)
    }

    /// The object, if an earlier catalog has it open. So a reader keeps its indexes and its cached
    /// blocks through a refresh.
    pub(super) fn already_open(&self, name: FileName, len: u64) -> Option<Arc<File>> {
        self.object_state.open.lock().get(&(name, len))?.upgrade()
    }

    /// For a failure to read a table or an index.
    pub(super) fn explain(&self, error: io::Error) -> io::Error {
        if !self.is_remote() || error.kind() != ErrorKind::NotFound {
            return error;
        }
        let advice = "it is lost, or this reader has outstayed the writer's grace period and must \
            refresh";
        io::Error::new(error.kind(), format!("{error}: {advice}"))
    }
}

/// Those of one series that are ours, in order.
fn numbered(listed: Vec<Listed>) -> Vec<Numbered> {
    let mut ours =
        Vec::from_iter(listed.into_iter().filter_map(|Listed { name, bytes, created, .. }| {
            Some(Numbered { number: FileName::parse_object(&name)?.number, bytes, created })
        }));
    ours.sort_unstable_by_key(|object| object.number);
    ours
}

fn sort_out(names: Vec<String>) -> Listing {
    Listing::of(names, FileName::parse_object, &[PROBE])
}
