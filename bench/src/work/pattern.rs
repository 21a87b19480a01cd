//! Ways to choose among keys.

use fastrand::Rng;

/// The skew that the paper and YCSB use.
const SKEW: f64 = 0.99;

/// The order of a load.
#[derive(Clone, Copy)]
pub enum Order {
    Sequential,
    Random,
}

impl Order {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sequential => "sequential",
            Self::Random => "random",
        }
    }

    pub fn numbers(self, count: usize) -> Vec<usize> {
        let mut numbers = Vec::from_iter(0..count);
        if let Self::Random = self {
            Rng::with_seed(1).shuffle(&mut numbers);
        }
        numbers
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Pattern {
    Sequential,
    /// The popular keys are neighbours, as in the paper.
    Zipfian,
    Uniform,
    /// A Zipfian choice of a group of neighbours, and a uniform one within it. The paper's groups
    /// have 2^16 of 2^31 keys, so these have the square root of the count.
    Composite,
}

impl Pattern {
    pub const ALL: [Self; 4] = [Self::Sequential, Self::Zipfian, Self::Uniform, Self::Composite];

    pub fn name(self) -> &'static str {
        match self {
            Self::Sequential => "sequential",
            Self::Zipfian => "Zipfian",
            Self::Uniform => "uniform",
            Self::Composite => "Zipfian-Composite",
        }
    }
}

/// An endless series of numbers below a count.
pub struct Chooser {
    pattern: Pattern,
    count: usize,
    group_size: usize,
    groups: Zipfian,
    last: usize,
    random: Rng,
}

impl Chooser {
    pub fn new(pattern: Pattern, count: usize, seed: u64) -> Self {
        let group_size = if let Pattern::Composite = pattern { count.isqrt() } else { 1 };
        let (groups, mut random) = (Zipfian::new(count / group_size), Rng::with_seed(seed));
        Self { pattern, count, group_size, groups, last: random.usize(..count), random }
    }

    pub fn choose(&mut self) -> usize {
        self.last = match self.pattern {
            Pattern::Sequential => (self.last + 1) % self.count,
            Pattern::Uniform => self.random.usize(..self.count),
            Pattern::Zipfian | Pattern::Composite => {
                let group = self.groups.rank(&mut self.random);
                group * self.group_size + self.random.usize(..self.group_size)
            }
        };
        self.last
    }
}

/// Ranks from zero, the most popular, by the approximation of Gray et al. that YCSB uses.
pub struct Zipfian {
    count: usize,
    total_weight: f64,
    eta: f64,
}

impl Zipfian {
    pub fn new(count: usize) -> Self {
        let total_weight = weight_of_first(count);
        let eta = (1.0 - (2.0 / count as f64).powf(1.0 - SKEW))
            / (1.0 - weight_of_first(2) / total_weight);
        Self { count, total_weight, eta }
    }

    pub fn rank(&self, random: &mut Rng) -> usize {
        let share = random.f64();
        let rank = match share * self.total_weight {
            weight if weight < 1.0 => 0.0,
            weight if weight < 1.0 + 0.5_f64.powf(SKEW) => 1.0,
            _ => self.count as f64 * (self.eta * (share - 1.0) + 1.0).powf(1.0 / (1.0 - SKEW)),
        };
        (rank as usize).min(self.count - 1)
    }
}

/// The sum of `rank^-SKEW`. Past the first thousand terms, an integral is as good.
fn weight_of_first(ranks: usize) -> f64 {
    let summed = ranks.min(1000);
    let integral = |to: usize| (to as f64 + 0.5).powf(1.0 - SKEW) / (1.0 - SKEW);
    (1..=summed).map(|rank| (rank as f64).powf(-SKEW)).sum::<f64>() + integral(ranks)
        - integral(summed)
}

/// Sends the numbers below `count` to one another, and neighbours far apart.
pub fn scatter(number: usize, count: usize) -> usize {
    const PRIME: u128 = (1 << 61) - 1;
    (number as u128 * PRIME % count as u128) as usize
}
