//! When the entries of a table or a memtable expire, in a few numbers.

use std::array;

use xxhash_rust::xxh3::xxh3_64;

use crate::clock::Time;

pub(crate) const QUANTILES: usize = 16;

/// A sample has from half this many times up to this many.
const MOST_SAMPLES: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Expiries {
    pub(crate) earliest: Time,
    /// About when each sixteenth of `bytes` has expired. The last is exact.
    pub(crate) quantiles: [Time; QUANTILES],
    /// What the entries that expire take, with their values wherever those lie.
    pub(crate) bytes: u64,
    /// Whether any live entry never expires.
    pub(crate) has_lasting: bool,
}

impl Expiries {
    /// About how much has expired by `now`.
    pub(crate) fn expired_bytes(&self, now: Time) -> u64 {
        let passed = self.quantiles.partition_point(|&time| time <= now);
        (u128::from(self.bytes) * passed as u128 / QUANTILES as u128) as u64
    }

    /// Whether `expiry` lies between its earliest and its latest.
    pub(crate) fn spans(&self, expiry: Time) -> bool {
        (self.earliest..=self.quantiles[QUANTILES - 1]).contains(&expiry)
    }

    /// Whether no entry is live at `now`.
    pub(crate) fn is_spent(&self, now: Time) -> bool {
        !self.has_lasting && self.quantiles[QUANTILES - 1] <= now
    }
}

/// Takes the expiry of one byte in each stride, so that entries count by their size.
#[derive(Default)]
pub(crate) struct ExpirySample {
    times: Vec<Time>,
    /// The stride is 2 to the power of this.
    doublings: u32,
    /// The number of the next byte to take.
    next: u64,
    bytes: u64,
    bounds: Option<(Time, Time)>,
    has_lasting: bool,
}

impl ExpirySample {
    /// Takes note of a live entry.
    #[inline]
    pub(crate) fn add(&mut self, expiry: Time, bytes: u64) {
        if expiry == Time::NEVER {
            return self.has_lasting = true;
        }
        let (earliest, latest) = self.bounds.unwrap_or((expiry, expiry));
        self.bounds = Some((earliest.min(expiry), latest.max(expiry)));
        self.bytes += bytes;
        while self.next < self.bytes {
            self.take(expiry);
        }
    }

    /// Its choices are by a hash, so that no pattern in the entries can hide from them.
    #[cold]
    fn take(&mut self, expiry: Time) {
        let chance = xxh3_64(&self.next.to_le_bytes());
        self.times.push(expiry);
        if self.times.len() == MOST_SAMPLES {
            let chosen = |pair: usize| self.times[2 * pair + (chance >> pair & 1) as usize];
            self.times = (0..MOST_SAMPLES / 2).map(chosen).collect();
            self.doublings += 1;
        }
        self.next = ((self.times.len() as u64) << self.doublings) + chance % (1 << self.doublings);
    }

    /// Whether it has been given no entry.
    pub(crate) fn is_empty(&self) -> bool {
        self.bounds.is_none() && !self.has_lasting
    }

    /// `None` if nothing expires.
    pub(crate) fn summary(&self) -> Option<Expiries> {
        let ((earliest, latest), mut times) = (self.bounds?, self.times.clone());
        times.sort_unstable();
        times.push(latest);
        let quantiles = array::from_fn(|part| times[(part + 1) * (times.len() - 1) / QUANTILES]);
        Some(Expiries { earliest, quantiles, bytes: self.bytes, has_lasting: self.has_lasting })
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::ExpirySample;
    use crate::clock::Time;

    #[test]
    fn the_estimate_follows_bytes_through_patterns_and_outliers() {
        for entries in [1000, 100_000] {
            let mut sample = ExpirySample::default();
            sample.add(Time(1 << 60), 64);
            for number in 0..entries {
                let (expiry, bytes) = if number % 2 == 0 { (10, 96) } else { (1000, 32) };
                sample.add(Time(expiry), bytes);
            }
            let summary = sample.summary().unwrap();
            let share = |now| summary.expired_bytes(Time(now)) as f64 / summary.bytes as f64;
            assert_eq!((summary.earliest, share(9), share(1 << 60)), (Time(10), 0.0, 1.0));
            assert!((0.6..0.85).contains(&share(10)), "{}", share(10));
            assert!(share(1000) > 0.9 && !summary.is_spent(Time(1000)));
        }
    }
}
