//! The protocol's requests, with errors that name their object.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::SystemTime;

use hashbrown::HashMap;
use remix_store::{Listed, Objects, Store};

use crate::files::{FileKind, FileName, Folder, Listing};
use crate::random::random_id;
use crate::{Error, Result};

/// Writers try to replace this object, and must fail to.
const PROBE: &str = "probe.remix";

/// The subfolder of the [hints](super::hint).
pub(super) const HINTS: &str = "hint";

/// How many names S3 lists in one request.
pub(super) const PAGE_NAMES: usize = 1000;

#[derive(Clone)]
pub(super) struct Client {
    pub(super) folder: Arc<Folder>,
}

/// A manifest or a log object, in a listing.
#[derive(Clone, Copy)]
pub(super) struct Numbered {
    pub(super) number: u64,
    pub(super) bytes: u64,
    /// By the server's clock.
    pub(super) created: SystemTime,
}

/// Whole objects, by name.
pub(super) type Fetched = HashMap<FileName, Vec<u8>>;

/// A listing of one request.
pub(super) struct Page {
    /// In order.
    pub(super) objects: Vec<Numbered>,
    /// Whether there may be others.
    pub(super) is_full: bool,
}

pub(super) fn objects(store: &dyn Store) -> io::Result<&dyn Objects> {
    store.objects().ok_or_else(|| ErrorKind::Unsupported.into())
}

impl Client {
    pub(super) fn objects(&self) -> io::Result<&dyn Objects> {
        objects(self.folder.store())
    }

    /// Fails with [`Error::Fenced`] if the name holds other bytes.
    pub(super) fn put(&self, name: FileName, bytes: Vec<u8>) -> Result<()> {
        // Only a stray or forged object can take a series this far. No listing would show the next.
        if name.number >= FileName::MAX_NUMBER {
            return Err(self.folder.damaged(name, 0, "the numbers for objects have run out"));
        }
        let put = self.objects().and_then(|it| it.put(&name.as_object(), bytes));
        put.map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => Error::Fenced,
            _ => Error::io("upload", self.folder.path_of(name), error),
        })
    }

    pub(super) fn get(&self, name: FileName) -> Result<Vec<u8>> {
        Ok(self.get_all(&[name])?.swap_remove(0))
    }

    /// Reads whole objects side by side.
    pub(super) fn get_all(&self, names: &[FileName]) -> Result<Vec<Vec<u8>>> {
        let folder = &self.folder;
        let found =
            objects(folder.store()).and_then(|it| it.get_all(&spell(names))).map_err(|error| {
                let only = if let [name] = names { folder.path_of(*name) } else { folder.path() };
                Error::io("read", only, error)
            })?;
        let missing = |name| {
            folder.unreadable(name, io::Error::new(ErrorKind::NotFound, "there is no such object"))
        };
        names.iter().zip(found).map(|(&name, bytes)| bytes.ok_or_else(|| missing(name))).collect()
    }

    /// In one round trip: those of `names` that exist, and a page of each series from a number on.
    pub(super) fn get_and_list(
        &self,
        names: &[FileName],
        series: &[FileName],
    ) -> Result<(Fetched, Vec<Page>)> {
        let starts = Vec::from_iter(series.iter().map(|first| FileName::sortable(first.number)));
        let listings =
            series.iter().zip(&starts).map(|(it, at)| (it.kind.word(), &**at, PAGE_NAMES));
        let answers =
            self.objects().and_then(|it| it.get_and_list(&spell(names), &Vec::from_iter(listings)));
        let action = if names.is_empty() { "list" } else { "read" };
        let (found, listed) = answers.map_err(|it| Error::io(action, self.folder.path(), it))?;
        let page = |it: Vec<_>| Page { is_full: it.len() >= PAGE_NAMES, objects: numbered(it) };
        let fetched = names.iter().zip(found).filter_map(|(&name, bytes)| Some((name, bytes?)));
        Ok((fetched.collect(), listed.into_iter().map(page).collect()))
    }

    pub(super) fn delete_all(&self, names: &[FileName]) -> Result<()> {
        self.delete_objects(&spell(names))
    }

    pub(super) fn delete_objects(&self, names: &[String]) -> Result<()> {
        let deleted = self.objects().and_then(|it| it.delete_all(names));
        deleted.map_err(|error| Error::io("delete files of", self.folder.path(), error))
    }

    /// The tables, the indexes and the value files, with their sizes.
    pub(super) fn list_files(&self) -> Result<Vec<(FileName, u64)>> {
        let listed = self.folder.store().list_with_sizes();
        let listed = listed.map_err(|error| Error::io("list", self.folder.path(), error))?;
        let ours = |(name, bytes): (String, u64)| Some((FileName::parse_object(&name)?, bytes));
        Ok(listed.into_iter().filter_map(ours).collect())
    }

    /// A page of the hints.
    pub(super) fn list_hints(&self) -> Result<Vec<Listed>> {
        let listed = self.objects().and_then(|it| it.list_after(HINTS, "0", PAGE_NAMES));
        let mut listed = listed.map_err(|error| Error::io("list", self.folder.path(), error))?;
        listed.retain(|object| object.bytes == 0 && object.name.ends_with(".remix"));
        Ok(listed)
    }

    /// The tables, indexes and value files. The subfolders are among the others.
    pub(super) fn list_top(&self) -> Result<Listing> {
        self.folder.names().map(listing)
    }

    pub(super) fn list_all(&self) -> Result<Listing> {
        let Listing { ours, others: mut names } = self.list_top()?;
        for kind in FileKind::SERIES {
            if let Some(subfolder) = names.iter().position(|name| name == kind.word()) {
                let within = self.list_subfolder(kind, 0, usize::MAX)?;
                if !within.is_empty() {
                    names.splice(subfolder..=subfolder, within.into_iter().map(|it| it.name));
                }
            }
        }
        // Hints alone do not keep a store from being made.
        if names.iter().any(|name| name == HINTS) && !self.list_hints()?.is_empty() {
            names.retain(|name| name != HINTS);
        }
        Ok(listing([names, spell(&ours)].concat()))
    }

    /// The manifests, or the log objects, from number `first` on and in order.
    pub(super) fn list_from(&self, kind: FileKind, first: u64) -> Result<Vec<Numbered>> {
        Ok(numbered(self.list_subfolder(kind, first, usize::MAX)?))
    }

    /// The manifest with the highest number, if that is `first` or more.
    ///
    /// Claims stay for ever, and may fill many pages. So it gallops over them, and then halves.
    pub(super) fn newest_manifest(&self, first: u64) -> Result<Option<Numbered>> {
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
        listed.map_err(|error| Error::io("list", self.folder.path(), error))
    }

    /// Makes sure that the server refuses to replace an object, on which all else rests.
    pub(super) fn probe(&self) -> Result<()> {
        let failed = |error| Error::io("write to", self.folder.path(), error);
        let objects = self.objects().map_err(failed)?;
        for _ in 0..2 {
            match objects.put(PROBE, random_id().to_le_bytes().into()) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(()),
                outcome => outcome.map_err(failed)?,
            }
        }
        self.forget_probe();
        let reason = "the server ignores create-if-absent (If-None-Match), so a second writer \
            could destroy the store";
        Err(failed(io::Error::new(ErrorKind::Unsupported, reason)))
    }

    /// If this fails, a few bytes are left.
    pub(super) fn forget_probe(&self) {
        let _ = self.folder.store().delete(PROBE);
    }
}

fn spell(names: &[FileName]) -> Vec<String> {
    names.iter().map(|name| name.as_object()).collect()
}

/// The objects of one series that are ours, in order.
fn numbered(listed: Vec<Listed>) -> Vec<Numbered> {
    let mut ours =
        Vec::from_iter(listed.into_iter().filter_map(|Listed { name, bytes, created, .. }| {
            Some(Numbered { number: FileName::parse_object(&name)?.number, bytes, created })
        }));
    ours.sort_unstable_by_key(|object| object.number);
    ours
}

fn listing(names: Vec<String>) -> Listing {
    Listing::of(names, FileName::parse_object, &[PROBE])
}
