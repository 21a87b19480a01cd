//! Transactions: what they read, and just when they conflict.

use std::rc::Rc;

use remix_db::{Error, Keyspace, Result, Transaction};

use super::input::{self, Range};
use super::oracle::Write;
use super::reads::{check_one_read, value_in};
use super::run::Run;
use crate::support::Clock;

fn add(transaction: &mut Transaction, to: &Keyspace, write: &Write) -> Result<()> {
    match write {
        Write::Put(key, value) => transaction.put(to, key, value),
        Write::PutUntil(key, value, at) => transaction.put_until(to, key, value, Clock::at(*at)),
        Write::Merge(key, operand) => transaction.merge(to, key, operand),
        Write::Delete(key) => transaction.delete(to, key),
        Write::DeleteRange(range) => transaction.delete_range(to, range),
    }
}

fn has_committed(outcome: Result<()>) -> Result<bool> {
    if let Err(Error::Conflict) = outcome { Ok(false) } else { outcome.map(|()| true) }
}

impl Run<'_> {
    /// It reads its own writes, and no one else does until it commits.
    pub(super) fn transact(&mut self) -> Result<()> {
        let keyspaces = [self.any_keyspace()?, self.any_keyspace()?];
        let mut transaction = self.db().transaction();
        for (name, keyspace) in &keyspaces {
            self.oracle(name).settle(&transaction.view(keyspace))?;
        }
        let (mut inside, mut views) = (self.model.clone(), Vec::new());
        for _ in 0..self.rng.usize(..24) {
            let (name, keyspace) = &keyspaces[self.rng.usize(..2)];
            let (rng, oracle) = (&mut self.rng, inside.get_mut(name).unwrap());
            let write = oracle.any_write(rng, 8);
            add(&mut transaction, keyspace, &write)?;
            let merged = if let Write::Merge(key, _) = &write { Some(key.clone()) } else { None };
            oracle.apply(write);
            match (rng.u32(..12), merged) {
                (0..3, _) => check_one_read(rng, &transaction.view(keyspace), &oracle.map)?,
                (3, _) => self.read_view(name, keyspace)?,
                (4, _) => views.push((transaction.view(keyspace), Rc::clone(&oracle.map))),
                (5..8, Some(key)) => {
                    assert_eq!(transaction.get(keyspace, &key)?, value_in(&oracle.map, &key));
                }
                _ => {}
            }
        }
        let rng = &mut self.rng;
        views.iter().try_for_each(|(view, map)| check_one_read(rng, view, map))?;
        if rng.u32(..4) == 0 {
            return Ok(());
        }
        if has_committed(transaction.commit_with(input::durability(rng)))? {
            self.model = inside;
        } else {
            assert!(keyspaces.iter().any(|(name, _)| self.model[name].rules.may_filter));
        }
        Ok(())
    }

    /// It conflicts if, and only if, a write lands in the part of a range that it went through, or a key
    /// there expires or is filtered out.
    pub(super) fn race_a_transaction(&mut self) -> Result<()> {
        let (name, keyspace) = self.any_keyspace()?;
        let mut transaction = self.db().transaction();
        let view = transaction.view(&keyspace);
        self.oracle(name).settle(&view)?;
        let (rng, before) = (&mut self.rng, self.model[name].clone());
        let (mut range, n, way) = (Range::any(rng), input::distance(rng), rng.u32(..8));
        let is_forward = way % 2 == 0;
        let reached = match way {
            0 | 2 => view.keys(&range).nth(n).transpose()?,
            1 | 3 => view.keys(&range).nth_back(n).transpose()?,
            4 | 5 => view.count(&range).map(|_| None)?,
            _ => {
                let key = input::key(rng);
                range = Range::only(&key);
                if way == 6 {
                    view.get(key).map(|_| None)?
                } else {
                    view.expiry(key).map(|_| None)?
                }
            }
        };
        let was_read = |key: &Vec<u8>| {
            let was_passed = |it: &[u8]| if is_forward { **key <= *it } else { **key >= *it };
            range.contains(key) && reached.as_deref().is_none_or(was_passed)
        };
        let read = Vec::from_iter(before.map.iter().filter(|(key, _)| was_read(key)));
        let own = Write::Put(input::key(rng), before.rules.value(rng));
        add(&mut transaction, &keyspace, &own)?;

        let conflicts = if before.rules.may_expire && rng.bool() {
            // The clock stops at the first expiry among the keys that were read, or just short of it.
            let first = read.iter().filter_map(|(_, value)| value.expiry).min();
            let to = first.filter(|&it| it < before.now + 30).unwrap_or(before.now + 3);
            let to = to - self.rng.u64(..2);
            let has_any_expired = self.set_clock(to) > 0;
            let conflicts = read.iter().any(|(_, value)| value.has_expired(to));
            self.work.conflicts_by_expiry += u64::from(conflicts);
            self.work.expiries_beside_reads += u64::from(has_any_expired && !conflicts);
            conflicts
        } else if before.rules.has_filter && rng.u32(..4) == 0 {
            keyspace.compact(&range)?;
            let after = self.view(name, &keyspace)?.1;
            let is_same = |key: &[u8]| value_in(&after, key) == value_in(&before.map, key);
            let conflicts = !read.iter().all(|(key, _)| is_same(key));
            self.work.conflicts_by_filter += u64::from(conflicts);
            conflicts
        } else {
            let rival = match &reached {
                Some(reached) if rng.u32(..4) == 0 => [reached, &[0][..rng.usize(..2)]].concat(),
                _ => input::key(rng),
            };
            let (conflicts, value) = (was_read(&rival), before.rules.value(rng));
            let write = match before.rules.operator {
                Some(_) => Write::Merge(rival, value),
                None => before.any_put(rng, rival, value),
            };
            self.write(name, &keyspace, write)?;
            self.work.conflicts += u64::from(conflicts);
            conflicts
        };
        if has_committed(transaction.commit())? {
            assert!(!conflicts, "way {way} by {n} in {range:?}");
            self.oracle(name).apply(own);
        } else {
            // A filter counts as writing all that lies between the pairs that it drops.
            assert!(conflicts || before.rules.may_filter, "way {way} by {n} in {range:?}");
        }
        Ok(())
    }

    /// Merges into one key apply in the order of their commits. Only one that reads the result conflicts.
    pub(super) fn race_merges(&mut self) -> Result<()> {
        let ((name, keyspace), key) = (self.any_keyspace()?, input::key(&mut self.rng));
        let (rules, mut racers) = (self.model[name].rules, Vec::new());
        for _ in (0..3).filter(|_| rules.operator.is_some()) {
            let (mut transaction, reads) = (self.db().transaction(), self.rng.u32(..4) == 0);
            let merge = Write::Merge(key.clone(), rules.value(&mut self.rng));
            add(&mut transaction, &keyspace, &merge)?;
            if reads {
                assert!(transaction.get(&keyspace, &key)?.is_some());
            }
            racers.push((transaction, merge, reads));
        }
        self.rng.shuffle(&mut racers);
        let mut is_written = false;
        for (transaction, merge, reads) in racers {
            if has_committed(transaction.commit())? {
                assert!(!(reads && is_written));
                self.work.racing_merges += u64::from(is_written);
                self.oracle(name).apply(merge);
                is_written = true;
            } else {
                assert!(reads && (is_written || rules.may_filter));
            }
        }
        self.get(name, &keyspace, &key)
    }

    /// `transact` runs its body again after each conflict, and writes only what the last run did.
    pub(super) fn retry_a_transaction(&mut self) -> Result<()> {
        let ((name, keyspace), key) = (self.any_keyspace()?, input::key(&mut self.rng));
        let (rivals, mut runs) = (self.rng.u32(..3), 0);
        let write = self.db().transact(|transaction| {
            let found = transaction.get(&keyspace, &key)?;
            self.oracle(name).observe(&key, found.as_deref());
            runs += 1;
            if runs <= rivals {
                let value = self.model[name].rules.value(&mut self.rng);
                self.write(name, &keyspace, Write::Put(key.clone(), value))?;
            }
            let write = loop {
                // A delete of an empty range is no write, and so could not conflict.
                match self.model[name].any_write(&mut self.rng, 100) {
                    Write::DeleteRange(_) => {}
                    write => break write,
                }
            };
            add(transaction, &keyspace, &write).map(|()| write)
        })?;
        assert!(runs == rivals + 1 || (runs > rivals && self.model[name].rules.may_filter));
        self.oracle(name).apply(write);
        Ok(())
    }
}
