//! A Bloom filter of 10 bits a key, in which a key's bits all lie in one cache line.

use xxhash_rust::xxh3::xxh3_64;

const BITS_PER_KEY: usize = 10;

/// A key sets one bit in each word, so that the test needs no branch. About 1% of absent keys pass.
type Line = [u64; 8];

/// A key's hash and bits, which serve for every table.
pub struct Probe {
    hash: u64,
    bits: Line,
}

impl Probe {
    #[inline(always)]
    pub fn new(key: &[u8]) -> Self {
        let hash = xxh3_64(key);
        let mixed = hash.wrapping_mul(0x9E37_79B9_7F4A_7C15);
        Self { hash, bits: std::array::from_fn(|word| 1 << ((mixed >> (58 - 6 * word)) % 64)) }
    }

    #[inline(always)]
    fn line(&self, lines: usize) -> usize {
        (((self.hash >> 32) * lines as u64) >> 32) as usize
    }
}

pub struct FilterBuilder(Vec<Line>);

impl FilterBuilder {
    pub fn new(keys: usize) -> Self {
        Self(vec![Line::default(); (keys * BITS_PER_KEY).div_ceil(512).max(1)])
    }

    pub fn add(&mut self, key: &[u8]) {
        let probe = Probe::new(key);
        let line = probe.line(self.0.len());
        self.0[line].iter_mut().zip(probe.bits).for_each(|(word, bit)| *word |= bit);
    }

    pub fn bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0)
    }
}

pub struct Filter<'a>(&'a [Line]);

impl<'a> Filter<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytemuck::cast_slice(bytes))
    }

    #[inline(always)]
    pub fn prefetch(&self, probe: &Probe) {
        super::prefetch(self.0.as_ptr().wrapping_add(probe.line(self.0.len())).cast());
    }

    #[inline(always)]
    pub fn may_hold(&self, probe: &Probe) -> bool {
        let line = &self.0[probe.line(self.0.len())];
        line.iter().zip(probe.bits).fold(0, |missing, (word, bit)| missing | (bit & !word)) == 0
    }
}
