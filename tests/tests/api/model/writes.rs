//! Every way to write without reading, done to the store and to the model.

use std::collections::BTreeSet;

use remix_db::{Batch, Error, Keyspace, Result};

use super::input::{self, NUMBERS, Range};
use super::oracle::{Value, Write};
use super::run::Run;
use crate::support::{Clock, assert_fails};

impl Run<'_> {
    pub(super) fn write(&mut self, name: &str, keyspace: &Keyspace, write: Write) -> Result<()> {
        match &write {
            Write::Put(key, value) => keyspace.put(key, value)?,
            Write::PutUntil(key, value, at) => keyspace.put_until(key, value, Clock::at(*at))?,
            Write::Merge(key, operand) => keyspace.merge(key, operand)?,
            Write::Delete(key) => keyspace.delete(key)?,
            Write::DeleteRange(range) => keyspace.delete_range(range)?,
        }
        self.oracle(name).apply(write);
        Ok(())
    }

    pub(super) fn write_one(&mut self) -> Result<()> {
        let (name, keyspace) = self.any_keyspace()?;
        let keyspace = keyspace.with_durability(input::durability(&mut self.rng));
        let write = self.model[name].any_write(&mut self.rng, 10);
        self.write(name, &keyspace, write)
    }

    /// Small operands over a large value, which a memtable stacks and a table may store apart.
    pub(super) fn merge_into_one_key(&mut self) -> Result<()> {
        let ((name, keyspace), key) = (self.any_keyspace()?, input::key(&mut self.rng));
        let rules = self.model[name].rules;
        match rules.operator {
            None | Some("sum") => {
                assert_fails!(keyspace.merge(&key, ""), Error::InvalidArgument { .. });
            }
            Some(_) => {
                let large = vec![self.rng.u8(..); self.rng.usize(130..6000)];
                self.write(name, &keyspace, Write::Put(key.clone(), large.into()))?;
            }
        }
        for _ in (0..self.rng.u32(..30)).filter(|_| rules.operator.is_some()) {
            let operand = rules.value(&mut self.rng);
            self.write(name, &keyspace, Write::Merge(key.clone(), operand))?;
            match self.rng.u32(..40) {
                0 => self.db().flush()?,
                1..10 => self.get(name, &keyspace, &key)?,
                _ => {}
            }
        }
        self.get(name, &keyspace, &key)
    }

    pub(super) fn write_batch(&mut self) -> Result<()> {
        let (mut batch, mut writes) = (Batch::new(), Vec::new());
        for _ in 0..self.rng.usize(..60) {
            let (name, to) = self.any_keyspace()?;
            let write = self.model[name].any_write(&mut self.rng, 150);
            match &write {
                Write::Put(key, value) => batch.put(&to, key, value),
                Write::PutUntil(key, value, at) => batch.put_until(&to, key, value, Clock::at(*at)),
                Write::Merge(key, operand) => batch.merge(&to, key, operand),
                Write::Delete(key) => batch.delete(&to, key),
                Write::DeleteRange(range) => batch.delete_range(&to, range),
            }
            writes.push((name, write));
        }
        // A time to live counts from the write.
        if self.rng.u32(..16) == 0 {
            self.move_clock();
        }
        writes.into_iter().for_each(|(name, write)| self.oracle(name).apply(write));
        self.db().write_with(batch, input::durability(&mut self.rng))
    }

    /// The store is written and compacted while the ingest is open, so that partitions move under it.
    pub(super) fn ingest(&mut self) -> Result<()> {
        let mut ingest = self.db().ingest();
        let mut streams = vec![self.any_keyspace()?, self.any_keyspace()?];
        streams.dedup_by_key(|(name, _)| *name);
        let mut puts = Vec::new();
        for (name, keyspace) in &streams {
            let (rng, oracle) = (&mut self.rng, &self.model[name]);
            let start = rng.u32(..NUMBERS);
            let keys: BTreeSet<_> = match rng.u32(..8) {
                0 => (0..1500).map(|_| input::key(rng)).collect(),
                1 | 2 => (0..rng.usize(..20)).map(|_| input::key(rng)).collect(),
                // Past all numbered keys.
                3 => (0..rng.u32(..200)).map(|n| format!("z{start:04}{n:03}").into()).collect(),
                _ => (start..start + rng.u32(..300)).map(input::numbered_key).collect(),
            };
            // Whole tables expire only where their keys expire together.
            let shared_expiry = rng.bool().then(|| input::expiry(rng, oracle.now));
            for key in keys {
                let value = oracle.rules.value(rng);
                let own_expiry = rng.bool().then(|| input::expiry(rng, oracle.now));
                let expiry = shared_expiry.or(own_expiry).filter(|_| oracle.rules.may_expire);
                match expiry {
                    Some(at) => ingest.put_until(keyspace, &key, &value, Clock::at(at))?,
                    None => ingest.put(keyspace, &key, &value)?,
                }
                let expiry = expiry.or(oracle.rules.time_to_live.map(|it| oracle.now + it));
                puts.push((*name, key, value, expiry));
            }
        }
        if self.rng.bool() {
            self.write_batch()?;
            self.write_one()?;
            self.move_clock();
            streams[0].1.compact(Range::any(&mut self.rng))?;
        }
        match (self.rng.u32(..8), puts.first()) {
            (0, _) => drop(ingest),
            (1, Some((name, key, ..))) => {
                let keyspace = self.db().keyspace(name)?;
                assert_fails!(ingest.put(&keyspace, key, ""), Error::Unsorted { .. });
                assert_fails!(ingest.commit(), Error::Unsorted { .. });
            }
            _ => {
                ingest.commit()?;
                for (name, key, bytes, expiry) in puts {
                    self.oracle(name).set(key, Some(Value { bytes, expiry }));
                }
            }
        }
        Ok(())
    }
}
