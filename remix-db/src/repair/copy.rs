//! Copying what can be read of one keyspace's files.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::rc::Rc;
use std::{io, mem};

use remix_index::{Cursor, Entry, Error as IndexError, FileError, Remix, Run, Visit};

use super::lost::{Gaps, LostRange};
use super::open::{MaybeTable, open_tables};
use super::problems::Problems;
use super::values::{Fate, FoundValues};
use crate::catalog::{Partition, Table, TableWalk};
use crate::clock::Time;
use crate::entry::EntryKind;
use crate::fold::{Form, decode_list};
use crate::operation::Change;
use crate::range::Span;
use crate::{Batch, Bytes, Db, Durability, Error, Keyspace, Result};

const BATCH_BYTES: usize = 256 << 10;
const BATCH_WRITES: usize = 4096;

/// One keyspace of the new store.
pub(super) struct Copier {
    db: Db,
    keyspace: Keyspace,
    has_operator: bool,
    batch: Batch,
    values: Rc<FoundValues>,
    /// The newest operands of each key in the level that is being copied. They take in those of its
    /// older runs, and so wait until no newer run is left.
    operands: BTreeMap<Bytes, Operands>,
    pub(super) lost: Vec<Span>,
}

/// What lies beneath them, and each of them from the newest on.
type Operands = (Form, Vec<Bytes>);

impl Copier {
    pub(super) fn new(db: &Db, keyspace: Keyspace, values: Rc<FoundValues>) -> Self {
        let (batch, operands, lost) = Default::default();
        let has_operator = keyspace.options().is_ok_and(|it| it.merge_operator.is_some());
        Self { db: db.clone(), keyspace, has_operator, batch, values, operands, lost }
    }

    pub(super) fn apply(&mut self, change: Change<'_>) -> Result<()> {
        // Only damage puts such a key there, and the new keyspace would refuse it.
        if self.has_operator && change.expiry() != Time::NEVER {
            self.lost.push(change.span());
            return Ok(());
        }
        if !self.operands.is_empty() {
            let Span { start, end } = change.span();
            let keys = (Included(start), end.map_or(Unbounded, Excluded));
            self.operands.extract_if(keys, |_, _| true).for_each(drop);
        }
        self.batch.add(&self.keyspace, Some(change))?;
        let is_full = self.batch.bytes() >= BATCH_BYTES || self.batch.len() >= BATCH_WRITES;
        if is_full { self.write_out() } else { Ok(()) }
    }

    /// Applies the operands of the tables so far. No later table of their level may have their keys.
    pub(super) fn end_level(&mut self) -> Result<()> {
        for (key, (form, parts)) in mem::take(&mut self.operands) {
            if form != Form::Open {
                self.apply(Change::set(&key, EntryKind::Tombstone)?)?;
            }
            self.lost.extend((form == Form::Cut).then(|| Span::inclusive(&key, &key)));
            for part in parts.iter().rev() {
                self.apply(Change::set(&key, EntryKind::Operand(part))?)?;
            }
        }
        Ok(())
    }

    fn write_out(&mut self) -> Result<()> {
        self.db.write_with(mem::take(&mut self.batch), Durability::Buffered)
    }

    pub(super) fn finish(mut self) -> Result<Vec<LostRange>> {
        self.write_out()?;
        let keyspace = self.keyspace.name();
        let named = |Span { start, end }| LostRange { keyspace: keyspace.into(), start, end };
        Ok(Span::union(self.lost).into_iter().map(named).collect())
    }

    /// A good index tells which entries are live, so a lost one cannot bring back an older value.
    /// Without it the tables are replayed, the oldest first.
    pub(super) fn partition(
        &mut self,
        partition: &Partition,
        span: &Span,
        problems: &mut Problems,
    ) -> Result<()> {
        let runs = open_tables(partition, problems)?;
        if self.by_index(partition, &runs, span, problems)?.is_some() {
            return Ok(());
        }
        self.apply(Change::DeleteRange(&span.start, span.end()))?;
        self.replay(runs, span, problems)
    }

    /// Applies the runs of an upper partition over the lower levels, which must have been copied.
    pub(super) fn staged(
        &mut self,
        partition: &Partition,
        span: &Span,
        problems: &mut Problems,
    ) -> Result<()> {
        self.replay(open_tables(partition, problems)?, span, problems)
    }

    fn replay(
        &mut self,
        runs: Vec<MaybeTable<'_>>,
        span: &Span,
        problems: &mut Problems,
    ) -> Result<()> {
        for MaybeTable { file, table } in runs {
            let bounds = if file.has_range_deletes { span.clone() } else { file.span() };
            match table {
                Some(table) => self.table(table, &bounds, |error| file.error(error), problems)?,
                None => self.lost.push(bounds),
            }
        }
        Ok(())
    }

    /// `None` if the index fails.
    fn by_index(
        &mut self,
        partition: &Partition,
        runs: &[MaybeTable<'_>],
        span: &Span,
        problems: &mut Problems,
    ) -> Result<Option<()>> {
        let blame = |error| partition.error(error);
        let opened = partition
            .index
            .open()
            .and_then(|file| Remix::open(file, partition.index.bytes, runs).map_err(blame));
        let Some(view) = problems.note(opened)? else { return Ok(None) };
        let (mut cursor, mut gaps) = (Cursor::new(Visit::Live), Gaps::new(span));
        loop {
            match problems.note(cursor.next(&view).map_err(blame))? {
                Some(true) => {}
                Some(false) => break,
                None => return Ok(None),
            }
            match cursor.entry(&view) {
                Ok(None) => {}
                Ok(Some(entry)) => {
                    if !self.save(entry, &mut gaps, problems)? {
                        problems.note::<()>(Err(partition.dangling(cursor.slot())))?;
                        gaps.lose();
                    }
                }
                Err(error) => {
                    let is_in_index = !matches!(error, IndexError::Run { .. });
                    problems.note::<()>(Err(blame(error)))?;
                    if is_in_index {
                        return Ok(None);
                    }
                    gaps.lose();
                }
            }
        }
        self.lost.extend(gaps.finish());
        Ok(Some(()))
    }

    /// Applies a table over what has been copied so far. All that it changes lies in `bounds`.
    pub(super) fn table(
        &mut self,
        table: Table,
        bounds: &Span,
        blame: impl Fn(FileError<io::Error>) -> Error,
        problems: &mut Problems,
    ) -> Result<()> {
        let mut deleted = Vec::new();
        let read = table.deleted_ranges(|start, end| deleted.push(Span::new(start, end)));
        if problems.note(read.map_err(&blame))?.is_none() {
            self.lost.push(bounds.clone());
        }
        for span in deleted.iter().map(|span| span.intersection(bounds)) {
            Change::delete_span(&span).into_iter().try_for_each(|change| self.apply(change))?;
        }

        let (mut walk, mut gaps) = (TableWalk::new(table), Gaps::new(bounds));
        loop {
            match problems.note(walk.advance().map_err(&blame))? {
                Some(true) => {}
                Some(false) => break,
                None => break gaps.lose(),
            }
            match problems.note(walk.entry().map_err(&blame))? {
                Some(entry) => drop(self.save(entry, &mut gaps, problems)?),
                None => gaps.lose(),
            }
        }
        self.lost.extend(gaps.finish());
        Ok(())
    }

    /// Returns `false` if the entry refers to a value that has been collected.
    fn save(&mut self, entry: Entry<'_>, gaps: &mut Gaps, problems: &mut Problems) -> Result<bool> {
        let values = Rc::clone(&self.values);
        let kind = EntryKind::of(entry);
        let value = match kind.lasting() {
            EntryKind::Apart(reference) => match values.read(reference, problems)? {
                Fate::Saved(value) => Some(value),
                Fate::Lost => {
                    gaps.lose();
                    // Or an older value would come back.
                    return self
                        .apply(Change::set(entry.key, EntryKind::Tombstone)?)
                        .map(|()| true);
                }
                Fate::Dead => return Ok(false),
            },
            _ => None,
        };
        gaps.keep(entry.key);
        let (form, parts) = match value.as_deref().map_or(kind, EntryKind::Value) {
            EntryKind::Operand(operand) => (Form::Open, vec![operand]),
            EntryKind::Unfolded(list) => decode_list(list),
            whole => {
                return self
                    .apply(Change::set(entry.key, whole.until(kind.expiry()))?)
                    .map(|()| true);
            }
        };
        self.operands
            .insert(entry.key.into(), (form, parts.into_iter().map(Bytes::from).collect()));
        Ok(true)
    }
}
