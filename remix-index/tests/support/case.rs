//! Random runs and builder options, for quickcheck.

use std::fmt;

use fastrand::Rng;
use quickcheck::{Arbitrary, Gen, QuickCheck};
use remix_index::{Compression, KeyOrder, MAX_RUNS, RemixBuilder, SegmentSize};

use super::keys::Family;
use super::model::{RunData, Write};

pub(crate) const SEGMENT_SIZES: [SegmentSize; 3] =
    [SegmentSize::D16, SegmentSize::D32, SegmentSize::D64];

/// Those that this build has, the first being none.
pub(crate) fn codecs() -> Vec<Compression> {
    let all = [Compression::None, Compression::Lz4, Compression::Zstd];
    all.into_iter().filter(|codec| codec.is_available()).collect()
}

/// Checks a property on the same cases every time, or on others if `REMIX_SEED` is set.
pub(crate) fn for_cases(cases: u64, seed: u64, property: fn(Case)) {
    let offset: u64 = std::env::var("REMIX_SEED").map_or(0, |seed| seed.parse().unwrap());
    let random = Gen::from_size_and_seed(100, seed.wrapping_add(offset << 8));
    QuickCheck::new().rng(random).tests(cases).max_tests(cases).quickcheck(property);
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    pub(crate) segment_size: SegmentSize,
    pub(crate) split_bits: bool,
    pub(crate) tags: bool,
}

impl Options {
    pub(crate) const DEFAULT: Self =
        Self { segment_size: SegmentSize::D32, split_bits: true, tags: true };

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        SEGMENT_SIZES.into_iter().flat_map(|segment_size| {
            (0..4).map(move |n| Self { segment_size, split_bits: n & 1 != 0, tags: n & 2 != 0 })
        })
    }

    pub(crate) fn random(random: &mut Rng) -> Self {
        let segment_size = SEGMENT_SIZES[random.usize(..3)];
        Self { segment_size, split_bits: random.u8(..3) > 0, tags: random.bool() }
    }

    pub(crate) fn builder<O: KeyOrder>(self, order: O) -> RemixBuilder<O> {
        RemixBuilder::with_order(1000, order)
            .segment_size(self.segment_size)
            .split_bits(self.split_bits)
            .tags(self.tags)
    }
}

#[derive(Clone)]
pub(crate) struct Case {
    /// Each run's writes as they came, in no order of keys.
    logs: Vec<RunData>,
    family: Family,
    pub(crate) options: Options,
    /// For the choices that a property makes.
    pub(crate) seed: u64,
}

impl Case {
    pub(crate) fn from_seed(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let family = random.choice(Family::ALL).unwrap();
        let runs = match random.u8(..10) {
            0 => random.usize(..=MAX_RUNS),
            1 => [0, 16, 17, 32, 33, MAX_RUNS][random.usize(..6)],
            _ => random.usize(1..=8),
        };
        let most_writes = [8, 200, 1500, 5000][random.usize(..4)] / runs.max(1) + 2;
        let logs = (1..=runs as u64).map(|id| log(id, family, most_writes, random)).collect();
        Self { logs, family, options: Options::random(random), seed: random.u64(..) }
    }

    /// The runs with every version, each with its own sequence number. Most range deletes have one.
    pub(crate) fn versioned_runs(&self, order: &impl KeyOrder) -> Vec<RunData> {
        let (mut runs, random) = (self.logs.clone(), &mut Rng::with_seed(self.seed));
        let numbered_percent = [0, 60, 100, 100][random.usize(..4)];
        for run in &mut runs {
            for _ in 0..run.deleted.len() {
                let sequence = run.id << 32 | random.u64(..=run.writes.len() as u64);
                run.range_sequences.push(sequence * u64::from(random.u8(..100) < numbered_percent));
            }
            run.writes
                .sort_by(|a, b| order.compare(&a.key, &b.key).then(b.sequence.cmp(&a.sequence)));
        }
        runs
    }

    /// The runs as tables hold them: one version of a key, and no sequence numbers.
    pub(crate) fn runs(&self, order: &impl KeyOrder) -> Vec<RunData> {
        let mut runs = self.versioned_runs(order);
        for run in &mut runs {
            run.writes.dedup_by(|a, b| order.compare(&a.key, &b.key).is_eq());
            run.writes.iter_mut().for_each(|write| write.sequence = 0);
            run.range_sequences.clear();
        }
        runs
    }
}

fn log(id: u64, family: Family, most_writes: usize, random: &mut Rng) -> RunData {
    let dead_percent = [0, 0, 20, 97, 100][random.usize(..5)];
    let longest_value = [0, 12, 12, 200][random.usize(..4)];
    let mut log = RunData { id, ..RunData::default() };
    for number in 0..if random.u8(..10) == 0 { 0 } else { random.usize(..most_writes) } {
        let value_bytes = match random.u8(..150) {
            0 => random.usize(4000..4200),
            1 => random.usize(..20_000),
            _ => random.usize(..=longest_value),
        };
        let mut value = vec![id as u8; value_bytes];
        random.fill(&mut value[..value_bytes.min(6)]);
        let value = (random.u8(..100) >= dead_percent).then_some(value);
        log.writes.push(Write {
            key: family.key(random),
            value,
            sequence: id << 32 | number as u64,
        });
    }
    for _ in 0..if random.u8(..5) == 0 { random.u8(1..4) } else { 0 } {
        log.deleted.push((family.key(random), (random.u8(..6) > 0).then(|| family.key(random))));
    }
    log
}

impl Arbitrary for Case {
    fn arbitrary(random: &mut Gen) -> Self {
        Self::from_seed(u64::arbitrary(random) ^ u64::arbitrary(random).rotate_left(32))
    }

    /// Takes from one run: all of it, its range deletes, or a half or an end of its writes.
    fn shrink(&self) -> Box<dyn Iterator<Item = Self>> {
        let case = self.clone();
        Box::new((0..6 * case.logs.len()).filter_map(move |choice| {
            let (way, run) = (choice / case.logs.len(), choice % case.logs.len());
            let mut less = case.clone();
            let writes = &mut less.logs[run].writes;
            match (way, writes.len()) {
                (0, _) => drop(less.logs.remove(run)),
                (1, _) => drop(less.logs[run].deleted.pop()?),
                (2, count @ 1..) => writes.truncate(count / 2),
                (3, count @ 2..) => drop(writes.drain(..count / 2)),
                (4, 3..40) => drop(writes.pop()),
                (5, 3..40) => drop(writes.remove(0)),
                _ => return None,
            }
            Some(less)
        }))
    }
}

impl fmt::Debug for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} keys, {:?}, seed {}", self.family, self.options, self.seed)?;
        for log in &self.logs {
            let (writes, ranges) = (log.writes.len(), log.deleted.len());
            write!(f, "\nrun {}: {writes} writes, {ranges} range deletes:", log.id)?;
            for Write { key, value, .. } in log.writes.iter().take(8) {
                let end = key[key.len().saturating_sub(12)..].escape_ascii();
                write!(f, " ({} bytes, \"{end}\", live: {})", key.len(), value.is_some())?;
            }
        }
        Ok(())
    }
}
