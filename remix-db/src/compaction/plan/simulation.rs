//! A uniform load of new keys into a store of sizes alone, under the real planner.
//!
//! The table in `docs/performance.md` comes from:
//!
//! ```sh
//! cargo test --release -p remix-db --lib simulation -- --ignored --nocapture
//! ```

use super::{Chore, Limits, Plan, Route, Shape, Share, chores, route, share_out};

/// What a pair of a 16-byte key and a 120-byte value takes in each place, as measured.
const PAIR_BYTES: f64 = 136.0;
const IN_LOG: f64 = 149.0;
const IN_MEMTABLE: f64 = 190.0;
const IN_TABLE: f64 = 141.3;

/// An index takes this for an entry, and for each segment an anchor and a cursor offset of each run.
const IN_INDEX: f64 = 3.05;
const FOR_A_SEGMENT: f64 = 13.0;
const FOR_A_CURSOR_OFFSET: f64 = 4.0;

/// What the manifest takes for a table, and for a partition.
const MANIFEST_BYTES: (usize, usize) = (60, 28);

const MIB: u64 = 1 << 20;

struct Store {
    limits: Limits,
    shares: Vec<Share>,
    /// The part of all possible keys that each partition takes.
    widths: Vec<f64>,
    staged: Shape,
    loaded_bytes: f64,
    written_bytes: f64,
    /// The most old data that one flush rewrote, as a part of the store.
    worst_rewrite: f64,
}

fn entries_in(bytes: u64) -> u64 {
    (bytes as f64 / IN_TABLE) as u64
}

fn shape_of(tables: Vec<u64>) -> Shape {
    let entries = entries_in(tables.iter().sum());
    Shape { tables, entries, live_keys: entries }
}

fn index_bytes(shape: &Shape, segment_slots: f64) -> f64 {
    let segment_bytes = FOR_A_SEGMENT + FOR_A_CURSOR_OFFSET * shape.tables.len() as f64;
    shape.entries as f64 * (IN_INDEX + segment_bytes / segment_slots)
}

impl Store {
    fn new(memtable_bytes: u64, table_bytes: u64) -> Self {
        Self {
            limits: Limits {
                table_bytes,
                memtable_bytes,
                run_bytes: u64::MAX,
                may_abort: true,
                spares_room: false,
            },
            shares: vec![Share::default()],
            widths: vec![1.0],
            staged: Shape::default(),
            loaded_bytes: 0.0,
            written_bytes: 0.0,
            worst_rewrite: 0.0,
        }
    }

    /// Flushes with no pause between them, and then does what upkeep is due.
    fn load_until(&mut self, bytes: u64) {
        while self.loaded_bytes < bytes as f64 {
            self.flush();
        }
        let shapes = Vec::from_iter(self.shares.iter().map(|share| share.old.clone()));
        let mut plans = vec![Plan::Keep; shapes.len()];
        for chore in chores(&shapes, self.limits.table_bytes) {
            let Chore::Merge(number, plan) = chore else { panic!("no key is dead: {chore:?}") };
            plans[number] = plan;
        }
        self.carry_out(&plans, |_| 0);
    }

    fn flush(&mut self) {
        let pairs = self.limits.memtable_bytes as f64 / IN_MEMTABLE;
        self.loaded_bytes += pairs * PAIR_BYTES;
        self.written_bytes += pairs * IN_LOG + self.manifest_bytes() as f64;
        for (share, width) in self.shares.iter_mut().zip(&self.widths) {
            (share.new_bytes, share.is_touched) = ((pairs * IN_TABLE * width) as u64, true);
        }
        let (mut runs, waits) = match route(&self.shares, Some(&self.staged), &self.limits) {
            Route::Stage => (self.staged.tables.clone(), (pairs * IN_TABLE) as u64),
            Route::Partitions(plans) => {
                let planned = || self.shares.iter().zip(&plans);
                let rewritten: u64 =
                    planned().map(|(it, &plan)| it.old.rewritten_bytes(plan)).sum();
                if self.shares.len() > 20 {
                    let part = rewritten as f64 / self.loaded_bytes;
                    self.worst_rewrite = self.worst_rewrite.max(part);
                }
                let aborted = planned().filter(|(_, plan)| **plan == Plan::Abort);
                let carried = aborted.map(|(share, _)| share.bytes()).sum();
                self.carry_out(&plans, Share::bytes);
                (Vec::new(), carried)
            }
        };
        for share in &mut self.shares {
            share.staged_bytes += std::mem::take(&mut share.new_bytes);
        }
        runs.extend(Some(waits).filter(|&bytes| bytes > 0));
        self.staged = shape_of(runs);
        self.written_bytes += waits as f64 + index_bytes(&self.staged, 64.0);
    }

    /// Each partition that changes takes in the bytes that `arriving` gives, which then leave its
    /// share.
    fn carry_out(&mut self, plans: &[Plan], arriving: fn(&Share) -> u64) {
        let table_bytes = self.limits.table_bytes;
        let old =
            std::mem::take(&mut self.shares).into_iter().zip(std::mem::take(&mut self.widths));
        for ((share, width), &plan) in old.zip(plans) {
            let kept = match plan {
                Plan::Keep | Plan::Abort | Plan::Append => {
                    self.shares.push(share);
                    self.widths.push(width);
                    continue;
                }
                Plan::Minor => share.old.tables.len(),
                Plan::Major(merged) => share.old.tables.len() - merged,
                Plan::Split => 0,
            };
            let bytes = arriving(&share) + share.old.tables[kept..].iter().sum::<u64>();
            self.written_bytes += bytes as f64;
            let mut tables = share.old.tables[..kept].to_vec();
            let starts = (0..bytes).step_by(table_bytes as usize);
            tables.extend(starts.map(|start| table_bytes.min(bytes - start)));
            let whole = tables.iter().sum::<u64>() as f64;
            let pieces =
                if plan == Plan::Split { share_out(&tables).collect() } else { vec![&tables[..]] };
            for piece in pieces {
                let old = shape_of(piece.to_vec());
                let part = old.bytes() as f64 / whole;
                let staged_bytes = ((share.bytes() - arriving(&share)) as f64 * part) as u64;
                self.written_bytes += index_bytes(&old, 32.0);
                self.widths.push(width * part);
                self.shares.push(Share { old, staged_bytes, ..Share::default() });
            }
        }
    }

    fn manifest_bytes(&self) -> usize {
        let tables: usize = self.shares.iter().map(|share| share.old.tables.len()).sum();
        tables * MANIFEST_BYTES.0 + self.shares.len() * MANIFEST_BYTES.1
    }

    fn write_amplification(&self) -> f64 {
        self.written_bytes / self.loaded_bytes
    }
}

fn loaded(tables: u64, memtables: u64) -> Store {
    let mut store = Store::new(tables * 64 * MIB / memtables, 64 * MIB);
    store.load_until(tables * 64 * MIB);
    store
}

#[test]
fn write_amplification_stays_low_however_small_the_memtable() {
    for (tables, memtables, most) in [(128, 64, 4.88), (256, 64, 6.0), (128, 1024, 6.5)] {
        let found = loaded(tables, memtables).write_amplification();
        assert!((3.0..=most).contains(&found), "{tables} tables, {memtables} memtables: {found}");
    }
}

#[test]
fn no_flush_rewrites_more_than_a_part_of_a_large_store() {
    let store = loaded(2048, 1024);
    assert!((0.01..0.34).contains(&store.worst_rewrite), "{}", store.worst_rewrite);
    assert!(store.shares.iter().all(|share| share.old.tables.len() <= 10));
}

#[test]
#[ignore = "it prints the table for the docs"]
fn print_the_costs_up_to_ten_terabytes() {
    println!("| Store | Memtable | Write amplification | Partitions | Manifest |");
    for memtable_mib in [256, 4096] {
        let mut store = Store::new(memtable_mib * MIB, 64 * MIB);
        for gigabytes in [10, 100, 1000, 10_000] {
            store.load_until(gigabytes * 1_000_000_000);
            let (amplification, partitions) = (store.write_amplification(), store.shares.len());
            let manifest_kb = store.manifest_bytes() / 1000;
            println!(
                "| {gigabytes} GB | {memtable_mib} MiB | {amplification:.1} | {partitions} | {manifest_kb} kB |"
            );
        }
    }
}
