//! Random views against the naive merge.

use fastrand::Rng;
use remix_index::{
    Bytewise, CheckOnce, Compression, Cursor, InMemory, KeyOrder, Remix, Scratch, Table, Visit,
};

use crate::support::agree::{self, Move, Pair, VISITS, assert_agrees, errors_or_agreement};
use crate::support::case::{Case, codecs, for_cases};
use crate::support::host_run::HostRun;
use crate::support::model::Model;
use crate::support::order::HostOrder;
use crate::support::probe::{Faults, Probe, tables};

const STEPS: usize = 6;

fn over_tables<O: KeyOrder + Copy>(case: &Case, order: O) {
    let data = case.runs(&order);
    let compression = Rng::with_seed(case.seed).choice(codecs()).unwrap();
    let runs = tables(&data, &order, compression);
    let index = case.options.builder(order).build(&runs).unwrap();
    let view = Probe::new(index).open_view(&runs, order).unwrap();
    assert!(view.segment_slots() >= runs.len().max(case.options.segment_size as usize));
    assert_agrees(view, &Model::merge(&data, order), case.seed, STEPS);
}

fn over_host_runs<O: KeyOrder + Copy>(case: &Case, order: O) {
    let data = case.versioned_runs(&order);
    let is_sparse = !case.seed.is_multiple_of(4);
    let runs: Vec<_> =
        data.iter().map(|run| HostRun::new(run, is_sparse, &Faults::default())).collect();
    let index = case.options.builder(order).build(&runs).unwrap();
    let view = Probe::new(index).open_view(&runs, order).unwrap();
    assert_agrees(view, &Model::merge(&data, order), case.seed, STEPS);
}

#[test]
fn tables_in_a_cache_agree_with_a_naive_merge() {
    for_cases(120, 1, |case| over_tables(&case, Bytewise));
}

#[test]
fn tables_in_memory_agree_with_a_naive_merge() {
    fn mapped(file: Vec<u8>) -> (CheckOnce<InMemory<Vec<u8>>>, u64) {
        let file_bytes = file.len() as u64;
        (CheckOnce::new(InMemory::new(file), file_bytes), file_bytes)
    }
    for_cases(300, 2, |case| {
        let data = case.runs(&Bytewise);
        let files = data.iter().map(|run| mapped(run.table_file(Bytewise, Compression::None)));
        let runs: Vec<_> = files.map(|(file, bytes)| Table::open(file, bytes).unwrap()).collect();
        let (index, bytes) = mapped(case.options.builder(Bytewise).build(&runs).unwrap());
        let view = Remix::open(index, bytes, &runs[..]).unwrap();
        assert_agrees(view, &Model::merge(&data, Bytewise), case.seed, STEPS);
    });
}

#[test]
fn host_runs_with_sparse_positions_and_many_versions_agree_with_a_naive_merge() {
    for_cases(150, 3, |case| over_host_runs(&case, Bytewise));
}

#[test]
fn cursors_with_few_lanes_agree_with_a_naive_merge() {
    for_cases(60, 10, |case| {
        let data = case.runs(&Bytewise);
        let runs = tables(&data, &Bytewise, Compression::None);
        let index = case.options.builder(Bytewise).build(&runs).unwrap();
        let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
        let model = Model::merge(&data, Bytewise);
        assert_eq!(errors_or_agreement::<1, _, _, _>(view, &model, case.seed, STEPS), []);
    });
    for_cases(100, 11, |case| {
        let data = case.versioned_runs(&Bytewise);
        let runs = HostRun::dense(&data);
        let index = case.options.builder(Bytewise).build(&runs).unwrap();
        let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
        let model = Model::merge(&data, Bytewise);
        assert_eq!(errors_or_agreement::<3, _, _, _>(view, &model, case.seed, STEPS), []);
    });
}

#[test]
fn a_reversed_order_agrees_with_a_naive_merge() {
    for_cases(30, 4, |case| over_tables(&case, HostOrder::Reverse));
    for_cases(30, 5, |case| over_host_runs(&case, HostOrder::Reverse));
}

#[test]
fn an_order_that_folds_case_agrees_with_a_naive_merge() {
    for_cases(30, 6, |case| over_tables(&case, HostOrder::FoldCase));
    for_cases(30, 7, |case| over_host_runs(&case, HostOrder::FoldCase));
}

#[test]
fn a_cursor_or_scratch_that_is_given_another_view_starts_afresh() {
    for_cases(40, 8, |case| {
        // The indexes have one id, and their runs and blocks have the same numbers and offsets.
        let mut data = [case.runs(&Bytewise), Case::from_seed(case.seed).runs(&Bytewise)];
        data[1].iter_mut().for_each(|run| run.id += 100);
        if data.iter().all(Vec::is_empty) {
            return;
        }
        let runs = data.each_ref().map(|data| tables(data, &Bytewise, Compression::None));
        let models = data.each_ref().map(|data| Model::merge(data, Bytewise));
        let views = runs.each_ref().map(|runs| {
            let index = case.options.builder(Bytewise).build(runs).unwrap();
            Probe::new(index).open_view(runs, Bytewise).unwrap()
        });
        let random = &mut Rng::with_seed(case.seed);
        let visit = random.choice(VISITS).unwrap();
        let (mut cursor, mut scratch) = (Cursor::new(visit), Scratch::default());
        for (view, model) in views.iter().zip(&models).cycle().take(20) {
            assert_eq!(cursor.entry(view), Ok(None));
            let mut pair = Pair::new(model, visit);
            pair.cursor = cursor;
            pair.step(view, &[Move::Next, Move::Prev, Move::Skip(2)][random.usize(..3)]).unwrap();
            let expected = pair.expected();
            assert_eq!(pair.cursor.entry(view), Ok(expected));
            for _ in 0..3 {
                pair.random_step(view, random).unwrap();
                agree::get(view, model, &mut scratch, random).unwrap();
            }
            cursor = pair.cursor;
        }

        let key = models[0].nearby_key(random);
        cursor.seek(&views[1], &key).unwrap();
        let expected = cursor.slot();
        let begun = cursor.begin_seek(&views[0], &key).unwrap();
        cursor.end_seek(&views[1], begun).unwrap();
        assert_eq!(cursor.slot(), expected);
    });
}

#[test]
fn slots_ascend_as_entries_do() {
    for_cases(30, 9, |case| {
        let runs = HostRun::dense(&case.versioned_runs(&Bytewise));
        let index = case.options.builder(Bytewise).build(&runs).unwrap();
        let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
        let (mut cursor, mut before) = (Cursor::new(Visit::Every), None);
        while cursor.next(&view).unwrap() {
            let slot = cursor.slot().unwrap();
            assert!(before < Some(slot) && slot.index() < view.segment_slots());
            before = Some(slot);
        }
        assert_eq!(before.map_or(0, |last| last.segment() + 1), view.segment_count());
    });
}
