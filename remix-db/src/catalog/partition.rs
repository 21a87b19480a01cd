//! A partition: a few tables, and the index that gives their sorted view.

use std::iter;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use remix_index::{BlockSource, Compression, Error as IndexError, Remix, Slot, ViewError};

use super::zones::Zones;
use super::{Dead, EntrySizes, Table, TableFile};
use crate::clock::Time;
use crate::files::{Contents, SharedFile, StoredFile};
use crate::range::Span;
use crate::{Error, Result};

pub(crate) type SortedView = Remix<SharedFile, Vec<Table>>;
pub(crate) type SortedViewError = ViewError<SharedFile, Vec<Table>>;

/// A block of larger entries has too few to be worth keeping.
const SMALL_ENTRY_BYTES: u64 = 1024;

/// Where reads are round trips, an index of up to this size is fetched whole.
const SMALL_INDEX_BYTES: u64 = 32 << 10;

/// The most of each part of a larger index's anchor tree that is fetched before a search needs it.
const MOST_TOP_BYTES: u64 = 72 << 10;

pub(crate) struct Partition {
    /// Opened on first use, so that opening a store reads no table.
    view: OnceLock<OpenView>,
    /// From oldest to newest.
    pub(crate) tables: Vec<Arc<TableFile>>,
    pub(crate) index: StoredFile,
    /// The parts of the index that searches begin in. They are hints, and empty if unknown.
    pub(crate) top_of_tree: [Range<u64>; 2],
    pub(crate) live_keys: u64,
    /// For each table, what is dead in it. It is counted before the partition's commit. With no
    /// references, it is left unset if the entries are even or all live.
    pub(crate) dead: OnceLock<Vec<Dead>>,
    /// Whether its tables are plain, and most of their entries share a block with others.
    has_small_entries: bool,
    /// All zero at the bottom level.
    pub(crate) pending: PendingDeletes,
    /// What it has cost the reads that passed it, since it was last drained.
    pub(crate) read_cost: AtomicU64,
    /// The union of its tables' range deletes, which is read on first use.
    range_deletes: OnceLock<Vec<Span>>,
    /// Where its keys expire, which is read on first use.
    zones: OnceLock<Zones>,
    /// Whether a drain or upkeep has failed on it. The picker then passes it over.
    pub(crate) has_failed: AtomicBool,
    /// Whether it came of a join that gained nothing, which must not be repeated.
    pub(crate) resists_joins: AtomicBool,
}

struct OpenView {
    view: SortedView,
    /// Whether all its files are read with no call of the system.
    is_mapped: bool,
}

impl OpenView {
    fn new(view: SortedView) -> Self {
        let is_mapped =
            view.source().is_mapped() && view.runs().iter().all(|run| run.source().is_mapped());
        Self { is_mapped, view }
    }
}

/// What an upper partition's tombstones and range deletes hide in the levels beneath it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PendingDeletes {
    /// About how much space a drain would free.
    pub(crate) bytes: u64,
    /// The same by a sample, where the entries beneath are uneven. It takes in large values that
    /// have been overwritten.
    pub(crate) sampled_bytes: u64,
    /// Whether they hide a whole table, or so long a stretch of keys that seeks are slowed.
    pub(crate) is_urgent: bool,
}

impl PendingDeletes {
    pub(crate) fn freed_bytes(self) -> u64 {
        self.bytes.max(self.sampled_bytes)
    }
}

impl Partition {
    pub(crate) fn new(tables: Vec<Arc<TableFile>>, index: StoredFile, live_keys: u64) -> Self {
        let is_small = |it: &Arc<TableFile>| {
            // A table's last block may be nearly empty.
            it.compression == Compression::None
                && it.data_bytes / SMALL_ENTRY_BYTES <= it.entries.saturating_add(4)
        };
        Self {
            view: OnceLock::new(),
            has_small_entries: tables.iter().all(is_small),
            tables,
            index,
            top_of_tree: [0..0, 0..0],
            live_keys,
            dead: OnceLock::new(),
            pending: PendingDeletes::default(),
            read_cost: 0.into(),
            range_deletes: OnceLock::new(),
            zones: OnceLock::new(),
            has_failed: false.into(),
            resists_joins: false.into(),
        }
    }

    /// Opens a partition whose index has just been written, and takes its live keys from that.
    pub(crate) fn open(tables: Vec<Arc<TableFile>>, index: StoredFile) -> Result<Self> {
        let partition = Self::new(tables, index, 0);
        let view = partition.read_view()?;
        let top_of_tree = view.top_of_tree().map_err(|error| partition.error(error.into()))?;
        let live_keys = view.live_keys();
        Ok(Self { live_keys, top_of_tree, view: OpenView::new(view).into(), ..partition })
    }

    #[inline]
    pub(crate) fn view(&self) -> Result<&SortedView> {
        match self.view.get() {
            Some(open) => Ok(&open.view),
            None => self.first_view(),
        }
    }

    /// The view, if it is open and all its files are mapped.
    #[inline]
    pub(crate) fn mapped_view(&self) -> Option<&SortedView> {
        self.view.get().filter(|open| open.is_mapped).map(|open| &open.view)
    }

    /// Whether a scan does best to read its blocks in place. It must be open.
    #[inline]
    pub(crate) fn is_scanned_in_place(&self) -> bool {
        self.has_small_entries && self.mapped_view().is_some()
    }

    /// The view, for a compaction: it trusts no check that a block has passed before.
    pub(crate) fn view_afresh(&self) -> Result<SortedView> {
        self.tables.iter().for_each(|table| table.expect_metadata());
        let view = self.view()?;
        Ok(view.with_sources(view.source().afresh(), |run| run.with_source(run.source().afresh())))
    }

    /// The same, for a compaction that will go through all of its index.
    pub(crate) fn view_to_read_whole(&self) -> Result<SortedView> {
        self.index.open()?.read_ahead(0..self.index.bytes);
        self.view_afresh()
    }

    #[cold]
    fn first_view(&self) -> Result<&SortedView> {
        let view = self.read_view()?;
        if view.live_keys() != self.live_keys {
            return Err(self.error(IndexError::WrongRuns));
        }
        Ok(&self.view.get_or_init(|| OpenView::new(view)).view)
    }

    fn read_view(&self) -> Result<SortedView> {
        // Where reads are round trips, this sends all the requests before any is waited for.
        self.tables.iter().for_each(|table| table.file.expect_end(table.data_bytes, 0));
        self.index.expect_end(0, SMALL_INDEX_BYTES);
        for Range { start, end } in self.top_of_tree.clone() {
            self.index.expect(0, start..end.min(start.saturating_add(MOST_TOP_BYTES)));
        }
        self.index.read_trailer(|| {
            let index = self.index.open()?;
            let runs = self.tables.iter().map(|table| table.open()).collect::<Result<Vec<_>>>()?;
            Remix::open(index, self.index.bytes, runs).map_err(|error| self.error(error))
        })
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = &StoredFile> {
        self.tables.iter().map(|table| &table.file).chain(iter::once(&self.index))
    }

    /// Each of its files, with what that should hold.
    pub(crate) fn contents(&self) -> impl Iterator<Item = (&StoredFile, Contents)> {
        let table_ids = self.tables.iter().map(|table| table.id).collect();
        let tables = self.tables.iter().map(|it| (&it.file, Contents::Table { id: it.id }));
        tables.chain([(&self.index, Contents::Index { table_ids })])
    }

    pub(crate) fn entries(&self) -> u64 {
        self.tables.iter().map(|table| table.entries).sum()
    }

    /// The size of its tables' data blocks.
    pub(crate) fn data_bytes(&self) -> u64 {
        self.tables.iter().map(|table| table.data_bytes).sum()
    }

    pub(crate) fn sizes(&self) -> EntrySizes {
        self.tables.iter().map(|table| table.sizes).sum()
    }

    /// What its live keys take in value files.
    pub(crate) fn live_value_bytes(&self) -> u64 {
        let dead = self.dead.get().into_iter().flatten().map(|dead| dead.value_bytes);
        dead.fold(self.sizes().value_bytes, u64::saturating_sub)
    }

    /// The share of its entries that are overwritten or deleted.
    pub(crate) fn dead_share(&self) -> f64 {
        1.0 - self.live_keys as f64 / self.entries().max(1) as f64
    }

    /// About how much of its tables' data blocks is overwritten or deleted.
    pub(crate) fn dead_bytes(&self) -> u64 {
        match self.dead.get() {
            Some(dead) => dead.iter().map(|dead| dead.table_bytes).sum(),
            None => (self.data_bytes() as f64 * self.dead_share()) as u64,
        }
    }

    pub(crate) fn earliest_expiry(&self) -> Time {
        self.tables.iter().map(|table| table.earliest_expiry()).min().unwrap_or(Time::NEVER)
    }

    /// About how much of its tables and their values has expired by `now`.
    pub(crate) fn expired_bytes(&self, now: Time) -> u64 {
        self.tables.iter().map(|table| table.expired_bytes(now)).sum()
    }

    pub(super) fn zones(&self) -> Result<&Zones> {
        if let Some(zones) = self.zones.get() {
            return Ok(zones);
        }
        self.tables.iter().filter(|it| it.expiries.is_some()).for_each(|it| it.expect_metadata());
        let stretches = self.tables.iter().map(|it| it.stretches()).collect::<Result<Vec<_>>>()?;
        Ok(self.zones.get_or_init(|| Zones::new(&stretches.concat())))
    }

    pub(crate) fn has_range_deletes(&self) -> bool {
        self.tables.iter().any(|table| table.has_range_deletes)
    }

    /// The [union](Span::union) of its range deletes, which hide the keys of lower levels. Its index
    /// has applied them to its own entries already.
    #[inline]
    pub(crate) fn range_deletes(&self) -> Result<&[Span]> {
        match self.range_deletes.get() {
            Some(spans) => Ok(spans),
            None => self.read_range_deletes(),
        }
    }

    #[cold]
    fn read_range_deletes(&self) -> Result<&[Span]> {
        let mut spans = Vec::new();
        self.tables.iter().filter(|it| it.has_range_deletes).for_each(|it| it.expect_metadata());
        for table in &self.tables {
            spans.append(&mut table.deleted_spans()?);
        }
        Ok(self.range_deletes.get_or_init(|| Span::union(spans)))
    }

    /// Whether it could change any key of `span`.
    pub(crate) fn could_change(&self, span: &Span) -> bool {
        self.tables.iter().any(|table| table.has_range_deletes || table.meets(span))
    }

    /// The size of its tables and its index.
    pub(crate) fn bytes(&self) -> u64 {
        self.files().map(|file| file.bytes).sum()
    }

    #[cold]
    pub(crate) fn error(&self, error: SortedViewError) -> Error {
        Self::blame(&self.tables, &self.index, error)
    }

    /// The error for a seek that has landed on the wrong side of its key.
    #[cold]
    pub(crate) fn misleads(&self) -> Error {
        self.index.folder.damaged(self.index.name, 0, "it disagrees with its tables")
    }

    /// The error for a live entry whose value is in no value file.
    #[cold]
    pub(crate) fn dangling(&self, slot: Option<Slot>) -> Error {
        self.fault_in(slot, "it refers to a value that no value file has")
    }

    /// The error for the table that has the entry in `slot`.
    #[cold]
    pub(crate) fn fault_in(&self, slot: Option<Slot>, problem: &str) -> Error {
        let table = slot.and_then(|slot| self.tables.get(slot.run()));
        let StoredFile { folder, name, .. } = table.map_or(&self.index, |table| &table.file);
        folder.damaged(*name, 0, problem)
    }

    /// Names the table or the index that an error came from.
    #[cold]
    pub(crate) fn blame(
        tables: &[Arc<TableFile>],
        index: &StoredFile,
        error: SortedViewError,
    ) -> Error {
        let folder = &index.folder;
        match error {
            IndexError::Index(error) => folder.read_error(index.name, error),
            IndexError::Run { id, error } => match tables.iter().find(|table| table.id == id) {
                Some(table) => table.error(error),
                None => folder.read_error(index.name, error),
            },
            IndexError::Unsorted { run, .. } | IndexError::DuplicateKey { run, .. } => folder
                .damaged(tables.get(run).map_or(index.name, |table| table.file.name), 0, error),
            other => folder.damaged(index.name, 0, other),
        }
    }
}
