//! The pairs: 16-byte keys and 100-byte values, loaded in random order.

use fastrand::Rng;

pub(crate) type Pair = (Vec<u8>, Vec<u8>);

const BATCH_PAIRS: usize = 1000;

pub(crate) struct Data {
    order: Vec<u64>,
}

impl Data {
    pub(crate) fn new(pairs: u64) -> Self {
        let mut order: Vec<_> = (0..pairs).collect();
        Rng::with_seed(1).shuffle(&mut order);
        Self { order }
    }

    pub(crate) fn batches(&self) -> impl Iterator<Item = impl Iterator<Item = Pair>> {
        self.order.chunks(BATCH_PAIRS).map(|numbers| numbers.iter().copied().map(pair))
    }

    /// The number of a key, which depends on the arguments alone.
    pub(crate) fn any(&self, series: u64, sample: u64) -> u64 {
        Rng::with_seed(series << 32 | sample).u64(..self.order.len() as u64)
    }
}

pub(crate) fn pair(number: u64) -> Pair {
    let mut value = vec![0; 100];
    Rng::with_seed(number).fill(&mut value);
    (format!("{:016}", 2 * number + 1).into(), value)
}

pub(crate) fn absent_key_before(number: u64) -> Vec<u8> {
    format!("{:016}", 2 * number).into()
}
