//! The paper's pairs, and how they are dealt out to runs.
//!
//! A key is a number in 16 hexadecimal digits. The even numbers are stored, and the odd are absent.

use crate::work::hexadecimal;

pub const KEY_BYTES: usize = 16;
pub const VALUE_BYTES: usize = 100;

pub type Key = [u8; KEY_BYTES];

/// How many consecutive keys go to the same random run.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Locality {
    Weak = 1,
    Strong = 64,
}

impl Locality {
    pub fn name(self) -> &'static str {
        match self {
            Self::Weak => "weak",
            Self::Strong => "strong",
        }
    }
}

pub fn stored_key(pair: u64) -> Key {
    hexadecimal(2 * pair + 2)
}

/// A key that no run holds, just before that of `pair`.
pub fn absent_key(pair: u64) -> Key {
    hexadecimal(2 * pair + 1)
}

pub fn value(pair: u64) -> [u8; VALUE_BYTES] {
    let mut value = [0; VALUE_BYTES];
    let mut word = (pair + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    for chunk in value.as_chunks_mut().0 {
        *chunk = ((word >> 32) as u32).to_le_bytes();
        word = word.rotate_left(5) ^ pair;
    }
    value
}

/// The pairs of each run, in order.
pub fn deal(pairs: u64, runs: usize, locality: Locality) -> Vec<Vec<u64>> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut dealt = vec![Vec::new(); runs];
    for first in (0..pairs).step_by(locality as usize) {
        dealt[random.usize(..runs)].extend(first..pairs.min(first + locality as u64));
    }
    dealt
}
