//! Finding how many keys a load has added to a keyspace.
//!
//! Two counts tell that, but each looks up all keys that are not compacted yet, whoever wrote them. In
//! a bucket that is a download, so a small load looks up its own keys instead.

use std::collections::BTreeSet;

use remix_db::{Keyspace, Result, View};

/// A load with more keys than this costs more than the counts do.
const MOST_LISTED_BYTES: usize = 1 << 20;

/// So many values are in memory at once.
const KEYS_AT_ONCE: usize = 256;

pub(super) enum Census {
    /// How many keys there were.
    Counted(u64),
    Listed {
        before: View,
        keys: BTreeSet<Vec<u8>>,
        bytes: usize,
    },
}

impl Census {
    pub(super) fn begin(keyspace: &Keyspace, may_be_costly: bool) -> Result<Self> {
        Ok(match may_be_costly {
            true => Self::Listed { before: keyspace.view(), keys: BTreeSet::new(), bytes: 0 },
            false => Self::Counted(keyspace.count(..)?),
        })
    }

    pub(super) fn is_known_empty(&self) -> bool {
        matches!(self, Self::Counted(0))
    }

    /// Takes note of a key that is being stored.
    pub(super) fn add(&mut self, key: &[u8]) -> Result<()> {
        if let Self::Listed { before, keys, bytes } = self {
            *bytes += key.len() + 1;
            keys.insert(key.into());
            if *bytes > MOST_LISTED_BYTES {
                *self = Self::Counted(before.count(..)?);
            }
        }
        Ok(())
    }

    /// Call it once all keys are stored.
    pub(super) fn added_keys(self, keyspace: &Keyspace) -> Result<u64> {
        match self {
            // Expiry can leave fewer keys than there were.
            Self::Counted(before) => Ok(keyspace.count(..)?.saturating_sub(before)),
            Self::Listed { before, keys, .. } => {
                let absent = |keys| {
                    Ok(before.multi_get(keys)?.iter().filter(|it| it.is_none()).count() as u64)
                };
                Vec::from_iter(keys).chunks(KEYS_AT_ONCE).map(absent).sum()
            }
        }
    }
}
