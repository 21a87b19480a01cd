//! An opening that lacks the caller's operator and filter, which must lose nothing.

use remix_db::{Bytes, Db, Error, Result};

use super::input::{self, Range};
use super::oracle::Write;
use super::rules::TAIL;
use super::run::Run;
use crate::support::assert_fails;

impl Run<'_> {
    pub(super) fn work_without_functions(&mut self, db: &Db) -> Result<()> {
        for name in Vec::from_iter(self.model.keys().copied()) {
            let (keyspace, rules) = (db.existing_keyspace(name).unwrap(), self.model[name].rules);
            if rules.operator == Some(TAIL) {
                assert_fails!(keyspace.merge("", ""), Error::Undefined { name, .. } if name == TAIL);
            }
            // No pair is dropped from here on.
            self.view(name, &keyspace)?;
            for _ in 0..self.rng.u32(..60) {
                match self.model[name].any_write(&mut self.rng, 30) {
                    Write::Merge(..) if rules.operator == Some(TAIL) => {}
                    write => self.write(name, &keyspace, write)?,
                }
            }
            match self.rng.u32(..4) {
                0 if rules.has_filter => {
                    assert_fails!(keyspace.compact(..), Error::Undefined { .. })
                }
                0 => keyspace.compact(Range::any(&mut self.rng))?,
                1 => {}
                _ => db.flush()?,
            }

            let map = &self.model[name].map;
            let keys = keyspace.keys(..).collect::<Result<Vec<_>>>()?;
            assert!(keys.iter().map(|key| &**key).eq(map.keys().map(|key| &**key)));
            let n = input::distance(&mut self.rng);
            assert_eq!(keyspace.keys(..).nth(n).transpose()?.as_ref(), keys.get(n));
            assert_eq!(keyspace.count(..)?, map.len() as u64);
            for (key, value) in map.iter() {
                match keyspace.get(key) {
                    Err(Error::Undefined { .. }) if rules.operator == Some(TAIL) => {
                        self.work.undefined_reads += 1;
                    }
                    found => assert_eq!(found?, Some(Bytes::from(&*value.bytes))),
                }
            }
        }
        Ok(())
    }
}
