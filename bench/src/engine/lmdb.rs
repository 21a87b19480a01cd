//! LMDB, through `heed`.

use std::ops::Bound;
use std::path::Path;

use anyhow::{Result, bail};
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvFlags, EnvOpenOptions, RoTxn, RwTxn};

use super::{Config, End, Engine, Transaction, Work, copy_pair};
use crate::work::{Batch, Session};

/// The file is sparse, so this takes only address space.
const MAP_BYTES: usize = 64 << 30;

type Tree = Database<'static, Bytes, Bytes>;

pub struct Lmdb {
    env: Env,
    tree: Tree,
}

impl Lmdb {
    pub fn open(folder: &Path, config: &Config) -> Result<Self> {
        let mut flags = EnvFlags::WRITE_MAP;
        flags.set(EnvFlags::NO_SYNC, !config.is_synced);
        flags.set(EnvFlags::NO_READ_AHEAD, config.is_cold);
        // SAFETY: nothing else touches the folder, which is temporary, and nothing writes to the
        // map but LMDB. `NO_SYNC` risks only what a power cut would leave.
        let env = unsafe { EnvOpenOptions::new().map_size(MAP_BYTES).flags(flags).open(folder)? };
        let created = env.create_databases_and_commit(env.write_txn()?, |opener, transaction| {
            opener.create_database(transaction, None).map(CommitOrAbort::<_, ()>::Commit)
        });
        let tree = created?.unwrap_commit();
        Ok(Self { env, tree })
    }
}

impl Engine for Lmdb {
    fn run(&self, batch: &mut Batch) -> Result<()> {
        if !batch.has_puts() {
            return batch.run(&mut Reading(self.tree, &*self.env.read_txn()?));
        }
        let mut writing = Writing(self.tree, self.env.write_txn()?);
        batch.run(&mut writing)?;
        Ok(writing.1.commit()?)
    }

    fn transact(&self, work: Work) -> Result<()> {
        let mut writing = Writing(self.tree, self.env.write_txn()?);
        work(&mut writing)?;
        Ok(writing.1.commit()?)
    }

    fn count(&self) -> Result<u64> {
        Ok(self.tree.len(&*self.env.read_txn()?)?)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.env.force_sync()?)
    }
}

struct Reading<'a>(Tree, &'a RoTxn<'a>);

impl Session for Reading<'_> {
    fn get(&mut self, key: &[u8], found: &mut Vec<u8>) -> Result<()> {
        if let Some(value) = self.0.get(self.1, key)? {
            found.extend_from_slice(value);
        }
        Ok(())
    }

    fn scan(&mut self, key: &[u8], pairs: usize, found: &mut Vec<u8>) -> Result<()> {
        // A range copies its bound to the heap, which a lone seek can avoid.
        if pairs == 1 {
            if let Some((key, value)) = self.0.get_greater_than_or_equal_to(self.1, key)? {
                copy_pair(key, value, found);
            }
            return Ok(());
        }
        for pair in self.0.range(self.1, &(Bound::Included(key), Bound::Unbounded))?.take(pairs) {
            let (key, value) = pair?;
            copy_pair(key, value, found);
        }
        Ok(())
    }

    fn put(&mut self, _: &[u8], _: &[u8]) -> Result<()> {
        bail!("a put in a read transaction")
    }
}

struct Writing<'a>(Tree, RwTxn<'a>);

impl Session for Writing<'_> {
    fn get(&mut self, key: &[u8], found: &mut Vec<u8>) -> Result<()> {
        Reading(self.0, &self.1).get(key, found)
    }

    fn scan(&mut self, key: &[u8], pairs: usize, found: &mut Vec<u8>) -> Result<()> {
        Reading(self.0, &self.1).scan(key, pairs, found)
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.0.put(&mut self.1, key, value)?)
    }
}

impl Transaction for Writing<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Session::put(self, key, value)
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.0.delete(&mut self.1, key)?;
        Ok(())
    }

    fn pop(&mut self, end: End, found: &mut Vec<u8>) -> Result<()> {
        let pair = match end {
            End::First => self.0.first(&self.1)?,
            End::Last => self.0.last(&self.1)?,
        };
        let Some((key, value)) = pair else { return Ok(()) };
        let copy_of_key = found.len()..found.len() + key.len();
        copy_pair(key, value, found);
        self.delete(&found[copy_of_key])
    }
}
