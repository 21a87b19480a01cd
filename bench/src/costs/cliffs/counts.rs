//! `count` and `nth` while keys wait above the partitions, whose indexes do not count them.

use std::mem::take;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::trial::{Figure, Trial};
use crate::engine::Config;
use crate::store::{Store, timed};
use crate::work::{Order, PAIR_BYTES};

/// How many keys are in the partitions for each that waits.
const BASE_FACTOR: usize = 8;

/// The slots whose keys are counted together.
const GROUP_SLOTS: usize = 512;

pub fn in_memtable(trial: &Trial) -> Result<Vec<Figure>> {
    measure(trial, "in the memtable", Config::default(), |_| Ok(Vec::new()))
}

/// The waiting keys are eight memtables' worth, and the store 64, so that flushes are staged.
pub fn in_upper_level(trial: &Trial) -> Result<Vec<Figure>> {
    let memtable_bytes = ((trial.size * PAIR_BYTES / 8) as u64).max(64 << 10);
    let config = Config { memtable_bytes, table_bytes: memtable_bytes / 4, ..Config::default() };
    measure(trial, "in upper levels", config, |store| {
        let bytes = store.db()?.stats().keyspaces[0].staged_bytes;
        ensure!(bytes > 0 || trial.options.is_quick(), "no key is in an upper level");
        Ok(vec![Figure::mebibytes("(what upper levels hold meanwhile)", bytes)])
    })
}

/// Each call has its own store. Its first time is its widest, and so pays for all that it needs.
fn measure(
    trial: &Trial,
    place: &str,
    config: Config,
    describe: impl Fn(&Store) -> Result<Vec<Figure>>,
) -> Result<Vec<Figure>> {
    let mut counted = Counted::with_waiting_keys(trial, config)?;
    let mut is_first = true;
    let mut figures = trial.calls(&format!("put, then `count` with keys {place}"), || {
        counted.put()?;
        let (keys, slots) = (&counted.store.model.keys, counted.slots());
        let (random, margin) =
            (&mut counted.random, if take(&mut is_first) { 1 } else { slots / 10 });
        let (start, end) = (random.usize(..margin), slots - 1 - random.usize(..margin));
        let (db, range) = (counted.store.db()?, keys.get(start)..keys.get(end));
        let (count, spent) = timed(|| db.count(range))?;
        ensure!(count as usize == counted.rank(end) - counted.rank(start), "a count is wrong");
        Ok(spent)
    })?;

    drop(counted);
    let mut counted = Counted::with_waiting_keys(trial, config)?;
    let description = describe(&counted.store)?;
    let mut is_first = true;
    figures.extend(trial.calls(&format!("put, then `nth` with keys {place}"), || {
        counted.put()?;
        let slots = counted.slots();
        // The load filled every even slot.
        let least = if take(&mut is_first) { slots / 2 - 1 } else { slots / 4 };
        let slot = 2 * counted.random.usize(least..slots / 2);
        let (db, rank) = (counted.store.db()?, counted.rank(slot));
        let (pair, spent) = timed(|| db.range(..).nth(rank).transpose())?;
        let (key, value) = pair.context("`nth` found no pair")?;
        ensure!(counted.store.model.has_pair(slot, Some((&key, &value))), "`nth` is wrong");
        Ok(spent)
    })?);
    figures.extend(description);
    Ok(figures)
}

/// A store with the number of keys in each group of slots. Counting the whole model between two
/// calls would push the store out of the processor's cache.
struct Counted {
    store: Store,
    groups: Vec<u16>,
    random: Rng,
}

impl Counted {
    fn with_waiting_keys(trial: &Trial, config: Config) -> Result<Self> {
        let pairs = BASE_FACTOR * trial.size;
        let loading = Config { table_bytes: config.table_bytes, ..Config::default() };
        let mut store = trial.store(pairs, loading)?;
        store.load(Order::Sequential)?;
        let store = store.reopen(config, |_| Ok(()))?;
        store.scan_all()?;
        let group = |start| store.model.filled(start..(start + GROUP_SLOTS).min(2 * pairs)) as u16;
        let groups = (0..2 * pairs).step_by(GROUP_SLOTS).map(group).collect();
        let mut counted = Self { store, groups, random: Rng::with_seed(2) };
        (0..trial.size).try_for_each(|_| counted.put())?;
        counted.store.engine.wait_idle()?;
        Ok(counted)
    }

    fn slots(&self) -> usize {
        2 * self.store.model.keys.count()
    }

    /// As likely a new key as an overwrite.
    fn put(&mut self) -> Result<()> {
        let slot = self.random.usize(..self.slots());
        self.groups[slot / GROUP_SLOTS] += u16::from(!self.store.model.is_filled(slot));
        let (key, value) = self.store.model.set(slot);
        Ok(self.store.db()?.put(key, value)?)
    }

    /// How many keys come before a slot.
    fn rank(&self, slot: usize) -> usize {
        let group = slot / GROUP_SLOTS;
        let before: usize = self.groups[..group].iter().map(|&keys| usize::from(keys)).sum();
        before + self.store.model.filled(group * GROUP_SLOTS..slot)
    }
}
