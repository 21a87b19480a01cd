//! The manifests that together hold a catalog: a snapshot, and the edits since.

use std::sync::Arc;

use super::envelope::invalid;
use super::{Close, MAX_EDITS, Manifest, Tenure, VERSION, decode, encode};
use crate::catalog::{Catalog, VersionEdit};
use crate::files::{FileKind, FileName, Folder};
use crate::log::LogExtent;
use crate::{Error, Result};

/// What a file costs an opening beyond its size, in bytes of a snapshot.
const FILE_COST_BYTES: u64 = 512;

/// A close writes a snapshot if the last one had no more bytes than this, which saves each later
/// opening a round trip.
const SMALL_SNAPSHOT_BYTES: u64 = 16 << 10;

/// It also does after so many edits, so that an opening can ask for them all at once.
const MOST_EDITS_AT_REST: usize = 32;

#[derive(Clone, Default)]
pub(crate) struct Chain {
    /// The snapshot's number, and then each edit's. It is empty before a store's first commit.
    numbers: Vec<u64>,
    snapshot_bytes: u64,
    /// The size of the edits, each with the cost of its file.
    edit_bytes: u64,
    /// Whether an edit may follow. None may follow a snapshot of an older version, nor a store's
    /// first manifest, since nothing shows that one to be on disk.
    takes_edits: bool,
    /// Whether its snapshot is of an older version.
    is_outdated: bool,
    next_file: u64,
    /// What the newest manifest says of its writer, and what the next will.
    tenure: Option<Tenure>,
}

/// A catalog, and the manifests that it was read from.
#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) chain: Chain,
}

impl Chain {
    pub(crate) fn numbers(&self) -> &[u64] {
        &self.numbers
    }

    /// The number of the snapshot. No manifest below it is needed.
    pub(crate) fn snapshot(&self) -> u64 {
        self.numbers.first().copied().unwrap_or(0)
    }

    pub(crate) fn newest(&self) -> u64 {
        self.numbers.last().copied().unwrap_or(0)
    }

    /// The counter of file numbers that the newest manifest records.
    pub(crate) fn next_file(&self) -> u64 {
        self.next_file
    }

    pub(crate) fn tenure(&self) -> Option<Tenure> {
        self.tenure
    }

    /// The same manifests, for the writer that is to add to them.
    pub(crate) fn with_tenure(self, tenure: Tenure) -> Self {
        Self { tenure: Some(tenure), ..self }
    }

    pub(crate) fn is_outdated(&self) -> bool {
        self.is_outdated
    }

    pub(crate) fn ends_in_edit(&self) -> bool {
        self.numbers.len() > 1
    }

    /// At least what a snapshot of the catalog would take.
    pub(crate) fn bytes(&self) -> u64 {
        self.snapshot_bytes + self.edit_bytes
    }

    /// The size of its manifests.
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.bytes() - self.numbers.len().saturating_sub(1) as u64 * FILE_COST_BYTES
    }

    /// Encodes `catalog` whole, as manifest `number`. Returns the new chain, and the bytes to write.
    pub(crate) fn start(
        folder: &Folder,
        number: u64,
        catalog: &Catalog,
    ) -> Result<(Self, Vec<u8>)> {
        Self::default().restart(folder, number, catalog)
    }

    /// As [`start`](Self::start), for the writer of this chain.
    pub(crate) fn restart(
        &self,
        folder: &Folder,
        number: u64,
        catalog: &Catalog,
    ) -> Result<(Self, Vec<u8>)> {
        let change = (&Catalog::blank(), &VersionEdit::snapshot_of(catalog), catalog);
        Self { tenure: self.tenure, ..Self::default() }.encode(folder, number, change)
    }

    /// As [`start`](Self::start), for the edit that makes this chain's catalog `old` into `new`.
    ///
    /// Once the edits have cost as much as the snapshot, it starts a new chain. So snapshots at most
    /// double what commits write, and edits at most double what an opening reads.
    pub(crate) fn extend(
        &self,
        folder: &Folder,
        number: u64,
        change @ (_, _, new): (&Catalog, &VersionEdit, &Catalog),
    ) -> Result<(Self, Vec<u8>)> {
        if self.takes_edits && self.numbers.len() <= MAX_EDITS {
            let (chain, bytes) = self.clone().encode(folder, number, change)?;
            if chain.edit_bytes <= chain.snapshot_bytes {
                return Ok((chain, bytes));
            }
        }
        self.restart(folder, number, new)
    }

    /// As [`extend`](Self::extend), for the writer's last manifest.
    pub(crate) fn close(
        &self,
        folder: &Folder,
        number: u64,
        change @ (_, _, new): (&Catalog, &VersionEdit, &Catalog),
        close: Close,
    ) -> Result<(Self, Vec<u8>)> {
        let tenure = self.tenure.map(|tenure| Tenure { close: Some(close), ..tenure });
        let closing = Self { tenure, ..self.clone() };
        if self.snapshot_bytes <= SMALL_SNAPSHOT_BYTES || self.numbers.len() > MOST_EDITS_AT_REST {
            return closing.restart(folder, number, new);
        }
        closing.extend(folder, number, change)
    }

    fn encode(
        self,
        folder: &Folder,
        number: u64,
        change @ (_, _, new): (&Catalog, &VersionEdit, &Catalog),
    ) -> Result<(Self, Vec<u8>)> {
        let next_file = folder.next_number();
        // Only a stray or forged file can take a counter this far, and no opening would accept it.
        if number.max(next_file).max(new.next_keyspace.0) > FileName::MAX_NUMBER {
            let name = FileKind::Manifest.numbered(number);
            return Err(folder.damaged(name, 0, "the numbers for files or keyspaces have run out"));
        }
        let bytes = encode::encode(number, &self.numbers, change, next_file, self.tenure);
        Ok((self.with(number, bytes.len() as u64, VERSION, next_file), bytes))
    }

    /// The error for a manifest that cannot follow these. Either side may be the wrong one.
    fn misfit(&self, folder: &Folder, number: u64) -> Error {
        if self.numbers.is_empty() {
            return invalid(folder, number);
        }
        let [first, last] =
            [self.snapshot(), self.newest()].map(|it| FileKind::Manifest.numbered(it));
        let earlier = if first == last { first.to_string() } else { format!("{first} to {last}") };
        let problem = format!("its checksum is good, but it does not continue {earlier}");
        folder.damaged(FileKind::Manifest.numbered(number), 0, problem)
    }

    fn with(mut self, number: u64, bytes: u64, version: u32, next_file: u64) -> Self {
        match self.numbers.is_empty() {
            true => {
                (self.snapshot_bytes, self.is_outdated) = (bytes, version < VERSION);
                self.takes_edits = !self.is_outdated && number > 1;
            }
            false => self.edit_bytes += bytes + FILE_COST_BYTES,
        }
        self.numbers.push(number);
        Self { next_file, ..self }
    }
}

impl Stored {
    /// Reads the catalog as of `newest`, and moves the folder's counter past its file numbers.
    ///
    /// `fetch` is asked for the earlier manifests of the chain, less those that are `known`.
    pub(crate) fn read(
        folder: &Arc<Folder>,
        newest: Manifest,
        known: Option<&Self>,
        fetch: impl FnOnce(&[FileName]) -> Result<Vec<Vec<u8>>>,
    ) -> Result<Self> {
        let names = Self::lacking(&newest, known);
        let known = known.filter(|known| newest.earlier.starts_with(&known.chain.numbers));
        let blank = || Self { catalog: Arc::new(Catalog::blank()), chain: Chain::default() };
        let mut stored = known.cloned().unwrap_or_else(blank);

        let fetched = if names.is_empty() { Vec::new() } else { fetch(&names)? };
        for (name, bytes) in names.iter().zip(fetched) {
            stored =
                stored.followed_by(folder, &Manifest::parse_whole(folder, name.number, bytes)?)?;
        }
        let stored = stored.followed_by(folder, &newest)?;
        if !decode::has_sound_names(&stored.catalog) {
            return Err(invalid(folder, newest.number));
        }
        folder.skip_numbers_below(stored.catalog.next_file);
        Ok(stored)
    }

    /// Applies the next manifest of the chain. Unlike [`read`](Self::read) it does not go through
    /// the names of all files, which only a writer relies on.
    pub(crate) fn followed_by(self, folder: &Arc<Folder>, manifest: &Manifest) -> Result<Self> {
        let follows = manifest.earlier == self.chain.numbers;
        let catalog = follows.then(|| decode::apply(folder, manifest, &self.catalog)).flatten();
        let catalog = Arc::new(catalog.ok_or_else(|| self.chain.misfit(folder, manifest.number))?);
        let Manifest { number, version, tenure, .. } = *manifest;
        let chain = self.chain.with(number, manifest.bytes(), version, catalog.next_file);
        Ok(Self { chain: Chain { tenure, ..chain }, catalog })
    }

    /// The earlier manifests that [`read`](Self::read) would ask for.
    pub(crate) fn lacking(newest: &Manifest, known: Option<&Self>) -> Vec<FileName> {
        let known = known.and_then(|known| newest.earlier.strip_prefix(known.chain.numbers()));
        known.unwrap_or(&newest.earlier).iter().map(|&it| FileKind::Manifest.numbered(it)).collect()
    }

    /// The store's id and its log, as [`read`](Self::read) would find them. It needs no chain.
    pub(crate) fn foresee(folder: &Folder, newest: &Manifest) -> Result<(u64, LogExtent)> {
        decode::store_and_logs(newest).ok_or_else(|| invalid(folder, newest.number))
    }
}
