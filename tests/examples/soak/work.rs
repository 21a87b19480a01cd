//! The soak's work, whose live data is bounded, and what must hold of it at every moment.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use remix_db::{Batch, Compression, Db, Keyspace, KeyspaceOptions, Options, Snapshot};
use remix_tests::{Outcome, key};

const PAIRS: u64 = 200_000;
const LARGE_PAIRS: u64 = 500;
const ACCOUNTS: u64 = 100;
const QUEUED: u64 = 1000;
const SNAPSHOTS: usize = 4;
const ROUNDS_PER_SNAPSHOT: u64 = 500;

/// One opening of a store, by its writer or its follower.
pub(crate) struct Store {
    pub(crate) db: Db,
    pairs: Keyspace,
    large: Keyspace,
    accounts: Keyspace,
    leases: Keyspace,
    queue: Keyspace,
    sums: Keyspace,
    /// Each with the count of rounds that it must go on showing.
    snapshots: VecDeque<(Snapshot, u64)>,
    rng: Rng,
}

impl Store {
    pub(crate) fn open(folder: &Path) -> Outcome<Self> {
        let (db, plain) = (options().open(folder)?, KeyspaceOptions::new);
        db.keyspace_with("large", plain().compression(Compression::Lz4))?;
        db.keyspace_with("leases", plain().time_to_live(Duration::from_secs(10)))?;
        db.keyspace_with("sums", plain().merge_operator("sum"))?;
        Self::of(db)
    }

    pub(crate) fn follow(folder: &Path) -> Outcome<Self> {
        Self::of(options().read_only(true).open(folder)?)
    }

    fn of(db: Db) -> Outcome<Self> {
        Ok(Self {
            pairs: db.keyspace("pairs")?,
            large: db.keyspace("large")?,
            accounts: db.keyspace("accounts")?,
            leases: db.keyspace("leases")?,
            queue: db.keyspace("queue")?,
            sums: db.keyspace("sums")?,
            snapshots: VecDeque::new(),
            rng: Rng::new(),
            db,
        })
    }

    /// Every kind of write. Rounds count from 1.
    pub(crate) fn write(&mut self, round: u64) -> Outcome {
        let Self { db, pairs, accounts, rng, .. } = self;
        let mut batch = Batch::new();
        for _ in 0..40 {
            let key = key(rng.u64(..PAIRS));
            match rng.u8(..10) {
                0 => batch.delete(pairs, &key),
                _ => batch.put(pairs, &key, key.repeat(rng.usize(1..40))),
            }
        }
        if round.is_multiple_of(50) {
            let first = rng.u64(..PAIRS);
            batch.delete_range(pairs, key(first)..key(first + 200));
        }
        let mut large = vec![0; rng.usize(8 << 10..32 << 10)];
        rng.fill(&mut large[..4 << 10]);
        batch.put(&self.large, key(rng.u64(..LARGE_PAIRS)), large);
        batch.put(&self.leases, key(round), [0; 200]);
        batch.put(&self.queue, key(round), [0; 200]);
        batch.merge(&self.sums, "rounds", 1_i64.to_le_bytes());
        batch.put(db, "rounds", round.to_le_bytes());
        db.write(batch)?;

        while self.queue.count(..)? > QUEUED {
            self.queue.pop_first(..)?;
        }
        let transfer = [(key(rng.u64(..ACCOUNTS)), 7), (key(rng.u64(..ACCOUNTS)), -7)];
        Ok(db.transact(|transaction| {
            transfer.iter().try_for_each(|(account, change)| {
                let balance = number(transaction.get(accounts, account)?.as_deref());
                transaction.put(accounts, account, (balance + change).to_le_bytes())
            })
        })?)
    }

    /// Gets and a scan, of values that must belong to their keys.
    pub(crate) fn read(&mut self) -> Outcome {
        let mut found = Vec::new();
        for _ in 0..10 {
            let key = key(self.rng.u64(..PAIRS));
            found.extend(self.pairs.get(&key)?.map(|value| (key.as_bytes().into(), value)));
        }
        for pair in self.pairs.range(key(self.rng.u64(..PAIRS))..).take(50) {
            found.push(pair?);
        }
        self.large.get(key(self.rng.u64(..LARGE_PAIRS)))?;
        match found.iter().find(|(key, value)| value.chunks(key.len()).any(|it| it != &key[..])) {
            Some(pair) => Err(format!("a wrong pair: {pair:?}").into()),
            None => Ok(()),
        }
    }

    /// Checks the present, and now and then an old snapshot. Returns the count of rounds.
    pub(crate) fn check(&mut self) -> Outcome<u64> {
        let snapshot = self.db.snapshot();
        let rounds = self.rounds_at(&snapshot)?;
        if self.snapshots.back().is_none_or(|(_, last)| rounds >= last + ROUNDS_PER_SNAPSHOT) {
            self.snapshots.push_back((snapshot, rounds));
        }
        if self.snapshots.len() > SNAPSHOTS
            && let Some((oldest, then)) = self.snapshots.pop_front()
            && self.rounds_at(&oldest)? != then
        {
            return Err(format!("the snapshot of round {then} has changed").into());
        }
        Ok(rounds)
    }

    fn rounds_at(&self, snapshot: &Snapshot) -> Outcome<u64> {
        let rounds = number(self.db.at(snapshot).get("rounds")?.as_deref());
        let merged = number(self.sums.at(snapshot).get("rounds")?.as_deref());
        let balances = self.accounts.at(snapshot).range(..).map(|it| Ok(number(Some(&it?.1))));
        let total = balances.sum::<remix_db::Result<i64>>()?;
        if (merged, total) != (rounds, 0) {
            return Err(format!("{rounds} rounds, {merged} merges, and a total of {total}").into());
        }
        Ok(rounds.try_into()?)
    }
}

/// The memtables are small, so that a soak sees hundreds of flushes. The cache is small, so that even
/// a follower fills it early, and its growth hides no leak.
fn options() -> Options {
    Options::new().memtable_bytes(8 << 20).cache_bytes(4 << 20)
}

fn number(value: Option<&[u8]>) -> i64 {
    value.map_or(0, |bytes| i64::from_le_bytes(bytes.try_into().expect("a number has 8 bytes")))
}
