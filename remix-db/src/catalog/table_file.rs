//! A table, as the manifest knows it, and the walk through its entries.

use std::io;

use remix_index::{Compression, Entry, FileError, Position, Run};

use super::EntrySizes;
use super::zones::{Stretch, decode_stretches};
use crate::clock::Time;
use crate::expiries::Expiries;
use crate::files::{SharedFile, StoredFile};
use crate::range::Span;
use crate::{Bytes, Result};

pub(crate) type Table = remix_index::Table<SharedFile>;

/// The most entries that a run can be asked to advance by.
const MOST_ADVANCE: u64 = 64;

pub(crate) struct TableFile {
    pub(crate) file: StoredFile,
    pub(crate) id: u64,
    /// The size that is held to `table_bytes`.
    pub(crate) data_bytes: u64,
    pub(crate) entries: u64,
    /// Both are empty if it has no entries. They do not take in its range deletes.
    pub(crate) first_key: Bytes,
    pub(crate) last_key: Bytes,
    pub(crate) has_range_deletes: bool,
    pub(crate) compression: Compression,
    pub(crate) sizes: EntrySizes,
    /// The size from which its values were stored apart; the least, if that has changed between them.
    pub(crate) large_value_bytes: u64,
    /// Whether it has any operands that could not be folded.
    pub(crate) has_unfolded: bool,
    /// Whether none of its entries is live. A table of format 1 is never known to be so.
    pub(crate) has_only_tombstones: bool,
    /// `None` if none of its entries expires.
    pub(crate) expiries: Option<Box<Expiries>>,
}

impl TableFile {
    pub(crate) fn open(&self) -> Result<Table> {
        self.read_from(self.file.open_with_data(self.data_bytes)?)
    }

    /// Where reads are round trips, asks for all that follows its data, and does not wait.
    pub(crate) fn expect_metadata(&self) {
        self.file.expect_end(self.data_bytes, u64::MAX);
    }

    /// As [`open_afresh`](Self::open_afresh), but its blocks do not stay in the process's memory,
    /// unless each would then cost a round trip.
    pub(crate) fn open_uncached(&self) -> Result<Table> {
        match self.file.folder.access().has_round_trips() {
            true => self.open_afresh(),
            false => self.read_from(self.file.open_uncached()?),
        }
    }

    fn read_from(&self, file: SharedFile) -> Result<Table> {
        let StoredFile { folder, name, bytes, .. } = &self.file;
        self.file.read_trailer(|| {
            let table = Table::open(file.clone(), *bytes).map_err(|error| self.error(error))?;
            if (table.id(), table.entry_count()) != (self.id, self.entries) {
                return Err(folder.damaged(*name, 0, "it is another table than its name says"));
            }
            Ok(table)
        })
    }

    /// The table, for a compaction: it trusts no check that a block has passed before.
    pub(crate) fn open_afresh(&self) -> Result<Table> {
        self.open().map(|table| table.with_source(table.source().afresh()))
    }

    /// Its range deletes, in no order.
    pub(crate) fn deleted_spans(&self) -> Result<Vec<Span>> {
        let mut spans = Vec::new();
        if self.has_range_deletes {
            let read =
                self.open_afresh()?.deleted_ranges(|start, end| spans.push(Span::new(start, end)));
            read.map_err(|error| self.error(error))?;
        }
        Ok(spans)
    }

    /// About what one of its entries takes in its data blocks, and in a value file.
    pub(crate) fn weigh(&self, entry: Entry<'_>) -> [u64; 2] {
        self.sizes.weigh(entry, self.data_bytes)
    }

    pub(crate) fn earliest_expiry(&self) -> Time {
        self.expiries.as_ref().map_or(Time::NEVER, |it| it.earliest)
    }

    /// Whether it had live entries, and all of them have expired by `now`.
    pub(crate) fn is_spent(&self, now: Time) -> bool {
        self.expiries.as_ref().is_some_and(|it| it.is_spent(now))
    }

    /// What its entries take, in its data blocks and in value files.
    pub(crate) fn weight(&self) -> u64 {
        self.data_bytes + self.sizes.value_bytes
    }

    /// About how much of that has expired by `now`.
    pub(crate) fn expired_bytes(&self, now: Time) -> u64 {
        let Some(expiries) = &self.expiries else { return 0 };
        let all = self.sizes.raw_bytes + self.sizes.value_bytes;
        let share = expiries.expired_bytes(now) as f64 / all.max(1) as f64;
        (self.weight() as f64 * share.min(1.0)) as u64
    }

    /// Where its entries that expire lie.
    pub(crate) fn stretches(&self) -> Result<Vec<Stretch>> {
        if self.expiries.is_none() {
            return Ok(Vec::new());
        }
        let StoredFile { folder, name, .. } = &self.file;
        let read = self.open()?.annex(decode_stretches).map_err(|error| self.error(error))?;
        read.ok_or_else(|| folder.damaged(*name, 0, "its list of expiries is malformed"))
    }

    /// The keys from its first to its last.
    pub(crate) fn span(&self) -> Span {
        Span::inclusive(&self.first_key, &self.last_key)
    }

    /// Whether any of its entries could lie in `span`.
    pub(crate) fn meets(&self, span: &Span) -> bool {
        self.entries > 0 && span.meets(&self.first_key, &self.last_key)
    }

    /// Whether all its entries lie in `span`.
    pub(crate) fn is_within(&self, span: &Span) -> bool {
        span.starts_by(&self.first_key) && span.ends_after(&self.last_key)
    }

    /// Whether `deleted`, a [union](Span::union), leaves none of its entries.
    pub(crate) fn is_covered_by(&self, deleted: &[Span]) -> bool {
        let span = Span::holding(deleted, &self.first_key);
        self.entries == 0 || span.is_some_and(|span| self.is_within(span))
    }

    #[cold]
    pub(crate) fn error(&self, error: <Table as Run>::Error) -> crate::Error {
        self.file.folder.read_error(self.file.name, error)
    }
}

/// A walk through one table's entries in order, with no index.
pub(crate) struct TableWalk {
    table: Table,
    state: <Table as Run>::State,
    position: Position,
    /// How many entries it has stood on.
    passed: u64,
}

impl TableWalk {
    /// It stands before the first entry.
    pub(crate) fn new(table: Table) -> Self {
        Self { position: table.first(), table, state: Default::default(), passed: 0 }
    }

    /// Moves to the next entry, and returns whether there is one. After a failure no later entry
    /// can be found.
    pub(crate) fn advance(&mut self) -> Result<bool, FileError<io::Error>> {
        if self.passed == self.table.entry_count() {
            return Ok(false);
        }
        if self.passed > 0 {
            self.position = self.table.advance(self.position, 1, &mut self.state)?;
        }
        self.passed += 1;
        Ok(true)
    }

    /// Moves on to the entry with this number, reading none of those on the way.
    pub(crate) fn skip_to(&mut self, number: u64) -> Result<(), FileError<io::Error>> {
        self.passed = self.passed.max(1);
        while self.passed <= number {
            let entries = (number + 1 - self.passed).min(MOST_ADVANCE);
            self.position = self.table.advance(self.position, entries as u32, &mut self.state)?;
            self.passed += entries;
        }
        Ok(())
    }

    /// The entry that it stands on. The walk can go on after a failure to read it.
    pub(crate) fn entry(&mut self) -> Result<Entry<'_>, FileError<io::Error>> {
        self.table.entry(self.position, &mut self.state)
    }

    /// As [`entry`](Self::entry), but a large value is left unread.
    pub(crate) fn key(&mut self) -> Result<Entry<'_>, FileError<io::Error>> {
        self.table.key(self.position, &mut self.state)
    }
}
