//! Counting garbage in bytes, just before a job's commit.
//!
//! An index marks which entries are dead. To compare its marks with those of the index that it
//! replaces shows which have died since, and only those are read for their sizes. So every kind of
//! job is counted in the same way, and the cost follows what the job has changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::pool::Pool;
use super::value_writer::{NewValueFiles, ValuePool};
use crate::Result;
use crate::catalog::{
    Catalog, Dead, Partition, Splice, TableFile, TableWalk, ValueEdit, ValueFile, VersionEdit,
};
use crate::entry::EntryKind;
use crate::operation::KeyspaceId;
use crate::parallel::map_in_parallel;
use crate::range::Span;
use crate::shared::Shared;

/// What some jobs have made for one commit.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) splices: Vec<Splice>,
    pub(super) value_files: NewValueFiles,
    /// For each splice that needs a count: its keyspace, and the result.
    counts: Vec<(KeyspaceId, Count)>,
    filtered: Vec<(KeyspaceId, Span)>,
}

enum Count {
    Made(Changes),
    /// Damage was in the way. These are the spans of the splice's tables that have references.
    InDoubt(Vec<Span>),
}

/// For each origin, how the live bytes of its values change.
type Changes = HashMap<u64, i64>;

impl Outcome {
    /// Runs jobs that are committed together or not at all, and that bring about `new_bytes`. It
    /// sets what is dead in each new partition.
    pub(super) fn of(
        (shared, catalog): (&Shared, &Catalog),
        new_bytes: u64,
        jobs: impl FnOnce(&Pool) -> Result<Vec<Splice>>,
    ) -> Result<Self> {
        let pool = Pool { values: ValuePool::expecting(new_bytes), filtered: Default::default() };
        let splices = jobs(&pool)?;
        let (value_files, filtered) = (pool.values.finish()?, pool.filtered.into_inner());
        let replaced = |splice: &Splice| catalog.replaced_by(splice).unwrap_or_default();
        let due = Vec::from_iter(splices.iter().filter(|splice| {
            // A repaired index comes with the count of the one that it replaces.
            splice.added.iter().all(|it| it.partition.dead.get().is_none())
                && (splice.added.iter().any(|it| needs_count(&it.partition))
                    || replaced(splice).iter().any(|it| it.sizes().has_references()))
        }));
        let counts = map_in_parallel(&due, shared.options.background_threads, |splice| {
            match count(splice, replaced(splice)) {
                // Damage must not fail the job: a range delete may be there to be rid of it.
                Err(error) if error.is_damage() => {
                    tracing::warn!(%error, "could not count garbage");
                    Ok((splice.keyspace, give_up(splice, replaced(splice))))
                }
                changes => Ok((splice.keyspace, Count::Made(changes?))),
            }
        })?;
        Ok(Self { splices, value_files, counts, filtered })
    }

    pub(super) fn append(&mut self, mut other: Self) {
        self.splices.append(&mut other.splices);
        self.value_files.append(&mut other.value_files);
        self.counts.append(&mut other.counts);
        self.filtered.append(&mut other.filtered);
    }

    /// The edit of `catalog`, in which the jobs ran.
    pub(super) fn into_edit(self, shared: &Shared, catalog: &Catalog) -> VersionEdit {
        let written: u64 = self.value_files.iter().map(|(_, it)| it.file.bytes).sum();
        shared.counters.update(|counts| counts.written.values += written);
        let mut accounts = BTreeMap::<KeyspaceId, Account>::new();
        for (keyspace, file) in self.value_files {
            accounts.entry(keyspace).or_default().added.push(file);
        }
        for (keyspace, changes) in self.counts {
            accounts.entry(keyspace).or_default().post(changes);
        }
        let values =
            accounts.into_iter().filter_map(|(id, account)| account.into_edit(catalog, id));
        VersionEdit {
            values: values.collect(),
            filtered: self.filtered,
            ..VersionEdit::of_splices(self.splices)
        }
    }
}

/// One keyspace's part of a commit.
#[derive(Default)]
struct Account {
    added: Vec<Arc<ValueFile>>,
    changes: Changes,
    in_doubt: Vec<Span>,
}

impl Account {
    fn post(&mut self, count: Count) {
        match count {
            Count::InDoubt(mut spans) => self.in_doubt.append(&mut spans),
            Count::Made(changes) => {
                for (origin, change) in changes {
                    *self.changes.entry(origin).or_default() += change;
                }
            }
        }
    }

    /// Files in doubt get no live bytes, so that a collection counts each of them anew.
    fn into_edit(self, catalog: &Catalog, keyspace: KeyspaceId) -> Option<ValueEdit> {
        let old = catalog.keyspace(keyspace)?.levels.values();
        let new =
            HashMap::<_, _>::from_iter(self.added.iter().map(|it| (it.first_origin(), it.clone())));
        let mut by_file = BTreeMap::<u64, (i64, u64)>::new();
        for (origin, change) in self.changes.into_iter().filter(|(_, change)| *change != 0) {
            let found = old.holding(origin).map(|it| (&it.file, it.live_bytes));
            if let Some((file, live_bytes)) = found.or_else(|| Some((new.get(&origin)?, 0))) {
                let start = (live_bytes as i64, file.facts.value_bytes);
                by_file.entry(file.first_origin()).or_insert(start).0 += change;
            }
        }
        let (in_doubt, files) = (Span::union(self.in_doubt), old.files().iter().map(|it| &it.file));
        for file in files.chain(&self.added).filter(|_| !in_doubt.is_empty()) {
            if !Span::overlapping(&in_doubt, &file.span()).is_empty() {
                by_file.insert(file.first_origin(), (0, 0));
            }
        }
        let live_bytes =
            by_file.into_iter().map(|(first, (live, all))| (first, all.min(live.max(0) as u64)));
        let live_bytes = Vec::from_iter(live_bytes);
        let is_empty = live_bytes.is_empty() && self.added.is_empty();
        (!is_empty).then_some(ValueEdit {
            added: self.added,
            live_bytes,
            ..ValueEdit::new(keyspace)
        })
    }
}

/// Even entries need no count, since their number tells their size.
fn needs_count(partition: &Partition) -> bool {
    let (sizes, entries) = (partition.sizes(), partition.entries());
    sizes.has_references() || (entries > partition.live_keys && !sizes.are_even(entries))
}

/// Guesses what is dead in the new partitions, so that the next commit does not meet the same damage.
fn give_up(splice: &Splice, replaced: &[Arc<Partition>]) -> Count {
    let added = || splice.added.iter().map(|placed| &placed.partition);
    for new in added() {
        let part = |bytes: u64| bytes.min((bytes as f64 * new.dead_share()) as u64);
        let guess = |table: &Arc<TableFile>| Dead {
            table_bytes: part(table.data_bytes),
            value_bytes: part(table.sizes.value_bytes),
        };
        new.dead.get_or_init(|| new.tables.iter().map(guess).collect());
    }
    let tables = added().chain(replaced).flat_map(|partition| &partition.tables);
    Count::InDoubt(tables.filter(|it| it.sizes.has_references()).map(|it| it.span()).collect())
}

fn count(splice: &Splice, replaced: &[Arc<Partition>]) -> Result<Changes> {
    let mut changes = Changes::new();
    // Of the others nothing has been counted, so a table that is kept from them counts as new.
    let counted =
        replaced.iter().filter(|it| it.dead.get().is_some() || it.sizes().has_references());
    let mut old_tables = Vec::new();
    for old in counted {
        let dead = |run: usize| old.dead.get().map_or(Dead::default(), |dead| dead[run]);
        let marked = old.tables.iter().zip(marks(old)?).enumerate();
        old_tables.extend(marked.map(|(run, (table, marks))| (table, marks, dead(run))));
    }
    for placed in splice.added.iter().filter(|it| needs_count(&it.partition)) {
        let (new, mut all) = (&placed.partition, Vec::new());
        for (table, marks) in new.tables.iter().zip(marks(new)?) {
            let kept = old_tables.iter().position(|it| Arc::ptr_eq(it.0, table));
            let dead = match kept.map(|position| old_tables.swap_remove(position)) {
                Some((_, old_marks, mut dead)) => {
                    weigh(table, marks.since(&old_marks), &mut dead, &mut changes, -1)?;
                    dead
                }
                None => {
                    let mut dead = Dead::default();
                    weigh(table, marks.dead(), &mut dead, &mut changes, 0)?;
                    post_live(table, &marks, &mut changes, 1)?;
                    dead
                }
            };
            all.push(dead);
        }
        new.dead.get_or_init(|| all);
    }
    old_tables
        .iter()
        .try_for_each(|(table, marks, _)| post_live(table, marks, &mut changes, -1))?;
    Ok(changes)
}

/// Counts the values of a table's live entries in, or with a `sign` of -1 out.
fn post_live(table: &TableFile, marks: &Marks, changes: &mut Changes, sign: i64) -> Result<()> {
    match table.sizes.has_references() {
        true => weigh(table, marks.live(), &mut Dead::default(), changes, sign),
        false => Ok(()),
    }
}

/// Adds the sizes of the entries with these numbers to `sum`, and `sign` times those of their
/// values to `changes`.
fn weigh(
    table: &TableFile,
    numbers: impl Iterator<Item = u64>,
    sum: &mut Dead,
    changes: &mut Changes,
    sign: i64,
) -> Result<()> {
    let mut numbers = numbers.peekable();
    if numbers.peek().is_none() {
        return Ok(());
    }
    let mut walk = TableWalk::new(table.open()?);
    for number in numbers {
        let entry = walk.skip_to(number).and_then(|()| walk.entry());
        let entry = entry.map_err(|error| table.error(error))?;
        let [table_bytes, value_bytes] = table.weigh(entry);
        sum.table_bytes = table.data_bytes.min(sum.table_bytes + table_bytes);
        sum.value_bytes = table.sizes.value_bytes.min(sum.value_bytes + value_bytes);
        if let Some(reference) = EntryKind::of(entry).reference() {
            *changes.entry(reference.id.origin).or_default() += sign * value_bytes as i64;
        }
    }
    Ok(())
}

/// One bit for each entry of a table, which is set if it is dead.
#[derive(Default)]
struct Marks {
    /// Those of entries after the last dead one may be missing.
    words: Vec<u64>,
    entries: u64,
}

/// The marks of each of a partition's tables.
fn marks(partition: &Partition) -> Result<Vec<Marks>> {
    let mut all = Vec::from_iter(partition.tables.iter().map(|_| Marks::default()));
    if partition.entries() > partition.live_keys {
        let visited = partition.view()?.visit_slots(|slot| {
            if let Some(marks) = all.get_mut(slot.run()) {
                marks.push(slot.is_old_version() || slot.is_deleted());
            }
        });
        visited.map_err(|error| partition.error(remix_index::Error::Index(error)))?;
    }
    all.iter_mut().zip(&partition.tables).for_each(|(marks, table)| marks.entries = table.entries);
    Ok(all)
}

impl Marks {
    #[inline]
    fn push(&mut self, is_dead: bool) {
        if is_dead {
            let word = (self.entries / 64) as usize;
            self.words.resize(word + 1, 0);
            self.words[word] |= 1 << (self.entries % 64);
        }
        self.entries += 1;
    }

    fn word(&self, number: usize) -> u64 {
        self.words.get(number).copied().unwrap_or(0)
    }

    fn dead(&self) -> impl Iterator<Item = u64> {
        ones(self.words.iter().copied())
    }

    fn live(&self) -> impl Iterator<Item = u64> {
        ones((0..).map(|number| !self.word(number))).take_while(|&number| number < self.entries)
    }

    /// The entries that are dead here, and were live in `earlier`.
    fn since(&self, earlier: &Self) -> impl Iterator<Item = u64> {
        ones(self.words.iter().enumerate().map(|(number, word)| word & !earlier.word(number)))
    }
}

/// The numbers of the bits that are set.
fn ones(words: impl Iterator<Item = u64>) -> impl Iterator<Item = u64> {
    (0..).step_by(64).zip(words).flat_map(|(first, word): (u64, u64)| {
        let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
        rests
            .take_while(|&rest| rest != 0)
            .map(move |rest| first + u64::from(rest.trailing_zeros()))
    })
}
