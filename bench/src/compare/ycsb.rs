//! YCSB's core workloads, as the paper runs them.

use anyhow::{Context, Result};
use fastrand::Rng;

use super::options::Options;
use super::table::{Table, Unit};
use crate::markdown::figure;
use crate::store::{Limit, Store, measure};
use crate::work::{Batch, Model, Read, Zipfian, scatter};

#[derive(Clone, Copy)]
enum Operation {
    Get,
    /// A get that favours the keys that were inserted last.
    GetLatest,
    Scan,
    Update,
    Insert,
    ReadModifyWrite,
}

/// A name, an operation and its percentage, and the operation that makes up the rest.
const WORKLOADS: [(&str, Operation, u8, Operation); 6] = [
    ("A: 50% get, 50% update", Operation::Get, 50, Operation::Update),
    ("B: 95% get, 5% update", Operation::Get, 95, Operation::Update),
    ("C: 100% get", Operation::Get, 100, Operation::Get),
    ("D: 95% get latest, 5% insert", Operation::GetLatest, 95, Operation::Insert),
    ("E: 95% scan of 50, 5% insert", Operation::Scan, 95, Operation::Insert),
    ("F: 50% get, 50% get and update", Operation::Get, 50, Operation::ReadModifyWrite),
];

/// Turns are counted and not timed, so that all engines take the same writes, and flush alike.
/// A workload that was not chosen still makes its writes, which the later ones must read past.
pub fn run(options: &Options, stores: &mut [Store]) -> Result<Vec<Table>> {
    let count = options.small_pairs;
    let mut table = Table::new(format!("YCSB on {} pairs", figure(count as f64)), Unit::Rate);
    let mut clients = Vec::from_iter(stores.iter().map(|_| Client::new(count)));
    for _ in 0..options.rounds {
        stores.iter().try_for_each(Store::scan_all)?;
        for (name, usual, percent, other) in WORKLOADS {
            let operations = if let Operation::Scan = usual { count / 10 } else { count / 2 };
            let is_chosen = options.has_workload(name);
            for (store, client) in stores.iter_mut().zip(&mut clients) {
                let rate = measure(&*store.engine, Limit::Operations(operations), |batch| {
                    let operation = if client.random.u8(..100) < percent { usual } else { other };
                    client.add(operation, is_chosen, &mut store.model, batch);
                });
                let rate = rate.context(store.kind.name())?;
                if is_chosen {
                    table.record(name, store.kind, rate);
                }
                store.engine.wait_idle()?;
            }
        }
    }
    stores.iter().try_for_each(Store::scan_all)?;
    Ok(vec![table])
}

struct Client {
    count: usize,
    inserts: usize,
    zipfian: Zipfian,
    random: Rng,
}

impl Client {
    fn new(count: usize) -> Self {
        Self { count, inserts: 0, zipfian: Zipfian::new(count), random: Rng::with_seed(2) }
    }

    fn add(&mut self, operation: Operation, has_reads: bool, model: &mut Model, batch: &mut Batch) {
        let rank = self.zipfian.rank(&mut self.random);
        let slot = self.slot(rank);
        match operation {
            Operation::Get | Operation::GetLatest | Operation::Scan if !has_reads => {}
            Operation::ReadModifyWrite if !has_reads => model.put(batch, slot),
            Operation::Get => model.get(batch, slot),
            Operation::GetLatest => {
                model.get(batch, self.slot(self.count + self.inserts - 1 - rank))
            }
            Operation::Scan => model.read(batch, Read::Scan, slot / 2),
            Operation::Update => model.put(batch, slot),
            Operation::Insert => {
                model.put(batch, self.slot(self.count + self.inserts));
                self.inserts += 1;
            }
            Operation::ReadModifyWrite => {
                model.get(batch, slot);
                model.put(batch, slot);
            }
        }
    }

    /// YCSB hashes its record numbers, so neither popular nor new keys are neighbours.
    fn slot(&self, record: usize) -> usize {
        2 * scatter(record % self.count, self.count) + usize::from(record >= self.count)
    }
}
