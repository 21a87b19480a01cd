//! Finding how many keys a load has added to a keyspace.
//!
//! Two counts tell that, but each looks up all keys that are not compacted yet, whoever wrote them. In
//! a bucket that is a download. So there a small load looks up its own keys instead, unless even
//! that would move more than the load itself.

use std::collections::BTreeSet;

use remix_db::{Keyspace, KeyspaceStats, Result, View};

/// A load with more keys than this costs more than the counts do.
const MOST_LISTED_BYTES: usize = 1 << 20;

/// Look-ups that move this much are made for a load of any size.
const FREE_BYTES: u64 = 512 << 10;

/// About what one look-up fetches of an index.
const LOOK_UP_BYTES: u64 = 16 << 10;

/// So many values are in memory at once.
const KEYS_AT_ONCE: usize = 256;

pub(super) enum Census {
    /// How many keys there were.
    Counted(u64),
    Listed(Box<List>),
}

/// The keys of a load, and the keyspace from before it.
pub(super) struct List {
    before: View,
    index_bytes: u64,
    keys: BTreeSet<Vec<u8>>,
    key_bytes: usize,
    loaded_bytes: u64,
}

impl Census {
    /// `in_bucket` are the keyspace's figures, if it is in a bucket and the counts can be spared.
    pub(super) fn begin(keyspace: &Keyspace, in_bucket: Option<&KeyspaceStats>) -> Result<Self> {
        let Some(stats) = in_bucket.filter(|it| it.tables + it.staged_runs > 0) else {
            return keyspace.count(..).map(Self::Counted);
        };
        let (before, index_bytes, keys) = (keyspace.view(), stats.index_bytes, BTreeSet::new());
        Ok(Self::Listed(Box::new(List {
            before,
            index_bytes,
            keys,
            key_bytes: 0,
            loaded_bytes: 0,
        })))
    }

    pub(super) fn is_known_empty(&self) -> bool {
        matches!(self, Self::Counted(0))
    }

    /// Takes note of a pair that is being stored.
    pub(super) fn add(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        if let Self::Listed(list) = self {
            list.keys.insert(key.into());
            list.key_bytes += key.len() + 1;
            list.loaded_bytes += (key.len() + value.len()) as u64;
            if list.key_bytes > MOST_LISTED_BYTES {
                *self = Self::Counted(list.before.count(..)?);
            }
        }
        Ok(())
    }

    /// Call it once all keys are stored. `None` if that would cost too much.
    pub(super) fn added_keys(self, keyspace: &Keyspace) -> Result<Option<u64>> {
        match self {
            // Expiry can leave fewer keys than there were.
            Self::Counted(before) => Ok(Some(keyspace.count(..)?.saturating_sub(before))),
            Self::Listed(list) => list.is_cheap()?.then(|| list.absent_keys()).transpose(),
        }
    }
}

impl List {
    fn is_cheap(&self) -> Result<bool> {
        let allowance = FREE_BYTES.max(self.loaded_bytes);
        let most_bytes = self.index_bytes.min(LOOK_UP_BYTES * self.keys.len() as u64);
        let (Some(first), Some(last)) = (self.keys.first(), self.keys.last()) else {
            return Ok(true);
        };
        if most_bytes <= allowance {
            return Ok(true);
        }
        // Keys that lie close together share their pages.
        let (within, all) =
            (self.before.size_on_disk(first..=last)?, self.before.size_on_disk(..)?);
        Ok(within as f64 / all.max(1) as f64 * self.index_bytes as f64 <= allowance as f64)
    }

    fn absent_keys(&self) -> Result<u64> {
        let (keys, mut absent) = (Vec::from_iter(&self.keys), 0);
        for keys in keys.chunks(KEYS_AT_ONCE) {
            absent += self.before.multi_get(keys)?.iter().filter(|it| it.is_none()).count() as u64;
        }
        Ok(absent)
    }
}
