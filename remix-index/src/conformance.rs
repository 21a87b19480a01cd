//! A check that a host runs on its own [`Run`], in its tests.

use alloc::borrow::ToOwned;
use alloc::vec::Vec;
use core::cmp::Ordering;

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use crate::{Entry, KeyOrder, Kind, Position, Run};

/// The furthest that a view asks a run to advance.
const MAX_ADVANCE: usize = 64;

/// Why [`check_run`] refused a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConformanceError<E> {
    /// A read of an entry that exists failed.
    #[error("entry {entry}: {error}")]
    Read {
        /// How many entries come before the one that was wanted.
        entry: u64,
        /// The run's own error.
        error: E,
    },
    /// The run breaks a rule of [`Run`].
    #[error("entry {entry}: {rule}")]
    Broken {
        /// How many entries come before the one at fault; zero for a fault of the whole run.
        entry: u64,
        /// What must hold.
        rule: &'static str,
    },
}

type Checked<T, R> = Result<T, ConformanceError<<R as Run>::Error>>;

/// Holds a run to all that a view relies on: its order, its positions and distances, and the same
/// answers in any order of reads, from a new state, and after a restart.
///
/// `reopened` must be the same data, opened anew from its files. The check takes about 90 reads
/// and 24 bytes for each entry, so give it a run of some thousands, over many blocks. It ends by
/// asking for positions that do not exist, which must not panic.
///
/// ```
/// use remix_index::{Bytewise, Entry, Table, TableBuilder, check_run};
///
/// let mut table = TableBuilder::new(1);
/// table.add(Entry::new(b"pear", b"ripe"))?;
/// let file = table.finish();
/// let open = || Table::open(&file[..], file.len() as u64);
/// check_run(&open()?, &open()?, Bytewise)?;
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
pub fn check_run<R: Run>(run: &R, reopened: &R, order: impl KeyOrder) -> Checked<(), R> {
    require::<R>(run.id() == reopened.id(), 0, "the id must outlast a restart")?;
    let is_as_long = run.entry_count() == reopened.entry_count();
    require::<R>(is_as_long, 0, "the count of entries must outlast a restart")?;
    let has_same_ranges = digest_of_ranges(run)? == digest_of_ranges(reopened)?;
    require::<R>(has_same_ranges, 0, "the range deletes must outlast a restart")?;

    let entries = read_in_order(run, &order)?;
    let mut check = Check { run, entries: &entries, state: R::State::default() };
    for number in (0..entries.len()).rev().chain(scattered(entries.len())) {
        check.holds(entries[number].position, number, "reads must work in any order")?;
        check.distances_from(number)?;
    }
    for number in scattered(entries.len()) {
        check.key_holds(entries[number].position, number)?;
    }
    for number in scattered(entries.len()) {
        check.state = R::State::default();
        check.holds(entries[number].position, number, "a read must work from a new state")?;
        let (before, after) = run.block_neighbours(entries[number].position, &check.state);
        let exist = before as usize <= number && (after as usize) < entries.len() - number;
        require::<R>(exist, number, "`block_neighbours` must count only entries that exist")?;
    }
    for number in scattered(entries.len()) {
        check.afresh_from(number, "every call must work from a new state")?;
    }
    // It goes far before it reads, since a run may learn its blocks' lengths only as it reads them.
    let mut check = Check { run: reopened, entries: &entries, state: R::State::default() };
    for number in scattered(entries.len()) {
        check.afresh_from(number, "positions must outlast a restart")?;
    }
    if !entries.is_empty() {
        check.holds(reopened.first(), 0, "`first` must outlast a restart")?;
    }

    let past_end = entries.last().map_or(0, |last| last.position.0.wrapping_add(1));
    for at in [past_end, u32::MAX.into(), 1 << 40, u64::MAX].map(Position) {
        let state = &mut R::State::default();
        run.prefetch(at, 0..MAX_ADVANCE as u32, state);
        let _ = (run.entry(at, state).is_ok(), run.key(at, state).is_ok());
        let _ = (run.advance(at, 1, state).is_ok(), run.advance_to_read(at, 1, state).is_ok());
    }
    Ok(())
}

/// What a first reading found.
struct Found {
    position: Position,
    /// A digest of all but the value.
    key: u64,
    value: u64,
}

fn digest_of_key(entry: Entry<'_>) -> u64 {
    let mut hash = Xxh3::with_seed(entry.sequence);
    hash.update(&[entry.kind as u8, entry.host_kind]);
    hash.update(entry.key);
    hash.digest()
}

/// Ranges may come in any order.
fn digest_of_ranges<R: Run>(run: &R) -> Checked<u64, R> {
    let mut sum = 0_u64;
    let each = |start: &[u8], end: Option<&[u8]>, sequence| {
        let start = digest_of_key(Entry::tombstone(start).with_sequence(sequence));
        sum = sum.wrapping_add(start ^ end.map_or(0, xxh3_64).rotate_left(1));
    };
    run.deleted_ranges_with_sequence(each).map_err(failed::<R>(0))?;
    Ok(sum)
}

fn read_in_order<R: Run>(run: &R, order: &impl KeyOrder) -> Checked<Vec<Found>, R> {
    let (mut found, mut state) = (Vec::<Found>::new(), R::State::default());
    let (mut last_key, mut last_sequence) = (Vec::new(), 0);
    while (found.len() as u64) < run.entry_count() {
        let number = found.len();
        let position = match found.last() {
            Some(last) => run.advance(last.position, 1, &mut state).map_err(failed::<R>(number))?,
            None => run.first(),
        };
        let entry = run.entry(position, &mut state).map_err(failed::<R>(number))?;
        let step = if number == 0 { Ordering::Less } else { order.compare(&last_key, entry.key) };
        for (holds, rule) in [
            (step.is_le(), "keys must ascend"),
            (step.is_lt() || entry.sequence < last_sequence, "a key's sequence numbers must fall"),
            (R::HAS_SEQUENCES || entry.sequence == 0, "`HAS_SEQUENCES` must be true"),
            (
                entry.kind != Kind::Tombstone || entry.value.is_empty(),
                "a tombstone must have no value",
            ),
        ] {
            require::<R>(holds, number, rule)?;
        }
        entry.key.clone_into(&mut last_key);
        last_sequence = entry.sequence;
        found.push(Found { position, key: digest_of_key(entry), value: xxh3_64(entry.value) });
    }
    Ok(found)
}

struct Check<'a, R: Run> {
    run: &'a R,
    entries: &'a [Found],
    state: R::State,
}

impl<R: Run> Check<'_, R> {
    /// Requires that entry `number` is read at a position.
    fn holds(&mut self, at: Position, number: usize, rule: &'static str) -> Checked<(), R> {
        let expected = &self.entries[number];
        let entry = self.run.entry(at, &mut self.state).map_err(failed::<R>(number))?;
        let is_same =
            digest_of_key(entry) == expected.key && xxh3_64(entry.value) == expected.value;
        require::<R>(is_same, number, rule)?;
        self.key_holds(at, number)
    }

    fn key_holds(&mut self, at: Position, number: usize) -> Checked<(), R> {
        let expected = &self.entries[number];
        let entry = self.run.key(at, &mut self.state).map_err(failed::<R>(number))?;
        let is_value_right = entry.value.is_empty() || xxh3_64(entry.value) == expected.value;
        let is_same = digest_of_key(entry) == expected.key && is_value_right;
        require::<R>(is_same, number, "`key` must give what `entry` does, but for the value")
    }

    /// Makes each kind of call the first on a new state, as a get does.
    fn afresh_from(&mut self, number: usize, rule: &'static str) -> Checked<(), R> {
        let (run, from) = (self.run, self.entries[number].position);
        let to = (number + MAX_ADVANCE).min(self.entries.len() - 1);
        let mut steps = [R::advance, R::advance_to_read];
        steps.rotate_left(number % 2);
        for step in steps {
            self.state = R::State::default();
            let at = step(run, from, (to - number) as u32, &mut self.state);
            self.holds(at.map_err(failed::<R>(to))?, to, rule)?;
        }
        self.state = R::State::default();
        self.holds(from, number, rule)?;
        self.state = R::State::default();
        self.key_holds(from, number)
    }

    /// Tries a few distances, which between them cover all as `number` goes along.
    fn distances_from(&mut self, number: usize) -> Checked<(), R> {
        let (run, from) = (self.run, self.entries[number].position);
        let furthest = MAX_ADVANCE.min(self.entries.len() - number - 1);
        for distance in [0, 1, 2, number % 13, number % MAX_ADVANCE, MAX_ADVANCE] {
            let (to, distance) = (number + distance.min(furthest), distance.min(furthest) as u32);
            let at = run.advance(from, distance, &mut self.state).map_err(failed::<R>(to))?;
            self.holds(at, to, "`advance` must go as far as that many single steps")?;
            let at = run.advance_to_read(from, distance, &mut self.state);
            self.holds(
                at.map_err(failed::<R>(to))?,
                to,
                "`advance_to_read` must agree with `advance`",
            )?;
            run.prefetch(from, distance..distance, &mut self.state);
            run.prefetch(from, 0..distance + 1, &mut self.state);
            self.holds(self.entries[to].position, to, "`prefetch` must not change what is read")?;
        }
        Ok(())
    }
}

/// Each number below `count` once, in an order that jumps about.
fn scattered(count: usize) -> impl Iterator<Item = usize> {
    let range = count.next_power_of_two();
    let step = (range / 8 * 5) | 1;
    (0..range).map(move |it| it.wrapping_mul(step) & (range - 1)).filter(move |&it| it < count)
}

fn require<R: Run>(holds: bool, number: usize, rule: &'static str) -> Checked<(), R> {
    if holds { Ok(()) } else { Err(ConformanceError::Broken { entry: number as u64, rule }) }
}

fn failed<R: Run>(number: usize) -> impl FnOnce(R::Error) -> ConformanceError<R::Error> {
    move |error| ConformanceError::Read { entry: number as u64, error }
}
