//! Every way to write, done to the store and to the model.

use std::collections::BTreeSet;
use std::rc::Rc;

use fastrand::Rng;
use remix_db::{Batch, Error, Result};

use super::Map;
use super::input::{self, NUMBERS, Range};
use super::reads::{check_one_read, value_in};
use super::run::{Model, Run};
use crate::support::assert_fails;

enum Write {
    Put(Vec<u8>, Rc<[u8]>),
    Delete(Vec<u8>),
    DeleteRange(Range),
}

impl Write {
    /// One in `odds` is a range delete.
    fn any(rng: &mut Rng, odds: u32) -> Self {
        match (rng.u32(..odds), rng.u32(..5)) {
            (0, _) => Self::DeleteRange(Range::to_delete(rng)),
            (_, 0) => Self::Delete(input::key(rng)),
            _ => Self::Put(input::key(rng), input::value(rng)),
        }
    }

    fn apply(self, map: &mut Map) {
        match self {
            Self::Put(key, value) => drop(map.insert(key, value)),
            Self::Delete(key) => drop(map.remove(&key)),
            Self::DeleteRange(range) => map.retain(|key, _| !range.contains(key)),
        }
    }
}

fn map_of<'a>(model: &'a mut Model, name: &str) -> &'a mut Map {
    Rc::make_mut(&mut model.get_mut(name).unwrap().map)
}

impl Run<'_> {
    pub(super) fn write_one(&mut self) -> Result<()> {
        let (name, keyspace) = self.any_keyspace()?;
        let keyspace = keyspace.with_durability(input::durability(&mut self.rng));
        let write = Write::any(&mut self.rng, 10);
        match &write {
            Write::Put(key, value) => keyspace.put(key, value)?,
            Write::Delete(key) => keyspace.delete(key)?,
            Write::DeleteRange(range) => keyspace.delete_range(range)?,
        }
        write.apply(map_of(&mut self.model, name));
        Ok(())
    }

    pub(super) fn write_batch(&mut self) -> Result<()> {
        let mut batch = Batch::new();
        for _ in 0..self.rng.usize(..60) {
            let (name, keyspace) = self.any_keyspace()?;
            let write = Write::any(&mut self.rng, 150);
            match &write {
                Write::Put(key, value) => batch.put(&keyspace, key, value),
                Write::Delete(key) => batch.delete(&keyspace, key),
                Write::DeleteRange(range) => batch.delete_range(&keyspace, range),
            }
            write.apply(map_of(&mut self.model, name));
        }
        self.db().write_with(batch, input::durability(&mut self.rng))
    }

    pub(super) fn compare_and_swap(&mut self) -> Result<()> {
        let (name, keyspace) = self.any_keyspace()?;
        let (rng, map) = (&mut self.rng, map_of(&mut self.model, name));
        let key = input::key(rng);
        let [guess, new] = [(); 2].map(|()| rng.bool().then(|| input::value(rng)));
        let expected = if rng.bool() { map.get(&key).cloned() } else { guess };
        let outcome = keyspace.compare_and_swap(&key, expected.as_deref(), new.as_deref())?;
        if expected.as_ref() != map.get(&key) {
            assert_eq!(outcome, Err(value_in(map, &key)));
            return Ok(());
        }
        assert_eq!(outcome, Ok(()));
        new.map_or(Write::Delete(key.clone()), |value| Write::Put(key, value)).apply(map);
        Ok(())
    }

    /// It reads its own writes, and no one else does until it commits.
    pub(super) fn transact(&mut self) -> Result<()> {
        let keyspaces = [self.any_keyspace()?, self.any_keyspace()?];
        let (mut transaction, mut inside) = (self.db().transaction(), self.model.clone());
        let (rng, mut views) = (&mut self.rng, Vec::new());
        for _ in 0..rng.usize(..24) {
            let (name, keyspace) = &keyspaces[rng.usize(..2)];
            let write = Write::any(rng, 8);
            match &write {
                Write::Put(key, value) => transaction.put(keyspace, key, value)?,
                Write::Delete(key) => transaction.delete(keyspace, key)?,
                Write::DeleteRange(range) => transaction.delete_range(keyspace, range)?,
            }
            write.apply(map_of(&mut inside, name));
            match rng.u32(..12) {
                0..3 => check_one_read(rng, &transaction.view(keyspace), &inside[name].map)?,
                3 => check_one_read(rng, &keyspace.view(), &self.model[name].map)?,
                4 => views.push((transaction.view(keyspace), Rc::clone(&inside[name].map))),
                _ => {}
            }
        }
        views.iter().try_for_each(|(view, map)| check_one_read(rng, view, map))?;
        if rng.u32(..4) > 0 {
            transaction.commit_with(input::durability(rng))?;
            self.model = inside;
        }
        Ok(())
    }

    /// A write conflicts if, and only if, it lands in the part of a range that was gone through.
    pub(super) fn race_a_transaction(&mut self) -> Result<()> {
        let (name, keyspace) = self.any_keyspace()?;
        let mut transaction = self.db().transaction();
        let (rng, map) = (&mut self.rng, map_of(&mut self.model, name));
        let (range, n, is_forward) = (Range::any(rng), input::distance(rng), rng.bool());
        let mut keys = transaction.view(&keyspace).keys(&range);
        let reached = if is_forward { keys.nth(n) } else { keys.nth_back(n) }.transpose()?;

        let rival = match &reached {
            Some(reached) if rng.u32(..4) == 0 => [reached, &[0][..rng.usize(..2)]].concat(),
            _ => input::key(rng),
        };
        let was_passed = reached
            .is_none_or(|reached| if is_forward { *rival <= *reached } else { *rival >= *reached });
        let conflicts = range.contains(&rival) && was_passed;
        let (key, [own, rivals]) = (input::key(rng), [input::value(rng), input::value(rng)]);
        keyspace.put(&rival, &rivals)?;
        map.insert(rival, rivals);
        transaction.put(&keyspace, &key, &own)?;
        if conflicts {
            assert_fails!(transaction.commit(), Error::Conflict);
            self.work.conflicts += 1;
        } else {
            transaction.commit()?;
            map.insert(key, own);
        }
        Ok(())
    }

    /// The store is written and compacted while the ingest is open, so that partitions move under it.
    pub(super) fn ingest(&mut self) -> Result<()> {
        let mut ingest = self.db().ingest();
        let mut streams = vec![self.any_keyspace()?, self.any_keyspace()?];
        streams.dedup_by_key(|(name, _)| *name);
        let mut puts = Vec::new();
        for (name, keyspace) in &streams {
            let rng = &mut self.rng;
            let start = rng.u32(..NUMBERS);
            let keys: BTreeSet<_> = match rng.u32(..8) {
                0 => (0..1500).map(|_| input::key(rng)).collect(),
                1 | 2 => (0..rng.usize(..20)).map(|_| input::key(rng)).collect(),
                // Past all numbered keys.
                3 => (0..rng.u32(..200)).map(|n| format!("z{start:04}{n:03}").into()).collect(),
                _ => (start..start + rng.u32(..300)).map(input::numbered_key).collect(),
            };
            for key in keys {
                let value = input::value(rng);
                ingest.put(keyspace, &key, &value)?;
                puts.push((*name, key, value));
            }
        }
        if self.rng.bool() {
            self.write_batch()?;
            self.write_one()?;
            streams[0].1.compact(Range::any(&mut self.rng))?;
        }
        match (self.rng.u32(..8), puts.first()) {
            (0, _) => drop(ingest),
            (1, Some((name, key, _))) => {
                let keyspace = self.db().keyspace(name)?;
                assert_fails!(ingest.put(&keyspace, key, ""), Error::Unsorted { .. });
                assert_fails!(ingest.commit(), Error::Unsorted { .. });
            }
            _ => {
                ingest.commit()?;
                for (name, key, value) in puts {
                    map_of(&mut self.model, name).insert(key, value);
                }
            }
        }
        Ok(())
    }
}
