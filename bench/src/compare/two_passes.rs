//! The work of `large` and `threshold`: a random load, an overwrite of every key, and warm reads.

use std::time::Instant;

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::options::Options;
use crate::footprint::Footprint;
use crate::kernel::Written;
use crate::store::Store;
use crate::work::Pattern::Uniform;
use crate::work::Read;

/// The load, and the overwrite of every key.
const PASSES: u64 = 2;

const READS: [Read; 2] = [Read::Get, Read::Scan];

/// The figures of one store.
pub struct Trial {
    /// The bytes of all write calls, over the keys and values of both passes.
    pub write_amplification: f64,
    /// The disk that is used once idle, over the live keys and values.
    pub disk: f64,
    /// Operations a second, for the load and then for each read.
    pub rates: Vec<(&'static str, f64)>,
}

impl Trial {
    /// The store must be empty, and the only one open: the kernel counts for the whole process.
    pub fn run(options: &Options, store: &mut Store, round: u64) -> Result<Self> {
        let pairs = store.model.keys.count();
        let mut order = Vec::new();
        for pass in 0..PASSES {
            order.extend(0..pairs);
            Rng::with_seed(PASSES * round + pass).shuffle(&mut order[pass as usize * pairs..]);
        }
        let own_count = |store: &Store| store.db().map_or(0, |db| db.stats().written.total());

        let (before, own_before, start) = (Written::so_far()?, own_count(store), Instant::now());
        let mut puts = 0;
        store.overwrite(order.len(), || {
            puts += 1;
            order[puts - 1]
        })?;
        store.settle()?;
        let load = order.len() as f64 / start.elapsed().as_secs_f64();

        // Write calls are counted on tmpfs too, as dirtied pages are not. They would miss writes
        // through a map, so RemixDB's own count must bear them out.
        let own = own_count(store) - own_before;
        let written = Written::so_far()?.since(&before).calls;
        ensure!(written >= own - own / 20, "RemixDB wrote {own} bytes, but {written} by calls");
        let write_amplification = written as f64 / (PASSES * store.model.loaded_bytes()) as f64;
        let disk = disk_over_live_data(store)?;

        store.warm()?;
        let mut rates = vec![("load", load)];
        for (seed, read) in (round << 32..).zip(options.reads(&READS)) {
            rates.push((read.name(), store.read(read, Uniform, options.turn(), seed)?));
        }
        Ok(Self { write_amplification, disk, rates })
    }
}

pub fn disk_over_live_data(store: &Store) -> Result<f64> {
    Ok(Footprint::of(store.folder.path())?.data_bytes as f64 / store.model.loaded_bytes() as f64)
}
