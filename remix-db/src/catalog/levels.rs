//! One keyspace's levels, and the value files that their tables refer to.

use std::iter;
use std::sync::{Arc, LazyLock};

use super::{Depth, Level, Located, Value, ValueFiles};
use crate::files::StoredFile;
use crate::range::Span;
use crate::reference::Reference;
use crate::{Error, Result};

#[derive(Clone, Default)]
pub(crate) struct Levels {
    /// The newest first. The last is never empty, so a small keyspace has none.
    upper: Vec<Arc<Level>>,
    bottom: Arc<Level>,
    values: Arc<ValueFiles>,
}

impl Levels {
    /// A level that does not exist is empty.
    pub(crate) fn at(&self, depth: Depth) -> &Level {
        static EMPTY: LazyLock<Level> = LazyLock::new(Level::default);
        match depth {
            Depth::Upper(number) => self.upper.get(number).map_or(&EMPTY, |level| level),
            Depth::Bottom => &self.bottom,
        }
    }

    #[inline]
    pub(crate) fn bottom(&self) -> &Level {
        &self.bottom
    }

    /// The upper levels that hold anything, the newest first.
    #[inline]
    pub(crate) fn upper(&self) -> impl DoubleEndedIterator<Item = (Depth, &Level)> {
        let all = self.upper.iter().enumerate();
        all.map(|(number, level)| (Depth::Upper(number), &**level)).filter(|it| !it.1.is_empty())
    }

    /// The upper levels, and then the bottom.
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = (Depth, &Level)> {
        self.upper().chain(iter::once((Depth::Bottom, self.bottom())))
    }

    pub(super) fn set(&mut self, depth: Depth, level: Level) {
        let Depth::Upper(number) = depth else { return self.bottom = Arc::new(level) };
        self.upper.resize_with(self.upper.len().max(number + 1), Arc::default);
        self.upper[number] = Arc::new(level);
        while self.upper.pop_if(|level| level.is_empty()).is_some() {}
    }

    #[inline]
    pub(crate) fn values(&self) -> &ValueFiles {
        &self.values
    }

    pub(super) fn set_values(&mut self, values: ValueFiles) {
        self.values = Arc::new(values);
    }

    /// Every table, index and value file.
    pub(crate) fn files(&self) -> impl Iterator<Item = &StoredFile> {
        let partitions = self.iter().flat_map(|(_, level)| level.partitions());
        let values = self.values.files().iter().map(|it| &it.file.file);
        partitions.flat_map(|partition| partition.files()).chain(values)
    }

    /// About how much of the bottom level's tables is overwritten or deleted, there or from above.
    pub(crate) fn dead_bytes(&self) -> u64 {
        let partitions = || self.iter().flat_map(|(_, level)| level.partitions());
        let pending = partitions().map(|it| it.pending.bytes).fold(0, u64::saturating_add);
        let dead: u64 = self.bottom().partitions().iter().map(|it| it.dead_bytes()).sum();
        dead.saturating_add(pending).min(self.bottom().totals().data_bytes)
    }

    /// Whether a read of its files is a round trip.
    pub(crate) fn has_round_trips(&self) -> bool {
        self.iter().any(|(_, level)| level.totals().has_round_trips)
    }

    /// Whether any of their entries has an expiry.
    pub(crate) fn has_expiring(&self) -> bool {
        self.iter().any(|(_, level)| level.totals().earliest_expiry.is_some())
    }

    /// Reads the value of a live entry of these levels, which has this encoded reference.
    #[inline(never)]
    pub(crate) fn value(&self, reference: &[u8]) -> Result<Value<'_>> {
        self.locate_value(reference)?.ok_or_else(|| self.value_missing(reference))?.read()
    }

    /// A copy of the same, for a compaction: it trusts no check that its block has passed before.
    pub(crate) fn value_afresh(&self, reference: &[u8]) -> Result<Vec<u8>> {
        let Located { file, place } =
            self.locate_value(reference)?.ok_or_else(|| self.value_missing(reference))?;
        let reader = file.reader_afresh()?;
        // The directory that gave the place must be checked anew too.
        let place = reader.find(place.id, &mut Default::default());
        let value = place.and_then(|it| it.map(|place| Value::read(&reader, place)).transpose());
        let value = value.map_err(|error| file.error(error))?;
        value.map(|value| value.to_vec()).ok_or_else(|| self.value_missing(reference))
    }

    /// `None` if no file has the value, as when its entry is dead and it has been collected.
    #[inline]
    pub(crate) fn locate_value(&self, reference: &[u8]) -> Result<Option<Located<'_>>> {
        let Some(Reference { id, .. }) = Reference::decode(reference) else { return Ok(None) };
        self.values.holding(id.origin).map_or(Ok(None), |counted| counted.file.find(id))
    }

    /// Starts to fetch these values, up to `most_bytes` each, and gives the place of each that it
    /// could find. The reads themselves will report any failure.
    pub(crate) fn expect_values<'a>(
        &'a self,
        references: &[Reference],
        most_bytes: u64,
    ) -> impl Iterator<Item = Option<Located<'a>>> {
        let file_of =
            |it: &Reference| self.values.holding(it.id.origin).map(|counted| &*counted.file);
        // The directories are all asked for first, so that the waits for them overlap.
        references
            .iter()
            .for_each(|it| file_of(it).into_iter().for_each(|file| file.expect_item(it.id)));
        references.iter().map(move |reference| {
            let located = file_of(reference)?.find(reference.id).ok()??;
            if u64::from(reference.bytes) <= most_bytes {
                located.expect();
            }
            Some(located)
        })
    }

    #[cold]
    fn value_missing(&self, reference: &[u8]) -> Error {
        let holder = Reference::decode(reference).and_then(|it| self.values.holding(it.id.origin));
        if let Some(StoredFile { folder, name, .. }) = holder.map(|counted| &counted.file.file) {
            return folder.damaged(*name, 0, "it lacks a value that a table refers to");
        }
        let file = self.files().next().map(|file| file.folder.path()).unwrap_or_default();
        let problem = "a table refers to a value that no value file has".into();
        Error::Corruption { file, offset: 0, problem }
    }

    /// Whether no commit has changed a level between `other` and this.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.bottom, &other.bottom)
            && self.upper.iter().map(Arc::as_ptr).eq(other.upper.iter().map(Arc::as_ptr))
    }

    /// The size of the tables whose entries all lie in `span`, with their values.
    pub(crate) fn bytes_within(&self, span: &Span) -> u64 {
        let tables = self.iter().flat_map(|(_, level)| level.tables_near(span));
        let within = tables.filter(|table| table.is_within(span));
        within.map(|table| table.weight()).fold(0, u64::saturating_add)
    }
}
