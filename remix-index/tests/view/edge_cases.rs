//! Views of chosen shapes against the naive merge, under every choice of options.

use remix_index::{Bytewise, Compression, MAX_KEY_BYTES, MAX_RUNS, SegmentSize};

use crate::support::agree::assert_agrees;
use crate::support::case::{Options, codecs, for_cases};
use crate::support::frame::Frame;
use crate::support::host_run::HostRun;
use crate::support::keys::paper_keys;
use crate::support::model::{Model, RunData, Write, deal};
use crate::support::probe::{Probe, tables};

const VALUE: Option<&[u8]> = Some(b"value");

fn check_with(data: &[RunData], options: Options, compression: Compression, steps: usize) {
    let runs = tables(data, &Bytewise, compression);
    let index = options.builder(Bytewise).build(&runs).unwrap();
    let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
    assert_agrees(view, &Model::merge(data, Bytewise), 1, steps);
}

fn check(data: &[RunData]) {
    for (options, compression) in Options::all().zip(codecs().into_iter().cycle()) {
        check_with(data, options, compression, 4);
    }
}

/// One run with all the keys, under two that overwrite and delete some.
fn layers(mut keys: Vec<Vec<u8>>) -> [RunData; 3] {
    keys.sort();
    keys.dedup();
    [
        RunData::of(1, &keys, VALUE),
        RunData::of(2, keys.iter().step_by(3), Some(b"newer")),
        RunData::of(3, keys.iter().skip(1).step_by(5), None),
    ]
}

fn empty(id: u64) -> RunData {
    RunData { id, ..RunData::default() }
}

#[test]
fn no_runs_and_empty_runs() {
    check(&[]);
    check(&[empty(1)]);
    check(&[empty(1), empty(2).deleting(b"", None)]);
    check(&[empty(1), RunData::of(2, paper_keys(70), VALUE), empty(3)]);
}

#[test]
fn the_empty_key() {
    check(&[RunData::of(1, [""], Some(b""))]);
    check(&[RunData::of(1, ["", "\0", "a"], VALUE), RunData::of(2, [""], None)]);
    check(&[RunData::of(1, ["", "\0", "a"], VALUE), empty(2).deleting(b"", Some(b"\0"))]);
}

#[test]
fn keys_that_are_prefixes_of_each_other() {
    for byte in [0, b'a', 0xFF] {
        check(&layers((0..260).map(|length| vec![byte; length]).collect()));
    }
}

#[test]
fn every_short_key_of_the_bytes_00_and_ff() {
    let spell =
        |n: u32| (0..n.ilog2()).map(|bit| if n >> bit & 1 == 0 { 0 } else { 0xFF }).collect();
    check(&layers((1..1024).map(spell).collect()));
}

#[test]
fn keys_of_65_535_bytes() {
    let mut keys = vec![vec![], vec![7], vec![7; MAX_KEY_BYTES - 1], vec![0xFF; MAX_KEY_BYTES]];
    for at in [0, 4080, MAX_KEY_BYTES - 9, MAX_KEY_BYTES - 1] {
        for byte in [0, 6, 7, 8, 0x80, 0xFF] {
            keys.push(vec![7; MAX_KEY_BYTES]);
            keys.last_mut().unwrap()[at] = byte;
        }
    }
    let data = layers(keys);
    for (options, compression) in Options::all().take(4).zip(codecs().into_iter().cycle()) {
        check_with(&data, options, compression, 3);
    }
}

#[test]
fn random_keys_stretched_to_65_535_bytes() {
    for_cases(6, 30, |case| {
        let mut data = case.runs(&Bytewise);
        data.truncate(4);
        for run in &mut data {
            run.writes.truncate(10);
            // Zeros behind keys that end in another byte keep them in order, and distinct.
            for write in run.writes.iter_mut().filter(|write| write.key.last() != Some(&0)) {
                write.key.resize(MAX_KEY_BYTES, 0);
            }
            run.writes.sort_by(|a, b| a.key.cmp(&b.key));
        }
        check_with(&data, case.options, Compression::None, 2);
    });
}

#[test]
fn views_that_are_wholly_dead() {
    let keys = paper_keys(700);
    check(&[RunData::of(1, &keys, None)]);
    check(&[RunData::of(1, &keys, VALUE), RunData::of(2, &keys, None)]);
    check(&[RunData::of(1, &keys, VALUE), empty(2).deleting(b"", None)]);
}

#[test]
fn random_views_that_are_wholly_dead() {
    for_cases(20, 31, |case| {
        let mut data = case.runs(&Bytewise);
        data.truncate(MAX_RUNS - 1);
        data.push(empty(100).deleting(b"", None));
        check_with(&data, case.options, Compression::None, 3);
    });
}

#[test]
fn a_few_live_keys_between_long_dead_stretches() {
    let keys = paper_keys(3000);
    for live in [&[0][..], &[2999], &[255, 256, 1500]] {
        let revived = RunData::of(2, live.iter().map(|&at| &keys[at]), VALUE);
        check(&[RunData::of(1, &keys, None), revived]);
    }
}

#[test]
fn a_range_delete_spares_its_own_run_its_end_and_newer_runs() {
    let data = [
        RunData::of(1, ["a", "b", "c", "d", "e"], VALUE),
        RunData::of(2, ["c"], VALUE).deleting(b"b", Some(b"e")),
        RunData::of(3, ["d"], VALUE).deleting(b"e", Some(b"a")),
    ];
    let model = Model::merge(&data, Bytewise);
    let live = model.stops(remix_index::Visit::Live).into_iter();
    assert_eq!(live.map(|at| model.versions[at].write.key[0]).collect::<Vec<_>>(), b"acde");
    check(&data);
}

#[test]
fn sixty_three_runs_with_the_same_keys() {
    check(
        &(0..MAX_RUNS as u64).map(|id| RunData::of(id, paper_keys(5), VALUE)).collect::<Vec<_>>(),
    );
}

#[test]
fn entries_on_either_side_of_the_size_of_a_block() {
    let sizes = (4065..4076).chain(8160..8170).chain([0, 0, 70_000, 0]);
    let mut run = RunData::of(1, paper_keys(25), VALUE);
    for (write, bytes) in run.writes.iter_mut().zip(sizes) {
        write.value = Some((0..bytes).map(|at| (at % 251) as u8).collect());
    }
    // These keys end on either side of the end of a jumbo block's first page.
    let long_keys = RunData::of(2, (4078..4086).map(|bytes| vec![b'0'; bytes]), Some(&[9; 100]));
    for compression in codecs() {
        check_with(&[run.clone(), long_keys.clone()], Options::DEFAULT, compression, 20);
    }
}

#[test]
fn blocks_of_255_entries() {
    check(&[RunData::of(1, (0..1100_u16).map(u16::to_be_bytes), Some(b""))]);
}

#[test]
fn a_jumbo_block_whose_counts_cross_a_page() {
    let mut run = RunData::of(1, paper_keys(6), VALUE);
    run.writes[2].value = Some(vec![1; 4088 * 4096]);
    run.writes[3].value = Some(vec![2; 8 * 4096]);
    for compression in codecs() {
        let runs = tables(&[run.clone()], &Bytewise, compression);
        let index = Options::DEFAULT.builder(Bytewise).build(&runs).unwrap();
        let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
        for write in &run.writes {
            assert!(view.get(&write.key, &mut <_>::default()) == Ok(Some(write.entry())));
        }
    }
}

#[test]
fn splits_take_the_narrowest_form_that_holds_them() {
    const FLAGS: usize = 22;
    const WIDE_SPLITS: u8 = 8;
    // Two keys part at bit 1. Two more part at bit 1 + `spread`.
    for (spread, is_wide, overflowed) in
        [(255, false, 0), (256, true, 0), (65_535, true, 0), (65_536, false, 1)]
    {
        let (stem, bit) = (vec![0x80; (1 + spread) / 9], (1 + spread) % 9);
        let last = |byte: u8| [&stem[..], &[byte]].concat();
        let data = [RunData::of(1, [vec![0], last(0), last(0x80 >> (bit - 1))], VALUE)];
        let runs = HostRun::dense(&data);
        let index = Options::DEFAULT.builder(Bytewise).build(&runs).unwrap();
        assert_eq!(Frame::parse(&index).header[FLAGS] & WIDE_SPLITS != 0, is_wide, "{spread}");
        let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
        assert_eq!(view.segments_without_splits(), overflowed, "{spread}");
        assert_agrees(view, &Model::merge(&data, Bytewise), 1, 20);
    }
}

#[test]
fn keys_with_more_versions_than_fit_a_segment() {
    // The last of these has equal anchors in more than one node.
    for versions in [[16, 17, 1], [1, 64, 65], [200, 200, 200], [1, 1100, 1]] {
        let mut run = empty(1);
        for (key, count) in [&b"a"[..], b"ab", b"b"].into_iter().zip(versions) {
            let version = |n: u64| (n % 7 != 3).then(|| n.to_le_bytes().to_vec());
            let write = |sequence| Write { key: key.into(), value: version(sequence), sequence };
            run.writes.extend((0..count).rev().map(write));
        }
        let data = [run];
        let runs = HostRun::dense(&data);
        for options in Options::all() {
            let index = options.builder(Bytewise).build(&runs).unwrap();
            let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
            assert_agrees(view, &Model::merge(&data, Bytewise), 1, 4);
        }
    }
}

#[test]
fn an_anchor_tree_of_three_levels_with_long_shared_prefixes() {
    // Each level of the tree has a longer prefix than the last, and heads that tie.
    let key =
        |n: u32| format!("{:/>60}{:->12}{:_>9}{:02}", n / 40_000, n / 700 % 100, n / 90, n % 90);
    let mut keys: Vec<_> = (0..70_000).map(|n| key(n).into_bytes()).collect();
    keys.sort();
    let data = deal(&keys, 3, 0);
    let (runs, model) = (HostRun::dense(&data), Model::merge(&data, Bytewise));
    for split_bits in [false, true] {
        let options = Options { segment_size: SegmentSize::D16, split_bits, tags: true };
        let index = options.builder(Bytewise).build(&runs).unwrap();
        let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
        assert!(view.segment_count() > 64 * 64);
        for key in keys.iter().step_by(16) {
            assert_eq!(view.get(key, &mut <_>::default()), Ok(model.get(key)));
        }
        assert_agrees(view, &model, 1, 40);
    }
}
