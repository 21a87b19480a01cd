//! An index file over sound tables: opening it, gets, seeks, scans, counts, snapshots and a rebuild.
//!
//! An input is a [`Setup`] and a script of calls, and then the file.

mod host_run;
mod runs;
mod script;

use std::cmp::Ordering;

use remix_index::{Bytewise, Kernel, KeyOrder, Remix, RemixBuilder, SegmentSearch, SegmentSize};

pub(crate) use self::host_run::HostRun;
use self::runs::{RunSet, SETS, SPARE_RUNS};
use crate::forged::{Forged, pack};
use crate::input::{FILE, Fields};

// All targets keep to these types, since each other one would compile the index again.
pub(crate) type View<'a, O = Bytewise> = Remix<Forged, &'a [HostRun], O>;
pub(crate) type Cursor = remix_index::Cursor<Forged, HostRun>;

const SEARCHES: [SegmentSearch; 4] = [
    SegmentSearch::SplitBits,
    SegmentSearch::SameBlock,
    SegmentSearch::Full,
    SegmentSearch::Partial,
];

/// It sorts bytewise, but does not say so. Anchors are then stored, and keys found, in other ways.
#[derive(Clone, Copy)]
struct HostOrder;

impl KeyOrder for HostOrder {
    fn name(&self) -> &str {
        "host"
    }

    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        a.cmp(b)
    }
}

/// A byte each.
struct Setup {
    set: &'static RunSet,
    has_host_order: bool,
    kernel: Kernel,
    search: SegmentSearch,
    /// Zero for no rebuild. Its bits drop runs: the first, the second, and each spare one.
    rebuild: u8,
    /// For [`builder`].
    options: u8,
}

pub fn run(input: &[u8]) -> Option<()> {
    let (script, file) = FILE.cut(input);
    let mut script = Fields(script);
    let setup = Setup {
        set: &SETS[usize::from(script.byte()) % SETS.len()],
        has_host_order: script.choice(&[false, true]),
        kernel: script.choice(&Kernel::available().collect::<Vec<_>>()),
        search: script.choice(&SEARCHES),
        rebuild: script.byte(),
        options: script.byte(),
    };
    let file = Forged::unpack(file?);
    match setup.has_host_order {
        true => run_in(HostOrder, &setup, file, script.0),
        false => run_in(Bytewise, &setup, file, script.0),
    }
}

fn run_in<O: KeyOrder + Copy>(order: O, setup: &Setup, file: Forged, script: &[u8]) -> Option<()> {
    let runs = setup.set.open();
    let indexed = runs.len() - SPARE_RUNS;
    let view = open_in(order, file, &runs[..indexed])?;
    let view = view.with_kernel(setup.kernel).with_search(setup.search);
    script::run(&view, &setup.set.keys, Fields(script));
    if setup.rebuild == 0 {
        return Some(());
    }

    let is_dropped = |run: usize| {
        let bit = [0, 1, indexed, indexed + 1].iter().position(|&other| other == run);
        bit.is_some_and(|bit| setup.rebuild >> bit & 1 != 0)
    };
    let kept = setup.set.open().into_iter().enumerate().filter(|(run, _)| !is_dropped(*run));
    let mut runs: Vec<_> = kept.map(|(_, run)| run).collect();
    if setup.rebuild >= 0x80 && !runs.is_empty() {
        // The newest goes beneath the others.
        runs.rotate_right(1);
    }
    let rebuilt = builder(order, setup.options).rebuild(&view, &runs[..]).ok()?;
    let view = open_in(order, Forged::new(rebuilt), &runs).expect("a new index does not open");
    script::run(&view, &setup.set.keys, Fields(script));
    Some(())
}

pub(crate) fn open(file: Forged, runs: &[HostRun]) -> Option<View<'_>> {
    open_in(Bytewise, file, runs)
}

fn open_in<O: KeyOrder>(order: O, file: Forged, runs: &[HostRun]) -> Option<View<'_, O>> {
    let file_bytes = file.file_bytes();
    Remix::open_with_order(file, file_bytes, runs, order).ok()
}

fn builder<O: KeyOrder>(order: O, options: u8) -> RemixBuilder<O> {
    let sizes = [SegmentSize::D16, SegmentSize::D32, SegmentSize::D64];
    RemixBuilder::with_order(9, order)
        .split_bits(options & 1 == 0)
        .tags(options & 2 == 0)
        .segment_size(sizes[usize::from(options / 4) % sizes.len()])
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (number, set) in (0..).zip(SETS.iter()) {
        let runs = set.open();
        let runs = &runs[..runs.len() - SPARE_RUNS];
        for (has_host_order, options, rebuild) in [
            (false, 0, 0),
            (false, 0, 16),
            (false, 3, 1),
            (false, 6, 0),
            (false, 9, 0),
            (true, 0, 16),
        ] {
            let index = match has_host_order {
                true => builder(HostOrder, options).build(runs),
                false => builder(Bytewise, options).build(runs),
            };
            let setup = vec![number, has_host_order.into(), number, options / 2, rebuild, options];
            seeds.push(FILE.join(&[[setup, script::seed()].concat(), pack(&index.unwrap())]));
        }
    }
    seeds
}
