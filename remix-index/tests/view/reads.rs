//! What each operation reads. With `--nocapture` this prints the figures in `docs/format.md`.

use std::ops::Bound;

use fastrand::Rng;
use remix_index::{Bytewise, Compression, Cursor, PAGE_BYTES, Scratch, SegmentSearch, Visit};

use crate::support::agree::{Move, VISITS, make};
use crate::support::case::{Options, SEGMENT_SIZES, for_cases};
use crate::support::frame::Frame;
use crate::support::host_run::{HostRun, take_reads};
use crate::support::keys::{generated_paths, generated_words, lines_of, paper_keys, words};
use crate::support::model::{RunData, deal};
use crate::support::order::{COMPARISONS, HostOrder};
use crate::support::probe::{Event, Probe, tables, take_data_loads};

const SAMPLES: usize = 10_000;

/// Stores nine tenths of `keys` in eight runs, and looks for both those and the rest. Each
/// operation starts with nothing pinned. Tables count blocks, and host runs count keys.
fn assert_one_read(name: &str, keys: Vec<Vec<u8>>) {
    let mut random = Rng::with_seed(4);
    let (missing, stored): (Vec<_>, Vec<_>) = keys.into_iter().partition(|_| random.u8(..10) == 0);
    let mut sample = |keys: &[Vec<u8>]| -> Vec<Vec<u8>> {
        (0..SAMPLES).map(|_| random.choice(keys).unwrap().clone()).collect()
    };
    let (present, absent) = (sample(&stored), sample(&missing));
    let data = deal(&stored, 8, 100);
    let (runs, host_runs) = (tables(&data, &Bytewise, Compression::None), HostRun::dense(&data));
    let builder = Options::DEFAULT.builder(Bytewise);
    let index = builder.build(&runs).unwrap();
    let index_bytes = index.len();
    let has_wide_splits = Frame::parse(&index).header[22] & 8 != 0;
    let plain_bytes =
        builder.clone().split_bits(false).tags(false).build(&host_runs).unwrap().len();
    let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
    let host_view = Probe::new(builder.build(&host_runs).unwrap());
    let host_view = host_view.open_view(&host_runs, Bytewise).unwrap();
    take_data_loads(&runs);
    take_reads(&host_runs);

    let mut absent_reads = 0;
    for (present, absent) in present.iter().zip(&absent) {
        assert!(view.get(present, &mut Scratch::default()).unwrap().is_some());
        assert_eq!(take_data_loads(&runs), 1);
        assert_eq!(view.get(absent, &mut Scratch::default()), Ok(None));
        absent_reads += take_data_loads(&runs).min(1);
    }
    assert!(absent_reads * 100 < SAMPLES, "{absent_reads} gets of missing keys read a block");

    let mut seek_blocks = [0; 2];
    for ((keys, most), total) in [(&present, 1), (&absent, 2)].into_iter().zip(&mut seek_blocks) {
        for key in keys {
            let mut cursor = Cursor::new(Visit::Live);
            cursor.seek(&host_view, key).unwrap();
            assert!(take_reads(&host_runs) <= 1, "a seek compared more than one key");
            let mut cursor = Cursor::new(Visit::Live);
            cursor.seek(&view, key).unwrap();
            let expected = stored.get(stored.partition_point(|stored| stored < key));
            assert_eq!(cursor.entry(&view).unwrap().map(|e| e.key), expected.map(Vec::as_slice));
            let blocks = take_data_loads(&runs);
            assert!(blocks <= most, "a seek read {blocks} blocks");
            *total += blocks;
        }
    }
    let (fallbacks, segments) = (view.segments_without_splits(), view.segment_count());
    assert_eq!(fallbacks, 0);

    let view = view.with_search(SegmentSearch::Full);
    for key in &present {
        let mut cursor = Cursor::new(Visit::Live);
        assert!(cursor.seek(&view, key).unwrap() && cursor.entry(&view).unwrap().is_some());
    }
    let mean = |total: usize| total as f64 / SAMPLES as f64;
    let per_key = |total: usize| total as f64 / stored.len() as f64;
    println!(
        "{name}: {} keys of {:.1} bytes; index {:.2} bytes a key, {:.2} without splits and tags; \
         wide splits: {has_wide_splits}; {fallbacks} of {segments} segments fall back\n  \
         data blocks: get of a missing key {:.4}; seek to a stored key {:.2}, to a missing key \
         {:.2}, to a stored key by binary search {:.2}",
        stored.len(),
        per_key(stored.iter().map(Vec::len).sum()),
        per_key(index_bytes),
        per_key(plain_bytes),
        mean(absent_reads),
        mean(seek_blocks[0]),
        mean(seek_blocks[1]),
        mean(take_data_loads(&runs)),
    );
}

#[test]
fn one_read_on_the_papers_keys() {
    assert_one_read("the paper's keys", paper_keys(200_000));
}

#[test]
fn one_read_on_words() {
    let (name, words) = words();
    assert_one_read(name, words);
}

#[test]
fn one_read_on_file_paths() {
    assert_one_read("generated paths", generated_paths(200_000));
}

#[test]
#[ignore = "measures the lines of the file that REMIX_KEYS names"]
fn one_read_on_given_keys() {
    let path = std::env::var("REMIX_KEYS").expect("REMIX_KEYS must name a file of keys");
    assert_one_read(&path, lines_of(&path).unwrap());
}

#[test]
fn the_papers_searches_stay_within_their_bounds() {
    let keys = generated_words(5000);
    let data = deal(&keys, 4, 100);
    let (runs, host_runs) = (tables(&data, &Bytewise, Compression::None), HostRun::dense(&data));
    for segment_size in SEGMENT_SIZES {
        let builder = Options { segment_size, split_bits: false, tags: false }.builder(Bytewise);
        let slots = segment_size as u64;
        for (search, most) in
            [(SegmentSearch::Full, slots.ilog2().into()), (SegmentSearch::Partial, slots - 1)]
        {
            let index = Probe::new(builder.build(&host_runs).unwrap());
            let view = index.open_view(&host_runs, Bytewise).unwrap().with_search(search);
            take_reads(&host_runs);
            let reads = keys.iter().take(500).map(|key| {
                Cursor::new(Visit::Live).seek(&view, key).unwrap();
                take_reads(&host_runs)
            });
            assert_eq!(reads.max(), Some(most));
        }

        let [full, same_block] = [SegmentSearch::Full, SegmentSearch::SameBlock].map(|search| {
            let index = Probe::new(builder.build(&runs).unwrap());
            let view = index.open_view(&runs, Bytewise).unwrap().with_search(search);
            take_data_loads(&runs);
            for key in keys.iter().step_by(7) {
                Cursor::new(Visit::Live).seek(&view, key).unwrap();
            }
            take_data_loads(&runs)
        });
        assert!(same_block < full, "{same_block} blocks with narrowing, {full} without");
    }
}

#[test]
fn moves_other_than_seeks_neither_read_nor_compare_keys() {
    for_cases(30, 40, |case| {
        let order = HostOrder::Reverse;
        let runs = HostRun::dense(&case.versioned_runs(&order));
        let index = case.options.builder(order).build(&runs).unwrap();
        let view = Probe::new(index).open_view(&runs, order).unwrap();
        COMPARISONS.set(0);
        take_reads(&runs);
        for visit in VISITS {
            let mut cursor = Cursor::new(visit);
            cursor.seek_rank(&view, 3).unwrap();
            for step in [Move::Next, Move::Prev, Move::Skip(7)] {
                while make(&mut cursor, &view, &step).unwrap() {
                    assert_eq!(take_reads(&runs), 0);
                    assert!(cursor.entry(&view).unwrap().is_some());
                    assert_eq!(take_reads(&runs), 1);
                }
            }
        }
        assert_eq!((COMPARISONS.get(), take_reads(&runs)), (0, 0));
    });
}

#[test]
fn a_long_dead_stretch_costs_no_more_than_a_short_one() {
    let keys = paper_keys(200_000);
    for dead in [1000, 199_000] {
        let (start, end) = (&keys[500][..], &keys[500 + dead][..]);
        let deleting = RunData { id: 2, ..RunData::default() }.deleting(start, Some(end));
        let runs = HostRun::dense(&[RunData::of(1, &keys, Some(b"")), deleting]);
        let index = Options::DEFAULT.builder(Bytewise).build(&runs).unwrap();
        let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
        let mut cursor = Cursor::new(Visit::Live);
        take_reads(&runs);
        view.source().take_events();
        // Walking the long stretch would load some 200 pages of segments.
        let assert_cheap = |what: &dyn std::fmt::Debug| {
            let (pages, keys) = (view.source().take_loads(u64::MAX), take_reads(&runs));
            assert!(pages <= 12 && keys <= 2, "{what:?} read {pages} pages and {keys} keys");
        };
        for (step, expected) in [
            (Move::Seek(start.into()), end),
            (Move::Prev, &keys[499]),
            (Move::Next, end),
            (Move::SeekForPrev(keys[499 + dead].clone()), &keys[499]),
            (Move::Skip(400), &keys[899 + dead]),
            (Move::SeekRank(500), end),
        ] {
            make(&mut cursor, &view, &step).unwrap();
            assert_eq!(cursor.key(&view).unwrap().unwrap().key, expected);
            assert_cheap(&step);
        }
        let count = view.count(Bound::Included(&keys[100]), Bound::Excluded(&keys[199_900]));
        assert_eq!(count, Ok(199_800 - dead as u64));
        assert_cheap(&"count");
    }
}

#[test]
fn opening_reads_only_the_trailer() {
    let runs = tables(&deal(&paper_keys(5000), 2, 100), &Bytewise, Compression::None);
    assert_eq!(runs[0].source().take_loads(u64::MAX), 1);
    let index = Options::DEFAULT.builder(Bytewise).build(&runs).unwrap();
    let end = index.len() as u64;
    runs[0].source().take_events();
    let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
    assert_eq!(view.source().take_events(), [Event::Load(end - end % PAGE_BYTES as u64..end)]);
    assert_eq!(runs[0].source().take_events(), []);
}

#[test]
fn the_key_of_a_jumbo_block_is_read_without_its_value() {
    let data = [RunData::of(1, ["a", "b", "c"], Some(&[1; 100_000]))];
    let runs = tables(&data, &Bytewise, Compression::None);
    let index = Options::DEFAULT.builder(Bytewise).build(&runs).unwrap();
    let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
    assert_eq!(view.get_key(b"b", &mut Scratch::default()).unwrap().unwrap().key, b"b");
    let mut cursor = Cursor::new(Visit::Live);
    assert!(cursor.seek(&view, b"bb").unwrap());
    assert_eq!(cursor.key(&view).unwrap().unwrap().key, b"c");
    for Event::Load(range) | Event::Hint(range) | Event::ReadAhead(range) in
        runs[0].source().take_events()
    {
        assert!(range.end - range.start <= PAGE_BYTES as u64);
    }
}
