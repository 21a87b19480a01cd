//! Long dead stretches and many counts, beside all that can make a memo false, against a `BTreeMap`.
//!
//! `REMIX_SEED` chooses the first seed and `REMIX_SEEDS` how many are run.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fastrand::Rng;

use super::{key, stepped};
use crate::{Batch, Db, Error, KeyspaceOptions, Result, SimDisk, Transaction, View};

const KEPT: &str = "value";
const DOOMED: &str = "doomed";

#[derive(Clone, Copy)]
struct Value {
    /// In milliseconds, as all times here are.
    expiry: Option<u64>,
    bytes: &'static str,
}

const LASTING: Value = Value { expiry: None, bytes: KEPT };

/// The keys that have not expired.
type Keys = Rc<BTreeMap<u32, Value>>;

/// What the keyspace is given beside puts and deletes.
#[derive(Clone, Copy, Debug)]
struct Mix {
    keys: u32,
    merges: bool,
    expires: bool,
    filters: bool,
}

const PLAIN: Mix = Mix { keys: 1500, merges: false, expires: false, filters: false };

enum Write {
    Put(u32, Value),
    Merge(u32),
    Delete(u32),
    DeleteRange(Range<u32>),
}

/// How often each state was met.
#[derive(Debug, Default)]
struct Reached {
    dead_memos: u64,
    count_memos: u64,
    /// A memo of counts, over a bottom level with expired keys.
    due_memos: u64,
    /// The same, with an upper level between.
    staged_due_memos: u64,
    /// A read at an earlier time than the present's, with which it shares its memos.
    earlier_reads: u64,
    conflicts: u64,
    /// A commit after keys had expired, but none that it had counted.
    spared_commits: u64,
    filtered: u64,
    drains: u64,
    cleanings: u64,
}

fn system_time(time: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(time)
}

fn apply(writes: &[Write], model: &mut Keys, now: u64) {
    let map = Rc::make_mut(model);
    for write in writes {
        match write {
            Write::Put(number, value) => drop(map.insert(*number, *value)),
            Write::Merge(number) => drop(map.insert(*number, LASTING)),
            Write::Delete(number) => drop(map.remove(number)),
            Write::DeleteRange(range) => map.retain(|it, _| !range.contains(it)),
        }
    }
    map.retain(|_, value| value.expiry.is_none_or(|expiry| expiry > now));
}

fn write_batch(db: &Db, writes: &[Write]) -> Result<()> {
    let mut batch = Batch::new();
    for write in writes {
        match *write {
            Write::Put(number, Value { expiry: None, bytes }) => batch.put(db, key(number), bytes),
            Write::Put(number, Value { expiry: Some(at), bytes }) => {
                batch.put_until(db, key(number), bytes, system_time(at));
            }
            Write::Merge(number) => batch.merge(db, key(number), KEPT),
            Write::Delete(number) => batch.delete(db, key(number)),
            Write::DeleteRange(Range { start, end }) => {
                batch.delete_range(db, key(start)..key(end))
            }
        }
    }
    db.write(batch)
}

fn write_in(db: &Db, transaction: &mut Transaction, writes: &[Write]) -> Result<()> {
    writes.iter().try_for_each(|write| match *write {
        Write::Put(number, Value { expiry: None, bytes }) => {
            transaction.put(db, key(number), bytes)
        }
        Write::Put(number, Value { expiry: Some(at), bytes }) => {
            transaction.put_until(db, key(number), bytes, system_time(at))
        }
        Write::Merge(number) => transaction.merge(db, key(number), KEPT),
        Write::Delete(number) => transaction.delete(db, key(number)),
        Write::DeleteRange(Range { start, end }) => {
            transaction.delete_range(db, key(start)..key(end))
        }
    })
}

struct Trial<'a> {
    rng: Rng,
    mix: Mix,
    db: Db,
    clock: Arc<AtomicU64>,
    /// The latest time that the clock has shown.
    now: u64,
    model: Keys,
    /// Each with its time.
    held: Vec<(View, Keys, u64)>,
    reached: &'a mut Reached,
}

impl<'a> Trial<'a> {
    fn new(seed: u64, mix: Mix, reached: &'a mut Reached) -> Result<Self> {
        let now = 1_000_000;
        let clock = Arc::new(AtomicU64::new(now));
        let shown = Arc::clone(&clock);
        let db = stepped([8 << 10, 64 << 10, 4 << 20][seed as usize % 3])
            .clock(move || system_time(shown.load(Ordering::Relaxed)))
            .define_filter("kept", |_, value| value != DOOMED.as_bytes())
            .open_store(SimDisk::new())?;
        if mix.merges {
            db.keyspace_with("default", KeyspaceOptions::new().merge_operator("max-bytes"))?;
        }
        if mix.filters {
            db.keyspace_with("default", KeyspaceOptions::new().compaction_filter("kept"))?;
        }
        let (rng, model, held) = (Rng::with_seed(seed), Keys::default(), Vec::new());
        let mut trial = Self { rng, mix, db, clock, now, model, held, reached };
        // A bottom level of many zones, of which some are due long before the others.
        for start in (0..mix.keys).step_by(500).filter(|_| mix.expires) {
            trial.ingest(start..start + 500, 1)?;
        }
        Ok(trial)
    }

    /// `longest` is in thousandths of all keys.
    fn any_range(&mut self, longest: u32) -> Range<u32> {
        let start = self.rng.u32(..self.mix.keys);
        start..start + self.rng.u32(1..=longest * self.mix.keys / 1000)
    }

    /// Their keys expire never, together, in either order, at random, or but for a few never.
    fn puts(&mut self, numbers: impl Iterator<Item = u32>) -> Vec<Write> {
        let (rng, mix) = (&mut self.rng, self.mix);
        let longest = [10, 100, 600][rng.usize(..3)];
        let (pattern, first) = (rng.u8(..6), self.now + rng.u64(..longest));
        let dooms = mix.filters && rng.u8(..4) == 0;
        let put = |(place, number): (u64, u32)| {
            let expiry = match pattern {
                0 => None,
                1 => Some(first),
                2 => Some(first + place / 8),
                3 => Some(first + 60 - place.min(480) / 8),
                4 => Some(first + rng.u64(..300)),
                _ => (rng.u8(..100) == 0).then(|| first + rng.u64(..100)),
            };
            let bytes = if dooms && rng.bool() { DOOMED } else { KEPT };
            match mix.merges && pattern > 1 {
                true => Write::Merge(number),
                false => {
                    Write::Put(number, Value { expiry: expiry.filter(|_| mix.expires), bytes })
                }
            }
        };
        (0..).zip(numbers).map(put).collect()
    }

    /// Some writes of one pattern.
    fn any_writes(&mut self, model: &Keys) -> Vec<Write> {
        let (one, range) = (self.rng.u32(..self.mix.keys), self.any_range(100));
        match self.rng.u8(..17) {
            0..4 => self.puts(range),
            4..7 => range.take(150).map(Write::Delete).collect(),
            7 => vec![Write::DeleteRange(self.any_range(200))],
            8 => range.take(30).map(|it| Write::DeleteRange(it..it + 1)).collect(),
            9 => Vec::from_iter(model.keys().take(10).map(|&it| Write::Delete(it))),
            10 => Vec::from_iter(model.keys().rev().take(10).map(|&it| Write::Delete(it))),
            11 => vec![Write::Delete(one)],
            12 => self.puts((one % 97..self.mix.keys).step_by(97)),
            _ => self.puts(one..one + 1),
        }
    }

    fn check_reads(&mut self, view: &View, model: &Keys) -> Result<()> {
        let number = |key: crate::Bytes| u32::from_be_bytes(key[..].try_into().unwrap());
        for _ in 0..3 {
            let range = if self.rng.bool() { 0..u32::MAX } else { self.any_range(1000) };
            let (bounds, n) = (key(range.start)..key(range.end), self.rng.usize(..=model.len()));
            let mut keys = view.keys(&bounds);
            let mut expected = model.range(range.clone()).map(|(&number, _)| number);
            let way = self.rng.u8(..6);
            let (found, expected): (Vec<_>, Vec<_>) = match way {
                0 => (keys.take(20).collect(), expected.take(20).collect()),
                1 => (keys.rev().take(20).collect(), expected.rev().take(20).collect()),
                2 => (Vec::from_iter(keys.nth(n)), Vec::from_iter(expected.nth(n))),
                3 => (Vec::from_iter(keys.nth_back(n)), Vec::from_iter(expected.nth_back(n))),
                4 if self.rng.u8(..8) == 0 => (keys.collect(), expected.collect()),
                _ => {
                    assert_eq!(view.count(&bounds)?, expected.count() as u64, "{range:?}");
                    continue;
                }
            };
            let found = found.into_iter().map(|key| key.map(number)).collect::<Result<Vec<_>>>()?;
            assert_eq!(found, expected, "way {way} by {n} in {range:?}");
        }
        Ok(())
    }

    /// Gets, which use no memo, tell what the filter has dropped.
    fn check_present(&mut self) -> Result<()> {
        let doomed = self.model.iter().filter(|(_, value)| value.bytes == DOOMED);
        for number in Vec::from_iter(doomed.map(|(&number, _)| number)) {
            if !self.db.contains_key(key(number))? {
                Rc::make_mut(&mut self.model).remove(&number);
                self.reached.filtered += 1;
            }
        }
        self.check_reads(&self.db.view(), &self.model.clone())
    }

    fn check_held(&mut self) -> Result<()> {
        self.held.drain(..self.held.len().saturating_sub(6));
        for (view, model, time) in self.held.clone() {
            self.reached.earlier_reads += u64::from(time < self.now);
            self.check_reads(&view, &model)?;
        }
        Ok(())
    }

    fn move_clock(&mut self) {
        // A store keeps to a time only if it has read it.
        drop(self.db.snapshot());
        let time = self.now - 2 + self.rng.u64(..10);
        self.clock.store(time, Ordering::Relaxed);
        self.now = self.now.max(time);
        apply(&[], &mut self.model, self.now);
    }

    fn ingest(&mut self, range: Range<u32>, step: usize) -> Result<()> {
        let (mut ingest, puts) = (self.db.ingest(), self.puts(range.step_by(step)));
        for put in &puts {
            match *put {
                Write::Put(number, Value { expiry: Some(at), bytes }) => {
                    ingest.put_until(&self.db, key(number), bytes, system_time(at))?;
                }
                Write::Put(number, value) => ingest.put(&self.db, key(number), value.bytes)?,
                Write::Merge(number) => ingest.put(&self.db, key(number), KEPT)?,
                _ => unreachable!(),
            }
        }
        apply(&puts, &mut self.model, self.now);
        ingest.commit()
    }

    /// It reads at the time of its start, while the present moves on.
    fn transact(&mut self) -> Result<()> {
        let (mut transaction, mut own, start) =
            (self.db.transaction(), self.model.clone(), self.now);
        let (moves_clock, mut all) = (self.mix.expires && self.rng.bool(), Vec::new());
        for _ in 0..self.rng.u8(1..6) {
            let writes = self.any_writes(&own);
            write_in(&self.db, &mut transaction, &writes)?;
            apply(&writes, &mut own, start);
            all.extend(writes);
            if moves_clock {
                self.move_clock();
                self.check_present()?;
            }
            self.check_reads(&transaction.view(&self.db), &own)?;
            if self.rng.u8(..8) == 0 {
                self.held.push((transaction.view(&self.db), own.clone(), start));
            }
        }
        if !moves_clock && self.rng.bool() {
            match transaction.commit() {
                // The commit may have to flush first, and the filter then drops what was read.
                Err(Error::Conflict) if self.mix.filters => {}
                outcome => outcome.map(|()| apply(&all, &mut self.model, self.now))?,
            }
        }
        Ok(())
    }

    /// It conflicts if, and only if, a key that it has counted or skipped expires.
    fn outlast_a_count(&mut self) -> Result<()> {
        let (mut transaction, before) = (self.db.transaction(), self.model.clone());
        let (range, n, way) = (self.any_range(300), self.rng.usize(..500), self.rng.u8(..3));
        let (view, bounds) = (transaction.view(&self.db), key(range.start)..key(range.end));
        let numbers = before.range(range.clone()).map(|(&number, _)| number);
        let read: Vec<_> = match way {
            0 => view.count(&bounds).map(|_| numbers.collect())?,
            1 => view.keys(&bounds).nth(n).transpose().map(|_| numbers.take(n + 1).collect())?,
            _ => {
                view.keys(&bounds).nth_back(n).transpose()?;
                numbers.rev().take(n + 1).collect()
            }
        };
        let put = [Write::Put(range.start, LASTING)];
        write_in(&self.db, &mut transaction, &put)?;
        self.move_clock();
        if read.iter().all(|number| self.model.contains_key(number)) {
            self.reached.spared_commits += u64::from(self.model.len() < before.len());
            apply(&put, &mut self.model, self.now);
            return transaction.commit();
        }
        assert!(
            matches!(transaction.commit(), Err(Error::Conflict)),
            "way {way} by {n} in {range:?}"
        );
        self.reached.conflicts += 1;
        Ok(())
    }

    fn operate(&mut self) -> Result<()> {
        match self.rng.u8(..if self.mix.expires { 54 } else { 40 }) {
            0..20 => {
                let writes = self.any_writes(&self.model.clone());
                write_batch(&self.db, &writes)?;
                apply(&writes, &mut self.model, self.now);
            }
            20..23 => self.held.push((self.db.view(), self.model.clone(), self.now)),
            23..26 => drop(self.db.step()?),
            26 if self.rng.bool() => self.db.flush()?,
            26 => {
                // A read between the flush and the ingest leaves memos in an empty memtable.
                self.db.flush()?;
                self.check_present()?;
                let range = self.any_range(270);
                self.ingest(range, 7)?;
            }
            27..31 => self.transact()?,
            31..40 => self.check_held()?,
            40..43 if !self.mix.filters => self.outlast_a_count()?,
            _ => self.move_clock(),
        }
        self.note_memos();
        self.check_present()
    }

    fn note_memos(&mut self) {
        let version = self.db.handle.versions.current.load_full();
        let (layers, reached) = (version.layers(self.db.id).unwrap(), &mut *self.reached);
        let has_counts = !layers.active.memos.counts.is_empty(layers.epoch);
        let is_due = has_counts && layers.levels.bottom().has_expired(layers.clock.now());
        reached.dead_memos += u64::from(!layers.active.memos.dead.is_empty(layers.epoch));
        reached.count_memos += u64::from(has_counts);
        reached.due_memos += u64::from(is_due);
        reached.staged_due_memos += u64::from(is_due && layers.levels.upper().next().is_some());
    }
}

fn check(mix: Mix, seeds: u64) -> Reached {
    let setting = |name| std::env::var(name).ok().map(|it| it.parse::<u64>().unwrap());
    let first = setting("REMIX_SEED").unwrap_or(0);
    let mut reached = Reached::default();
    for seed in first..first + setting("REMIX_SEEDS").unwrap_or(seeds) {
        println!("REMIX_SEED={seed}");
        let before = [reached.dead_memos, reached.count_memos];
        let mut trial = Trial::new(seed, mix, &mut reached).unwrap();
        trial.check_present().unwrap();
        (0..400).try_for_each(|_| trial.operate()).unwrap();
        let stats = trial.db.stats();
        reached.drains += stats.drains;
        reached.cleanings += stats.cleanings;
        let has_memos = reached.dead_memos > before[0] + 20 && reached.count_memos > before[1] + 20;
        assert!(has_memos, "{before:?} before {reached:?}");
    }
    println!("{reached:?}");
    reached
}

#[test]
fn memos_hold_through_writes_flushes_snapshots_transactions_and_ingests() {
    check(PLAIN, 18);
}

#[test]
fn memos_hold_through_merges() {
    check(Mix { merges: true, ..PLAIN }, 6);
}

#[test]
fn memos_hold_as_keys_expire_and_are_swept_out() {
    let reached = check(Mix { keys: 5000, expires: true, ..PLAIN }, 12);
    let Reached { due_memos, staged_due_memos, earlier_reads, .. } = reached;
    assert!(due_memos > 500 && staged_due_memos > 100 && earlier_reads > 500);
    assert!(reached.conflicts > 10 && reached.spared_commits > 10);
    assert!(reached.drains > 0 && reached.cleanings > 0);
}

#[test]
fn memos_hold_as_a_filter_drops_keys() {
    assert!(check(Mix { filters: true, ..PLAIN }, 3).filtered > 100);
    let reached = check(Mix { keys: 3000, expires: true, filters: true, ..PLAIN }, 3);
    assert!(reached.filtered > 100 && reached.due_memos > 100);
}
