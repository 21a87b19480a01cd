//! Gets and cursors at a sequence number.

use std::fmt::Debug;

use fastrand::Rng;
use remix_index::{
    BlockSource, Bytewise, Entry, KeyOrder, Remix, RemixBuilder, Run, Scratch, SnapshotCursor,
    Visit,
};

use crate::support::agree::VISITS;
use crate::support::case::{Case, for_cases};
use crate::support::host_run::{HostRun, take_reads};
use crate::support::keys::paper_keys;
use crate::support::model::{Model, RunData, Write, deal};
use crate::support::order::HostOrder;
use crate::support::probe::{Faults, Probe};

/// Scans both ways, and makes random moves and gets, at a few sequence numbers.
pub(crate) fn assert_snapshots_agree<S, R, O>(view: &Remix<S, &[R], O>, model: &Model<O>, seed: u64)
where
    S: BlockSource<Error: Debug>,
    R: Run<Error: Debug>,
    O: KeyOrder,
{
    let random = &mut Rng::with_seed(seed);
    for round in 0..6 {
        let version = random.choice(&model.versions);
        let near =
            version.map_or(0, |it| it.hider.filter(|_| random.bool()).unwrap_or(it.write.sequence));
        let sequence = match round {
            0 => [0, u64::MAX][random.usize(..2)],
            _ => near.saturating_sub(random.u64(..2)),
        };
        let visit = random.choice(VISITS).unwrap();
        let seen = model.at(sequence, visit);
        let below =
            |key: &[u8]| seen.partition_point(|it| model.order.compare(it.key, key).is_lt());
        let through =
            |key: &[u8]| seen.partition_point(|it| model.order.compare(it.key, key).is_le());

        // Places run from 0, before the first entry, to one after the last.
        let (mut cursor, mut place, end) =
            (SnapshotCursor::<_, _, 3>::with_lanes(visit, sequence), 0, seen.len() + 1);
        for step in 0..2 * end + 40 {
            let key = model.nearby_key(random);
            let choice = if step < 2 * end { u8::from(step >= end) } else { random.u8(..7) };
            let moved;
            (moved, place) = match choice {
                0 | 2 => (cursor.next(view), end.min(place + 1)),
                1 => (cursor.prev(view), place.saturating_sub(1)),
                3 => (cursor.seek(view, &key), below(&key) + 1),
                4 => (cursor.seek_for_prev(view, &key), through(&key)),
                5 => (cursor.first(view), 1),
                _ => (cursor.last(view), end - 1),
            };
            let expected = place.checked_sub(1).and_then(|it| seen.get(it)).copied();
            assert_eq!(
                moved.unwrap(),
                expected.is_some(),
                "{visit:?} at {sequence}, move {choice}"
            );
            assert_eq!(cursor.entry(view).unwrap(), expected, "{visit:?} at {sequence}");
            assert_eq!(cursor.key(view).unwrap().map(|it| it.key), expected.map(|it| it.key));
        }

        let (newest, mut scratch) = (model.at(sequence, Visit::Newest), Scratch::default());
        for _ in 0..20 {
            let key = model.nearby_key(random);
            let found = newest.binary_search_by(|it| model.order.compare(it.key, &key));
            let expected = found.ok().map(|at| newest[at]);
            assert_eq!(
                view.get_at(&key, sequence, &mut scratch).unwrap(),
                expected,
                "at {sequence}"
            );
        }
    }
}

fn over_host_runs<O: KeyOrder + Copy>(case: &Case, order: O) {
    let data = case.versioned_runs(&order);
    let open = |run| HostRun::new(run, case.seed.is_multiple_of(2), &Faults::default());
    let runs: Vec<_> = data.iter().map(open).collect();
    let index = case.options.builder(order).build(&runs).unwrap();
    let view = Probe::new(index).open_view(&runs, order).unwrap();
    assert_snapshots_agree(&view, &Model::merge(&data, order), case.seed);
}

#[test]
fn snapshots_agree_with_a_naive_merge() {
    for_cases(150, 110, |case| over_host_runs(&case, Bytewise));
    for_cases(30, 111, |case| over_host_runs(&case, HostOrder::FoldCase));
}

fn view_of(runs: &[HostRun]) -> Remix<Probe, &[HostRun]> {
    Probe::new(RemixBuilder::new(100).build(runs).unwrap()).open_view(runs, Bytewise).unwrap()
}

fn put(key: &[u8], sequence: u64) -> Write {
    Write { key: key.into(), value: Some(sequence.to_le_bytes().into()), sequence }
}

#[test]
fn a_range_delete_hides_nothing_from_an_older_snapshot() {
    let old = RunData { id: 1, writes: vec![put(b"fig", 3)], ..<_>::default() };
    let new = RunData { id: 2, writes: vec![put(b"kiwi", 4), put(b"pear", 8)], ..<_>::default() };
    let runs = HostRun::dense(&[old, new.deleting_at(b"a", None, 6)]);
    let view = view_of(&runs);
    let live_keys = |sequence| {
        let (mut cursor, mut keys) = (SnapshotCursor::new(Visit::Live, sequence), Vec::new());
        while cursor.next(&view).unwrap() {
            keys.push(cursor.key(&view).unwrap().unwrap().key.escape_ascii().to_string());
        }
        keys.join(" ")
    };
    assert_eq!([2, 3, 5, 6, 8].map(live_keys), ["", "fig", "fig kiwi", "", "pear"]);
    let deleted = Entry::tombstone(b"fig").with_sequence(3);
    assert_eq!(view.get(b"fig", &mut Scratch::default()), Ok(Some(deleted)));
    assert_eq!(view.get_at(b"fig", 6, &mut Scratch::default()), Ok(Some(deleted)));
    assert_eq!(view.get_at(b"fig", 5, &mut Scratch::default()), Ok(Some(put(b"fig", 3).entry())));
}

#[test]
fn an_absent_key_costs_a_snapshot_what_it_costs_a_get() {
    let keys = paper_keys(20_000);
    let stored: Vec<_> = keys.iter().step_by(2).cloned().collect();
    let runs = HostRun::dense(&deal(&stored, 8, 0));
    let (view, mut scratch) = (view_of(&runs), Scratch::default());
    let absent = || keys[1..].iter().step_by(2);
    take_reads(&runs);
    absent().for_each(|key| assert_eq!(view.get_at(key, 5, &mut scratch), Ok(None)));
    let reads = take_reads(&runs);
    absent().for_each(|key| assert_eq!(view.get(key, &mut scratch), Ok(None)));
    assert!(reads <= take_reads(&runs) && reads < 100, "{reads} reads for 10,000 keys");
}

#[test]
fn a_snapshot_finds_its_version_among_n_in_log2_n_reads() {
    for versions in [1000_u64, 10_000] {
        let hot = (1..=versions).rev().map(|sequence| put(b"hot", sequence));
        let writes = [put(b"a", 1)].into_iter().chain(hot).chain([put(b"z", 1)]).collect();
        let runs = HostRun::dense(&[RunData { id: 1, writes, ..<_>::default() }]);
        let view = view_of(&runs);
        for sequence in (1..=versions).step_by(37) {
            take_reads(&runs);
            let mut scratch = Scratch::default();
            let found = view.get_at(b"hot", sequence, &mut scratch);
            assert_eq!(found, Ok(Some(put(b"hot", sequence).entry())));
            assert!(take_reads(&runs) <= u64::from(versions.ilog2()) + 4);

            let mut cursor = SnapshotCursor::new(Visit::Live, sequence);
            assert_eq!([(); 4].map(|()| cursor.prev(&view).unwrap()), [true, true, true, false]);
            assert!(take_reads(&runs) <= u64::from(versions.ilog2()) + 5);
        }
    }
}

#[test]
fn a_snapshot_reads_no_key_that_a_range_delete_hides_from_it() {
    let keys = paper_keys(5000);
    let deleting = RunData { id: 2, ..<_>::default() }.deleting_at(&keys[0], Some(&keys[4999]), 7);
    let runs = HostRun::dense(&[RunData::of(1, &keys, Some(b"")), deleting]);
    let (view, mut cursor) = (view_of(&runs), SnapshotCursor::new(Visit::Live, 7));
    take_reads(&runs);
    assert_eq!(cursor.first(&view), Ok(true));
    assert_eq!(take_reads(&runs), 1);
}

#[test]
fn a_failed_move_leaves_a_snapshot_cursor_nowhere() {
    let (faults, writes) = (Faults::default(), vec![put(b"k", 9), put(b"k", 5), put(b"k", 2)]);
    let runs = [HostRun::new(&RunData { id: 1, writes, ..<_>::default() }, false, &faults)];
    let (view, mut cursor) = (view_of(&runs), SnapshotCursor::new(Visit::Live, 3));
    faults.fail_every(0);
    assert_eq!(cursor.first(&view), Ok(true));
    for read in 1..=faults.reads() {
        let mut cursor = SnapshotCursor::new(Visit::Live, 3);
        faults.fail_every(read);
        assert!(cursor.first(&view).is_err());
        faults.fail_every(0);
        assert_eq!(cursor.entry(&view), Ok(None));
        assert_eq!(cursor.next(&view), Ok(true));
        assert_eq!(cursor.entry(&view), Ok(Some(put(b"k", 2).entry())));
    }
}
