//! The incremental rebuild: the same view as a build from nothing, for far fewer reads.

use std::fmt::Debug;

use fastrand::Rng;
use remix_index::{Bytewise, Compression, Cursor, KeyOrder, RemixBuilder, Run, SegmentSize, Visit};

use crate::snapshots::assert_snapshots_agree;
use crate::support::agree::assert_agrees;
use crate::support::case::{Case, Options, SEGMENT_SIZES, codecs, for_cases};
use crate::support::host_run::{HostRun, take_reads};
use crate::support::keys::{generated_paths, paper_keys};
use crate::support::model::{Model, RunData, deal};
use crate::support::order::HostOrder;
use crate::support::probe::{Faults, Probe, tables, take_data_loads};

/// A seek must find every key, whose anchors, splits and tags a rebuild has only copied.
fn assert_is_view_of<R: Run<Error: Debug>, O: KeyOrder + Copy>(
    index: &[u8],
    runs: &[R],
    model: &Model<O>,
    seed: u64,
) {
    let view = Probe::new(index.into()).open_view(runs, model.order).unwrap();
    let (mut cursor, mut scratch) = (Cursor::new(Visit::Newest), Default::default());
    for version in model.versions.iter().filter(|it| !it.is_old) {
        let expected = Some(version.write.entry());
        assert!(cursor.seek(&view, &version.write.key).unwrap());
        assert_eq!(cursor.entry(&view).unwrap(), expected);
        assert_eq!(view.get(&version.write.key, &mut scratch).unwrap(), expected);
    }
    if R::HAS_SEQUENCES {
        assert_snapshots_agree(&view, model, seed);
    }
    assert_agrees(view, model, seed, 1);
}

/// Takes an index through random changes of its runs and options, each from the last rebuild.
fn assert_rebuilds_as_built<R: Run<Error: Debug>, O: KeyOrder + Copy>(
    case: &Case,
    (data, all): (&[RunData], &[R]),
    order: O,
    may_reorder: bool,
) {
    let random = &mut Rng::with_seed(case.seed);
    let mut options = case.options;
    let mut is_used: Vec<bool> = all.iter().map(|_| random.bool()).collect();
    let used = |is_used: &[bool]| -> Vec<&R> {
        all.iter().zip(is_used).filter_map(|(run, &is_used)| is_used.then_some(run)).collect()
    };
    let mut runs = used(&is_used);
    let mut index = options.builder(order).build(&runs).unwrap();
    for round in 0..4 {
        let drop_percent = [0, 0, 10, 40][random.usize(..4)];
        for is_used in &mut is_used {
            *is_used = random.u8(..100) >= if *is_used { drop_percent } else { 60 };
        }
        let mut next = used(&is_used);
        if may_reorder && random.u8(..8) == 0 {
            random.shuffle(&mut next);
        }
        if random.u8(..4) == 0 {
            options = Options::random(random);
        }
        let old = Probe::new(index).open_view(&runs, order).unwrap();
        index = options.builder(order).rebuild(&old, &next).unwrap();
        runs = next;
        if round % 2 == 1 {
            let data_of = |run: &&R| data.iter().find(|it| it.id == run.id()).unwrap().clone();
            let model = Model::merge(&runs.iter().map(data_of).collect::<Vec<_>>(), order);
            assert_is_view_of(&index, &runs, &model, case.seed);
        }
    }
}

/// Leaves some runs a few writes, so that a rebuild keeps old segments between them.
fn thinned(mut data: Vec<RunData>, seed: u64) -> Vec<RunData> {
    let random = &mut Rng::with_seed(seed);
    for run in &mut data {
        let percent = [100, 100, 10, 2][random.usize(..4)];
        run.writes.retain(|_| random.u8(..100) < percent);
    }
    data
}

fn over_host_runs<O: KeyOrder + Copy>(case: &Case, order: O) {
    let open = |run| HostRun::new(run, case.seed.is_multiple_of(2), &Faults::default());
    let data = thinned(case.versioned_runs(&order), case.seed);
    let all: Vec<_> = data.iter().map(open).collect();
    assert_rebuilds_as_built(case, (&data, &all), order, false);
}

#[test]
fn a_rebuild_over_tables_gives_the_view_of_a_build() {
    for_cases(150, 50, |case| {
        let compression = Rng::with_seed(case.seed).choice(codecs()).unwrap();
        let data = thinned(case.runs(&Bytewise), case.seed);
        assert_rebuilds_as_built(
            &case,
            (&data, &tables(&data, &Bytewise, compression)),
            Bytewise,
            true,
        );
    });
}

#[test]
fn a_rebuild_over_host_runs_gives_the_view_of_a_build() {
    for_cases(250, 51, |case| over_host_runs(&case, Bytewise));
}

#[test]
fn a_rebuild_in_a_host_order_gives_the_view_of_a_build() {
    for_cases(40, 52, |case| over_host_runs(&case, HostOrder::Reverse));
    for_cases(40, 53, |case| over_host_runs(&case, HostOrder::FoldCase));
}

/// Rebuilds the index of `old` as one of `new`. Returns how many keys of the old runs that read, and
/// the most that a merge point may take.
fn reads_for_merge_points(options: Options, old: &[&HostRun], new: &[&HostRun]) -> (u64, u64) {
    let builder = options.builder(Bytewise);
    let view = Probe::new(builder.build(old).unwrap()).open_view(old, Bytewise).unwrap();
    take_reads(old.iter().copied());
    builder.rebuild(&view, new).unwrap();
    let most = if options.split_bits { 2 } else { view.segment_slots().ilog2().into() };
    (take_reads(old.iter().copied()), most)
}

#[test]
fn any_one_merge_point_reads_at_most_log2_d_keys_or_two_with_split_bits() {
    let mut keys = generated_paths(300);
    keys.truncate(300);
    let stored: Vec<_> = keys[1..].iter().step_by(2).cloned().collect();
    let old = HostRun::dense(&deal(&stored, 4, 0));
    let old: Vec<_> = old.iter().collect();
    for options in Options::all() {
        for key in &keys {
            let added = HostRun::dense(&[RunData::of(9, [key], None)]);
            let new = [&old[..], &[&added[0]]].concat();
            let (reads, most) = reads_for_merge_points(options, &old, &new);
            // One more may be a kept version's sequence number, or an anchor that is too short now.
            assert!(reads <= most + 1, "{reads} reads with {options:?}");
        }
    }
}

#[test]
fn random_rebuilds_stay_within_the_bounds_on_reads() {
    for_cases(200, 54, |case| {
        let mut data = case.runs(&Bytewise);
        // Splits that overflow make it build from nothing, and a range delete costs two seeks.
        for run in &mut data {
            run.writes.retain(|write| write.key.len() < 7000);
            run.deleted.clear();
        }
        let all = HostRun::dense(&data);
        let random = &mut Rng::with_seed(case.seed);
        let old: Vec<_> = all.iter().filter(|_| random.u8(..4) > 0).collect();
        let new: Vec<_> = all.iter().filter(|_| random.u8(..6) > 0).collect();
        let added = new.iter().filter(|run| old.iter().all(|old| old.id() != run.id()));
        let keys = added.flat_map(|run| &run.data.writes).map(|write| &write.key);
        let added_entries = keys.clone().count() as u64;
        let merge_points = keys.collect::<std::collections::HashSet<_>>().len() as u64;
        let (reads, most) = reads_for_merge_points(case.options, &old, &new);
        let index = Probe::new(case.options.builder(Bytewise).build(&new).unwrap());
        let segments = index.open_view(&new, Bytewise).unwrap().segment_count();
        // An added entry may also read a kept version's sequence number, and a new cut its anchor.
        let most = merge_points * most + added_entries + segments * 5 / 4 + 2;
        assert!(reads <= most, "{reads} reads for {merge_points} merge points");
    });
}

#[test]
fn a_cluster_of_new_keys_is_one_merge_point() {
    let keys = paper_keys(2000);
    let cluster = keys.iter().map(|suffix| [&keys[1000][..], suffix].concat());
    let all = HostRun::dense(&[RunData::of(1, &keys, None), RunData::of(2, cluster, None)]);
    let (reads, most) = reads_for_merge_points(Options::DEFAULT, &[&all[0]], &[&all[0], &all[1]]);
    assert!(reads <= most, "{reads} reads");
}

#[test]
fn a_new_range_delete_costs_two_seeks_however_much_it_covers() {
    let keys = paper_keys(5000);
    let deleting = RunData { id: 2, ..RunData::default() }.deleting(&keys[9], Some(&keys[4900]));
    let all = HostRun::dense(&[RunData::of(1, &keys, Some(b"")), deleting]);
    let (reads, _) = reads_for_merge_points(Options::DEFAULT, &[&all[0]], &[&all[0], &all[1]]);
    assert_eq!(reads, 2);
}

#[test]
fn a_change_of_segment_size_reads_only_the_anchors_that_are_new() {
    let runs = HostRun::dense(&deal(&paper_keys(6400), 3, 0));
    let old = Probe::new(Options::DEFAULT.builder(Bytewise).build(&runs).unwrap());
    let old = old.open_view(&runs, Bytewise).unwrap();
    for (segment_size, new_anchors) in SEGMENT_SIZES.into_iter().zip([200, 0, 0]) {
        let builder = Options { segment_size, ..Options::DEFAULT }.builder(Bytewise);
        take_reads(&runs);
        let index = builder.rebuild(&old, &runs).unwrap();
        assert_eq!(take_reads(&runs), new_anchors);
        assert!(index == builder.build(&runs).unwrap());
    }
}

#[test]
fn one_added_key_reads_one_block_however_large_the_view() {
    for count in [6400, 64_000] {
        let keys = paper_keys(count);
        let mut data = deal(&keys, 4, 100);
        data.push(RunData::of(9, [[&keys[100][..], b"+"].concat()], Some(b"new")));
        let runs = tables(&data, &Bytewise, Compression::None);
        let builder =
            Options { segment_size: SegmentSize::D64, ..Options::DEFAULT }.builder(Bytewise);
        let old = Probe::new(builder.build(&runs[..4]).unwrap()).open_view(&runs[..4], Bytewise);
        take_data_loads(&runs);
        builder.rebuild(&old.unwrap(), &runs).unwrap();
        assert_eq!(take_data_loads(&runs[..4]), 1);
    }
}

#[test]
fn dense_additions_leave_the_segments_full() {
    let runs = HostRun::dense(&deal(&paper_keys(50_000), 8, 0));
    let builder = RemixBuilder::new(100);
    let old = Probe::new(builder.build(&runs[..7]).unwrap()).open_view(&runs[..7], Bytewise);
    let segments = |index| Probe::new(index).open_view(&runs, Bytewise).unwrap().segment_count();
    let rebuilt = segments(builder.rebuild(&old.unwrap(), &runs).unwrap());
    assert!(rebuilt <= segments(builder.build(&runs).unwrap()) + 2, "{rebuilt} segments");
}

/// With `--nocapture` this prints the figures in `docs/embedding.md`.
#[test]
fn twenty_small_rebuilds_read_few_blocks_and_waste_under_a_quarter() {
    let random = &mut Rng::with_seed(1);
    let mut run = |id, entries| {
        let mut keys: Vec<_> = (0..entries).map(|_| format!("{:016x}", random.u64(..))).collect();
        keys.sort();
        // With this value, a block has 48 entries.
        RunData::of(id, keys, Some(&[0; 66]))
    };
    let data: Vec<_> = (0..24).map(|id| run(id, if id < 4 { 100_000 } else { 500 })).collect();
    let runs = tables(&data, &Bytewise, Compression::None);
    assert_eq!(runs[0].data_bytes(), 100_000_u64.div_ceil(48) * 4096);

    let builder = RemixBuilder::new(100);
    let (mut index, mut blocks) = (builder.build(&runs[..4]).unwrap(), Vec::new());
    for count in 4..runs.len() {
        let old = Probe::new(index).open_view(&runs[..count], Bytewise).unwrap();
        take_data_loads(&runs);
        index = builder.rebuild(&old, &runs[..=count]).unwrap();
        blocks.push(take_data_loads(&runs));
    }
    let size = index.len() as f64 / builder.build(&runs).unwrap().len() as f64;
    println!("blocks read: {blocks:?}; size against a build: {size:.3}");
    assert!(blocks.iter().all(|&blocks| blocks <= 1500) && size <= 1.25);
}
