//! Ids that no other store or writer has.

use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

pub(crate) fn random_id() -> u64 {
    RandomState::new().hash_one(SystemTime::now())
}
