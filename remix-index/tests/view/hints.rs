//! What scans and gets tell their runs and sources ahead of their reads.

use std::collections::HashSet;
use std::ops::Range;

use fastrand::Rng;
use remix_index::{Bytewise, Compression, Cursor, Remix, Scratch, Table, Visit};

use crate::support::agree::{Move, VISITS, make};
use crate::support::case::{Options, codecs, for_cases};
use crate::support::host_run::HostRun;
use crate::support::keys::paper_keys;
use crate::support::model::{Model, deal};
use crate::support::probe::{Event, Probe, tables, take_data_loads};

#[test]
fn a_scan_hints_each_entry_once_and_before_it_is_read() {
    for_cases(60, 41, |case| {
        let data = case.versioned_runs(&Bytewise);
        let (runs, model) = (HostRun::dense(&data), Model::merge(&data, Bytewise));
        let index = case.options.builder(Bytewise).build(&runs).unwrap();
        let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
        let mut random = Rng::with_seed(case.seed);
        for (visit, step) in VISITS.into_iter().flat_map(|v| [(v, Move::Next), (v, Move::Prev)]) {
            let mut cursor = Cursor::new(visit);
            cursor.set_read_ahead([1, 7, 32, 500][random.usize(..4)]);
            cursor.seek(&view, &model.nearby_key(&mut random)).unwrap();
            runs.iter().for_each(|run| run.hinted.borrow_mut().clear());
            let mut hinted = HashSet::new();
            while make(&mut cursor, &view, &step).unwrap() {
                for run in &runs {
                    for number in run.hinted.take() {
                        assert!(hinted.insert(run.data.writes[number].sequence), "hinted twice");
                    }
                }
                let sequence = cursor.entry(&view).unwrap().unwrap().sequence;
                assert!(hinted.contains(&sequence), "read without a hint");
            }
        }
    });
}

#[test]
fn a_scan_hints_well_ahead_or_if_asked_not_at_all() {
    let runs = HostRun::dense(&deal(&paper_keys(1000), 5, 0));
    let index = Options::DEFAULT.builder(Bytewise).build(&runs).unwrap();
    let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
    for read_ahead in [0, 32, 200] {
        for step in [Move::Next, Move::Prev] {
            let mut cursor = Cursor::new(Visit::Live);
            cursor.set_read_ahead(read_ahead as u32);
            let mut hinted = 0;
            for passed in 1..=500 {
                make(&mut cursor, &view, &step).unwrap();
                hinted += runs.iter().map(|run| run.hinted.take().len()).sum::<usize>();
                let lead = passed + read_ahead / 2 - 1..=passed + read_ahead;
                assert!(if read_ahead == 0 { hinted == 0 } else { lead.contains(&hinted) });
            }
        }
    }
}

/// Asserts that each load of a data block follows a hint of a part of it, and counts the loads.
fn take_hinted_loads(table: &Table<Probe>) -> usize {
    let (mut hints, mut loads) = (Vec::<Range<u64>>::new(), 0);
    for event in table.source().take_events() {
        match event {
            Event::Hint(hint) => hints.push(hint),
            Event::Load(block) if block.start < table.data_bytes() => {
                let is_within = |hint: &Range<u64>| !hint.is_empty() && block.contains(&hint.start);
                assert!(hints.iter().rev().any(is_within), "{block:?} was not hinted");
                loads += 1;
            }
            Event::Load(_) | Event::ReadAhead(_) => {}
        }
    }
    loads
}

#[test]
fn the_hints_of_scans_and_of_prefetch_cover_the_blocks_that_are_then_read() {
    for_cases(40, 42, |case| {
        let data = case.runs(&Bytewise);
        let runs = tables(&data, &Bytewise, Rng::with_seed(case.seed).choice(codecs()).unwrap());
        let index = case.options.builder(Bytewise).build(&runs).unwrap();
        let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
        take_data_loads(&runs);
        for step in [Move::Next, Move::Prev] {
            let mut cursor = Cursor::new(Visit::Live);
            while make(&mut cursor, &view, &step).unwrap() {
                cursor.entry(&view).unwrap();
            }
            let loads: usize = runs.iter().map(take_hinted_loads).sum();
            assert_eq!(loads > 0, view.live_keys() > 0);
        }
        if view.segments_without_splits() == 0 {
            for write in data.iter().flat_map(|run| run.writes.iter().take(5)) {
                view.prefetch(&write.key, &mut Scratch::default());
                view.get(&write.key, &mut Scratch::default()).unwrap();
                assert_eq!(runs.iter().map(take_hinted_loads).sum::<usize>(), 1);
            }
        }
    });
}

#[test]
fn long_scans_are_read_ahead_and_gets_and_short_scans_are_not() {
    let keys = paper_keys(40_000);
    let runs = tables(&deal(&keys, 2, 100), &Bytewise, Compression::None);
    let index = Options::DEFAULT.builder(Bytewise).build(&runs).unwrap();
    let view = Remix::open(&index[..], index.len() as u64, &runs[..]).unwrap();
    let scan = |start: &[u8], count: usize| {
        let mut cursor = Cursor::new(Visit::Live);
        cursor.seek(&view, start).unwrap();
        for _ in 0..count {
            cursor.entry(&view).unwrap().unwrap();
            cursor.next(&view).unwrap();
        }
    };
    // How many blocks of the first run were loaded, and how many of those had been read ahead.
    let loads = || {
        let (mut ahead, mut counts) = (Vec::new(), (0, 0));
        for event in runs[0].source().take_events() {
            match event {
                Event::ReadAhead(at) => ahead.push(at),
                Event::Load(at) if at.end <= runs[0].data_bytes() => {
                    counts.0 += 1;
                    counts.1 += usize::from(ahead.iter().any(|it| it.contains(&at.start)));
                }
                _ => {}
            }
        }
        (counts, ahead.len())
    };
    loads();
    for key in keys[..39_000].iter().step_by(100) {
        view.get(key, &mut <_>::default()).unwrap().unwrap();
        scan(key, 200);
    }
    assert!(matches!(loads(), ((1000.., 0), 0)));
    scan(b"", keys.len());
    let ((all, ahead), hints) = loads();
    assert!(all > 500 && all - ahead < 20 && hints < 10, "{ahead} of {all} in {hints} hints");
}
