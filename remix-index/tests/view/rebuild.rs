//! The incremental rebuild: the same bytes as a build from nothing, for far fewer reads.

use fastrand::Rng;
use remix_index::{Bytewise, Compression, KeyOrder, Run, SegmentSize};

use crate::support::case::{Case, Options, SEGMENT_SIZES, codecs, for_cases};
use crate::support::host_run::{HostRun, take_reads};
use crate::support::keys::{generated_paths, paper_keys};
use crate::support::model::{RunData, deal};
use crate::support::order::HostOrder;
use crate::support::probe::{Faults, Probe, tables, take_data_loads};

/// Takes an index through random changes of its runs and options, each from the last rebuild.
fn assert_rebuilds_as_built<R: Run<Error: std::fmt::Debug>, O: KeyOrder + Copy>(
    case: &Case,
    all: &[R],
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
    for _ in 0..4 {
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
        let builder = options.builder(order);
        let old = Probe::new(index).open_view(&runs, order).unwrap();
        index = builder.rebuild(&old, &next).unwrap();
        assert!(index == builder.build(&next).unwrap(), "the rebuilt index differs");
        runs = next;
    }
}

fn over_host_runs<O: KeyOrder + Copy>(case: &Case, order: O) {
    let open = |run| HostRun::new(run, case.seed.is_multiple_of(2), &Faults::default());
    let data = case.versioned_runs(&order);
    assert_rebuilds_as_built(case, &data.iter().map(open).collect::<Vec<_>>(), order, false);
}

#[test]
fn a_rebuild_over_tables_gives_the_bytes_of_a_build() {
    for_cases(300, 50, |case| {
        let compression = Rng::with_seed(case.seed).choice(codecs()).unwrap();
        let all = tables(&case.runs(&Bytewise), &Bytewise, compression);
        assert_rebuilds_as_built(&case, &all, Bytewise, true);
    });
}

#[test]
fn a_rebuild_over_host_runs_gives_the_bytes_of_a_build() {
    for_cases(300, 51, |case| over_host_runs(&case, Bytewise));
}

#[test]
fn a_rebuild_in_a_host_order_gives_the_bytes_of_a_build() {
    for_cases(60, 52, |case| over_host_runs(&case, HostOrder::Reverse));
    for_cases(60, 53, |case| over_host_runs(&case, HostOrder::FoldCase));
}

/// Rebuilds the index of `old` as one of `new`. Returns how many keys that read, beyond each
/// added entry and one for each segment, and the most that a merge point may take.
fn reads_for_merge_points(options: Options, old: &[&HostRun], new: &[&HostRun]) -> (u64, u64) {
    let builder = options.builder(Bytewise);
    let view = Probe::new(builder.build(old).unwrap()).open_view(old, Bytewise).unwrap();
    take_reads(old.iter().chain(new).copied());
    let index = builder.rebuild(&view, new).unwrap();
    let reads = take_reads(old.iter().chain(new).copied());
    assert!(index == builder.build(new).unwrap());

    let segments = Probe::new(index).open_view(new, Bytewise).unwrap().segment_count();
    let added = new.iter().filter(|run| old.iter().all(|old| old.id() != run.id()));
    let added: u64 = added.map(|run| run.entry_count()).sum();
    let most = if options.split_bits { 2 } else { view.segment_slots().ilog2().into() };
    (reads - added - segments, most)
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
            assert!(reads <= most, "{reads} reads with {options:?}");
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
        let merge_points = keys.collect::<std::collections::HashSet<_>>().len() as u64;
        let (reads, most) = reads_for_merge_points(case.options, &old, &new);
        assert!(reads <= merge_points * most, "{reads} reads for {merge_points} merge points");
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
fn a_change_of_segment_size_reads_one_key_for_each_segment() {
    let runs = HostRun::dense(&deal(&paper_keys(6400), 3, 0));
    let old = Probe::new(Options::DEFAULT.builder(Bytewise).build(&runs).unwrap());
    let old = old.open_view(&runs, Bytewise).unwrap();
    for segment_size in SEGMENT_SIZES {
        take_reads(&runs);
        Options { segment_size, ..Options::DEFAULT }
            .builder(Bytewise)
            .rebuild(&old, &runs)
            .unwrap();
        assert_eq!(take_reads(&runs), 6400 / segment_size as u64);
    }
}

#[test]
fn a_rebuild_leaves_most_blocks_of_old_tables_unread() {
    let keys = paper_keys(6400);
    let mut data = deal(&keys, 4, 1900);
    data.push(RunData::of(9, keys.iter().step_by(100), Some(b"new")));
    let runs = tables(&data, &Bytewise, Compression::None);
    let builder = Options { segment_size: SegmentSize::D64, ..Options::DEFAULT }.builder(Bytewise);
    let old = Probe::new(builder.build(&runs[..4]).unwrap()).open_view(&runs[..4], Bytewise);
    assert!(take_data_loads(&runs[..4]) >= 3200);
    builder.rebuild(&old.unwrap(), &runs).unwrap();
    let (segments, merge_points) = (102, 64);
    assert!(take_data_loads(&runs[..4]) <= segments + merge_points);
}
