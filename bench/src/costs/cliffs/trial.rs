//! One measurement of a cliff at one size, within a budget of time.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::costs::options::Options;
use crate::engine::{Config, Kind};
use crate::store::Store;
use crate::work::{Model, Order};

/// Calls are repeated this often at both sizes, or for a tenth of the budget if that ends first.
const LATER_CALLS: usize = 2000;

pub struct Trial<'a> {
    pub options: &'a Options,
    pub size: usize,
}

pub struct Figure {
    /// With the unit.
    pub name: String,
    pub value: f64,
    /// Whether the budget ran out first.
    pub is_cut_short: bool,
}

impl Figure {
    pub fn microseconds(name: &str, spent: Duration, calls: usize) -> Self {
        let value = spent.as_secs_f64() * 1e6 / calls as f64;
        Self { name: format!("{name}, µs"), value, is_cut_short: false }
    }

    pub fn mebibytes(name: &str, bytes: u64) -> Self {
        let value = bytes as f64 / f64::from(1 << 20);
        Self { name: format!("{name}, MiB"), value, is_cut_short: false }
    }
}

impl Trial<'_> {
    /// An empty store with room in its model for so many pairs.
    pub fn store(&self, pairs: usize, config: Config) -> Result<Store> {
        Store::create(Kind::Remix, config, Model::usual(pairs), &self.options.folder)
    }

    /// A store on default options, whose pairs were put and not flushed by hand.
    pub fn unflushed(&self, pairs: usize, order: Order) -> Result<Store> {
        let mut store = self.store(pairs, Config::default())?;
        store.put_numbers(&order.numbers(pairs))?;
        Ok(store)
    }

    /// The mean of `size` steps, which must all be taken. A step returns the time that it counts.
    pub fn every_step(
        &self,
        name: &str,
        mut step: impl FnMut(usize) -> Result<Duration>,
    ) -> Result<Figure> {
        let (steps, spent) = repeat(self.size, self.options.budget(), &mut step)?;
        Ok(Figure { is_cut_short: steps < self.size, ..Figure::microseconds(name, spent, steps) })
    }

    /// The first call, which may pay for what later ones reuse, and the mean of the later ones.
    pub fn calls(
        &self,
        name: &str,
        mut call: impl FnMut() -> Result<Duration>,
    ) -> Result<Vec<Figure>> {
        let first = Figure::microseconds(&format!("{name}: the first call"), call()?, 1);
        let (calls, spent) = repeat(LATER_CALLS, self.options.budget() / 10, |_| call())?;
        Ok(vec![first, Figure::microseconds(&format!("{name}: later calls"), spent, calls)])
    }
}

/// Returns how many calls were made, which is at least one, and the time that they counted.
fn repeat(
    most: usize,
    budget: Duration,
    mut call: impl FnMut(usize) -> Result<Duration>,
) -> Result<(usize, Duration)> {
    let (start, mut calls, mut spent) = (Instant::now(), 0, Duration::ZERO);
    while calls == 0 || (calls < most && start.elapsed() < budget) {
        spent += call(calls)?;
        calls += 1;
    }
    Ok((calls, spent))
}
