//! An engine in a temporary folder, beside the model that its results are checked against.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::engine::{Config, Engine, Kind};
use crate::work::{Batch, Chooser, Model, Order, Pattern, Read};

/// When a measurement ends.
#[derive(Clone, Copy)]
pub enum Limit {
    Time(Duration),
    Operations(usize),
}

pub struct Store {
    pub kind: Kind,
    pub config: Config,
    pub model: Model,
    /// Before the folder, so that it is closed before that is deleted.
    pub engine: Box<dyn Engine>,
    pub folder: TempDir,
}

impl Store {
    pub fn create(kind: Kind, config: Config, model: Model, parent: &Path) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("remix-bench-").tempdir_in(parent)?;
        Ok(Self { kind, config, model, engine: kind.open(folder.path(), &config)?, folder })
    }

    /// Closes the engine, and opens it again with `open`.
    pub fn reopen(self, open: impl FnOnce(&Path) -> Result<Box<dyn Engine>>) -> Result<Self> {
        drop(self.engine);
        Ok(Self { engine: open(self.folder.path())?, ..self })
    }

    /// Puts every key once. Returns the puts a second, until the store is flushed and idle.
    ///
    /// Making the pairs is timed too, since background work goes on meanwhile.
    pub fn load(&mut self, order: Order) -> Result<f64> {
        let numbers = order.numbers(self.model.keys.count());
        let batch_puts = if self.kind.is_lsm_tree() { 1024 } else { self.config.commit_puts };
        let mut batch = Batch::default();
        self.model.fill();
        let start = Instant::now();
        for numbers in numbers.chunks(batch_puts) {
            numbers.iter().for_each(|number| self.model.put_first(&mut batch, 2 * number));
            time(&*self.engine, &mut batch)?;
        }
        self.settle()?;
        Ok(numbers.len() as f64 / start.elapsed().as_secs_f64())
    }

    pub fn settle(&self) -> Result<()> {
        self.engine.flush()?;
        self.engine.wait_idle()
    }

    /// Reads and checks every pair, which also fills the caches.
    pub fn scan_all(&self) -> Result<()> {
        const PAIRS: usize = 1024;
        let mut batch = Batch::default();
        for number in (0..self.model.keys.count()).step_by(PAIRS) {
            self.model.scan(&mut batch, 2 * number, PAIRS);
            time(&*self.engine, &mut batch).context(self.kind.name())?;
        }
        Ok(())
    }

    /// Returns the reads a second.
    pub fn read(&self, read: Read, pattern: Pattern, limit: Limit, seed: u64) -> Result<f64> {
        let mut chooser = Chooser::new(pattern, self.model.keys.count(), seed);
        measure(&*self.engine, limit, |batch| self.model.read(batch, read, chooser.choose()))
            .with_context(|| format!("{}, {}", self.kind.name(), read.name()))
    }

    /// Overwrites the keys that `chooser` picks.
    pub fn overwrite(&mut self, chooser: &mut Chooser, puts: usize) -> Result<()> {
        let put = |batch: &mut Batch| self.model.put(batch, 2 * chooser.choose());
        measure(&*self.engine, Limit::Operations(puts), put).map(drop)
    }
}

/// Returns the operations a second. Each call of `add` adds one. Only the engine is timed.
pub fn measure(engine: &dyn Engine, limit: Limit, mut add: impl FnMut(&mut Batch)) -> Result<f64> {
    let (longest, most) = match limit {
        Limit::Time(time) => (time, usize::MAX),
        Limit::Operations(operations) => (Duration::MAX, operations),
    };
    let (mut batch, start) = (Batch::default(), Instant::now());
    let (mut operations, mut spent) = (0, Duration::ZERO);
    loop {
        while !batch.is_full() && operations < most {
            add(&mut batch);
            operations += 1;
        }
        spent += time(engine, &mut batch)?;
        if operations == most || start.elapsed() >= longest {
            return Ok(operations as f64 / spent.as_secs_f64());
        }
    }
}

/// Runs a batch, and then checks and empties it. Returns the time that the engine took.
pub fn time(engine: &dyn Engine, batch: &mut Batch) -> Result<Duration> {
    let start = Instant::now();
    engine.run(batch)?;
    let spent = start.elapsed();
    batch.check()?;
    Ok(spent)
}
