//! Sets of values. A value is known by its key's slot, and by how often that has been written.

use std::sync::Arc;

use fastrand::Rng;

/// The places where a pooled value can start. The number is prime, so that no two versions of a
/// slot start alike, nor the same version of two slots that are nearer than this.
const POOL_STARTS: usize = 1_048_573;

#[derive(Clone)]
pub enum Values {
    /// Values of this many random bytes.
    Random(usize),
    /// Overlapping pieces of one random string, so that making a large value is only a copy.
    Pooled(Arc<[u8]>),
    /// The value of each even slot, in every version.
    Listed(Arc<[Vec<u8>]>),
}

impl Values {
    pub fn pooled(value_bytes: usize) -> Self {
        let mut pool = vec![0; POOL_STARTS + value_bytes];
        Rng::with_seed(0).fill(&mut pool);
        Self::Pooled(pool.into())
    }

    pub fn bytes(&self, slot: usize) -> usize {
        match self {
            Self::Random(bytes) => *bytes,
            Self::Pooled(pool) => pool.len() - POOL_STARTS,
            Self::Listed(values) => values[slot / 2].len(),
        }
    }

    pub fn append(&self, slot: usize, version: u8, to: &mut Vec<u8>) {
        let seed = slot << 8 | usize::from(version);
        match self {
            Self::Random(bytes) => {
                let start = to.len();
                to.resize(start + bytes, 0);
                Rng::with_seed(seed as u64).fill(&mut to[start..]);
            }
            Self::Pooled(pool) => {
                to.extend_from_slice(&pool[seed % POOL_STARTS..][..self.bytes(slot)]);
            }
            Self::Listed(values) => to.extend_from_slice(&values[slot / 2]),
        }
    }
}
