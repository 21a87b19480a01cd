//! An engine in a temporary folder, beside the model that its results are checked against.

use std::any::Any;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use remix_db::Db;
use tempfile::TempDir;

use crate::clock::Clock;
use crate::engine::{Config, Engine, Kind, Remix};
use crate::kernel;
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
        let folder = new_folder(parent)?;
        Ok(Self { kind, config, model, engine: kind.open(folder.path(), &config)?, folder })
    }

    /// An empty RemixDB store that takes the time from `clock`, until it is reopened.
    pub fn on_clock(clock: &Clock, config: Config, model: Model, parent: &Path) -> Result<Self> {
        let (folder, clock) = (new_folder(parent)?, clock.clone());
        let db = Remix::options(&config).clock(move || clock.now()).open(folder.path())?;
        Ok(Self { kind: Kind::Remix, config, model, engine: Box::new(Remix(db)), folder })
    }

    /// A store that is loaded, checked and warm.
    pub fn loaded(
        kind: Kind,
        config: Config,
        model: Model,
        parent: &Path,
        order: Order,
    ) -> Result<Self> {
        let mut store = Self::create(kind, config, model, parent)?;
        store.load(order)?;
        store.scan_all()?;
        Ok(store)
    }

    /// Closes the engine, calls `meanwhile` with its folder, and opens it again.
    pub fn reopen(
        self,
        config: Config,
        meanwhile: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<Self> {
        drop(self.engine);
        meanwhile(self.folder.path())?;
        Ok(Self { engine: self.kind.open(self.folder.path(), &config)?, config, ..self })
    }

    pub fn db(&self) -> Result<&Db> {
        let remix = (&*self.engine as &dyn Any).downcast_ref::<Remix>();
        Ok(&remix.context("the store is not RemixDB's")?.0)
    }

    /// Puts every key once. Returns the puts a second, until the store is flushed and idle.
    ///
    /// Making the pairs is timed too, since background work goes on meanwhile.
    pub fn load(&mut self, order: Order) -> Result<f64> {
        self.load_numbers(&order.numbers(self.model.keys.count()))
    }

    /// As [`load`](Self::load), in the order of `numbers`.
    pub fn load_numbers(&mut self, numbers: &[usize]) -> Result<f64> {
        let start = self.put_numbers(numbers)?;
        self.settle()?;
        Ok(numbers.len() as f64 / start.elapsed().as_secs_f64())
    }

    /// The puts of a load, with no flush after them. Returns when they began.
    pub fn put_numbers(&mut self, numbers: &[usize]) -> Result<Instant> {
        let batch_puts = if self.kind.is_lsm_tree() { 1024 } else { self.config.commit_puts };
        let mut batch = Batch::default();
        self.model.fill();
        let start = Instant::now();
        for numbers in numbers.chunks(batch_puts) {
            numbers.iter().for_each(|number| self.model.put_first(&mut batch, 2 * number));
            time(&*self.engine, &mut batch)?;
        }
        Ok(start)
    }

    pub fn settle(&self) -> Result<()> {
        self.engine.flush()?;
        self.engine.wait_idle()
    }

    /// Reads and checks every pair, which also fills the caches.
    pub fn scan_all(&self) -> Result<()> {
        const STEP: usize = 2048;
        let (mut batch, slots) = (Batch::default(), 2 * self.model.keys.count());
        for slot in (0..slots).step_by(STEP) {
            // One more, to see that no stray key follows them.
            let pairs = self.model.filled(slot..slots.min(slot + STEP)) + 1;
            self.model.scan(&mut batch, slot, pairs);
            time(&*self.engine, &mut batch).context(self.kind.name())?;
        }
        Ok(())
    }

    /// Scans every pair and then gets each, since an engine's scans may pass its cache by.
    pub fn warm(&self) -> Result<()> {
        self.scan_all()?;
        let each_key = Limit::Operations(self.model.keys.count());
        self.read(Read::Get, Pattern::Sequential, each_key, 0).map(drop)
    }

    /// Returns the reads a second.
    ///
    /// A turn that is limited by time is meant to be warm. Some kernels take back pages that have
    /// been idle, so one that went to the disk is taken again after a scan.
    pub fn read(&self, read: Read, pattern: Pattern, limit: Limit, seed: u64) -> Result<f64> {
        let before = kernel::bytes_read()?;
        let rate = self.read_paced(read, pattern, limit, seed, || Ok(()))?;
        if matches!(limit, Limit::Operations(_)) || kernel::bytes_read()? == before {
            return Ok(rate);
        }
        self.scan_all()?;
        self.read_paced(read, pattern, limit, seed, || Ok(()))
    }

    /// As [`read`](Self::read), and calls `pace` just before each batch is timed.
    pub fn read_paced(
        &self,
        read: Read,
        pattern: Pattern,
        limit: Limit,
        seed: u64,
        pace: impl FnMut() -> Result<()>,
    ) -> Result<f64> {
        let mut chooser = Chooser::new(pattern, self.model.keys.count(), seed);
        let add = |batch: &mut Batch| self.model.read(batch, read, chooser.choose());
        measure_paced(&*self.engine, limit, add, pace)
            .with_context(|| format!("{}, {}", self.kind.name(), read.name()))
    }

    /// Overwrites the keys whose numbers `choose` gives.
    pub fn overwrite(&mut self, puts: usize, mut choose: impl FnMut() -> usize) -> Result<()> {
        let put = |batch: &mut Batch| self.model.put(batch, 2 * choose());
        measure(&*self.engine, Limit::Operations(puts), put).map(drop)
    }
}

pub fn new_folder(parent: &Path) -> Result<TempDir> {
    Ok(tempfile::Builder::new().prefix("remix-bench-").tempdir_in(parent)?)
}

/// Returns the operations a second. Each call of `add` adds one. Only the engine is timed.
pub fn measure(engine: &dyn Engine, limit: Limit, add: impl FnMut(&mut Batch)) -> Result<f64> {
    measure_paced(engine, limit, add, || Ok(()))
}

fn measure_paced(
    engine: &dyn Engine,
    limit: Limit,
    mut add: impl FnMut(&mut Batch),
    mut pace: impl FnMut() -> Result<()>,
) -> Result<f64> {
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
        pace()?;
        spent += time(engine, &mut batch)?;
        if operations == most || start.elapsed() >= longest {
            return Ok(operations as f64 / spent.as_secs_f64());
        }
    }
}

/// Runs a batch, and then checks and empties it. Returns the time that the engine took.
pub fn time(engine: &dyn Engine, batch: &mut Batch) -> Result<Duration> {
    let ((), spent) = timed(|| engine.run(batch))?;
    batch.check()?;
    Ok(spent)
}

/// Returns what a call gave, and the time that it took.
pub fn timed<T, E>(call: impl FnOnce() -> Result<T, E>) -> Result<(T, Duration), E> {
    let start = Instant::now();
    Ok((call()?, start.elapsed()))
}
