//! A value file, as the manifest knows it, and the reading of its values.

use std::io;
use std::ops::{Deref, RangeInclusive};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use remix_index::values::{ValueId, ValuePlace};
use remix_index::{Compression, FileError};
use remix_store::{Held, Pin};

use crate::files::{SharedFile, StoredFile};
use crate::range::Span;
use crate::sync::Mutex;
use crate::{Bytes, Error, Result};

/// How long a file is left alone after a collection has failed on it for a cause that may pass.
pub(crate) const COLLECTION_PAUSE: Duration = Duration::from_secs(30);

const SMALL_DIRECTORY_BYTES: u64 = 64 << 10;

pub(crate) type ValueReader = remix_index::values::ValueFile<SharedFile>;

pub(crate) struct ValueFile {
    pub(crate) file: StoredFile,
    pub(crate) facts: ValueFacts,
    /// Opened on first use, so that opening a store reads no value file.
    reader: OnceLock<ValueReader>,
    /// The last collection that failed on it.
    failure: Mutex<Option<Failure>>,
}

#[derive(Clone, Copy)]
struct Failure {
    live_bytes: u64,
    /// When to try again, unless the cause was damage.
    retry_at: Option<Instant>,
}

/// What the manifest says of a value file's contents.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct ValueFacts {
    pub(crate) id: u64,
    /// Those of its values' ids. No two files of a keyspace overlap in these.
    pub(crate) origins: RangeInclusive<u64>,
    /// Every read needs the bytes from here on.
    pub(crate) directory_offset: u64,
    pub(crate) values: u64,
    /// The sum of the sizes that its values' references give.
    pub(crate) value_bytes: u64,
    pub(crate) least_key: Bytes,
    pub(crate) greatest_key: Bytes,
    pub(crate) compression: Compression,
}

/// A value that has been found, and not yet read.
pub(crate) struct Located<'a> {
    pub(crate) file: &'a ValueFile,
    pub(crate) place: ValuePlace,
}

/// A value, lent from its file's map or from the cache.
pub(crate) struct Value<'a> {
    block: Held<'a>,
    place: ValuePlace,
}

impl<'a> Located<'a> {
    /// Starts to fetch it.
    #[inline]
    pub(super) fn expect(&self) {
        if let Some(reader) = self.file.reader.get() {
            reader.source().expect(self.place.block, self.place.start());
        }
    }

    #[inline]
    pub(crate) fn read(self) -> Result<Value<'a>> {
        Value::read(self.file.reader()?, self.place).map_err(|error| self.file.error(error))
    }
}

impl<'a> Value<'a> {
    #[inline]
    pub(crate) fn read(
        reader: &'a ValueReader,
        place: ValuePlace,
    ) -> Result<Self, FileError<io::Error>> {
        let block = reader.source().hold(place.block)?;
        place.value_in(&block)?;
        Ok(Self { block, place })
    }
}

impl Deref for Value<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.place.value_in(&self.block).unwrap_or_default()
    }
}

impl ValueFile {
    pub(crate) fn new(file: StoredFile, facts: ValueFacts) -> Self {
        Self { file, facts, reader: OnceLock::new(), failure: Mutex::default() }
    }

    /// It tells the file from the others of its keyspace.
    pub(crate) fn first_origin(&self) -> u64 {
        *self.facts.origins.start()
    }

    #[inline]
    pub(crate) fn reader(&self) -> Result<&ValueReader> {
        match self.reader.get() {
            Some(reader) => Ok(reader),
            None => self.open(),
        }
    }

    /// Where reads are round trips, it asks for the trailer or a small directory, and does not wait.
    fn open_file(&self) -> Result<SharedFile> {
        self.file.expect_end(self.facts.directory_offset, SMALL_DIRECTORY_BYTES);
        self.file.open_with_data(self.facts.directory_offset)
    }

    #[cold]
    fn open(&self) -> Result<&ValueReader> {
        let reader = self.file.read_trailer(|| self.read_trailer())?;
        Ok(self.reader.get_or_init(|| reader))
    }

    fn read_trailer(&self) -> Result<ValueReader> {
        let reader = ValueReader::open(self.open_file()?, self.file.bytes);
        let reader = reader.map_err(|error| self.error(error))?;
        // A rewrite takes its origins from the file, and they must not meet those of a neighbour.
        if (reader.id(), reader.value_count().into()) != (self.facts.id, self.facts.values)
            || reader.origins() != self.facts.origins
        {
            let problem = "it is another value file than its name says";
            return Err(self.file.folder.damaged(self.file.name, 0, problem));
        }
        Ok(reader)
    }

    /// Its reader, for a rewrite: it trusts no check that a block has passed before.
    pub(crate) fn reader_afresh(&self) -> Result<ValueReader> {
        self.reader().map(|reader| reader.with_source(reader.source().afresh()))
    }

    /// Starts to fetch what [`find`](Self::find) will read, which will report any failure.
    #[inline]
    pub(crate) fn expect_item(&self, id: ValueId) {
        match self.reader.get() {
            Some(reader) => reader.prefetch(id),
            None => drop(self.open_file()),
        }
    }

    /// `None` if the value has been collected.
    #[inline]
    pub(crate) fn find(&self, id: ValueId) -> Result<Option<Located<'_>>> {
        let place =
            self.reader()?.find(id, &mut Pin::default()).map_err(|error| self.error(error))?;
        Ok(place.map(|place| Located { file: self, place }))
    }

    /// The keys from its least to its greatest.
    pub(crate) fn span(&self) -> Span {
        Span::inclusive(&self.facts.least_key, &self.facts.greatest_key)
    }

    pub(crate) fn note_failure(&self, live_bytes: u64, cause: &Error) {
        let retry_at = (!cause.is_damage()).then(|| Instant::now() + COLLECTION_PAUSE);
        *self.failure.lock() = Some(Failure { live_bytes, retry_at });
    }

    pub(crate) fn note_success(&self) {
        *self.failure.lock() = None;
    }

    /// Whether the last collection that took it has failed.
    pub(crate) fn has_failed(&self) -> bool {
        self.failure.lock().is_some()
    }

    /// Whether a collection has failed on it, and no other should be tried yet. One is tried after a
    /// pause, or once over half of what was live has died, which may have taken any damage along.
    pub(crate) fn is_barred(&self, live_bytes: u64) -> bool {
        self.failure.lock().is_some_and(|it| {
            live_bytes.saturating_mul(2) >= it.live_bytes
                && it.retry_at.is_none_or(|time| Instant::now() < time)
        })
    }

    #[cold]
    pub(crate) fn error(&self, error: FileError<io::Error>) -> Error {
        self.file.folder.read_error(self.file.name, error)
    }
}
