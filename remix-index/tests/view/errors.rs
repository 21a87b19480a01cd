//! Wrong input to a view or its builder is a typed error.

use remix_index::{
    Bytewise, Compression, Entry, Error, KeyOrder, MAX_RUNS, Position, Remix, RemixBuilder, Run,
};

use crate::support::host_run::HostRun;
use crate::support::model::RunData;
use crate::support::order::HostOrder;
use crate::support::probe::{Injected, Probe, tables};

fn run(id: u64, keys: &[&str]) -> RunData {
    RunData::of(id, keys, Some(b"value"))
}

fn with_sequences(mut run: RunData, sequences: &[u64]) -> RunData {
    run.writes.iter_mut().zip(sequences).for_each(|(write, &sequence)| write.sequence = sequence);
    run
}

/// Both a build, and a rebuild from an index of the first run alone, must fail with this pattern.
macro_rules! assert_refused {
    ($data:expr, $expected:pat) => {
        let errors = errors_of($data);
        assert!(matches!(errors, [$expected, $expected]), "{errors:?}");
    };
}

fn errors_of(data: &[RunData]) -> [Error<Injected, Injected>; 2] {
    let (runs, builder) = (HostRun::dense(data), RemixBuilder::new(100));
    let old = Probe::new(builder.build(&runs[..1]).unwrap());
    let rebuilt = builder.rebuild(&old.open_view(&runs[..1], Bytewise).unwrap(), &runs);
    [builder.build(&runs).unwrap_err().widen(), rebuilt.unwrap_err()]
}

#[test]
fn an_unsorted_run() {
    let data = [run(1, &["a", "z"]), run(2, &["b", "d", "c", "e"])];
    assert_refused!(&data, Error::Unsorted { run: 1, entry: 2, .. });
    assert_refused!(
        &[run(1, &["a"]), run(2, &["b", ""])],
        Error::Unsorted { run: 1, entry: 1, .. }
    );
}

#[test]
fn a_repeated_key_without_a_lower_sequence_number() {
    for sequences in [[0, 0, 0], [0, 5, 5], [0, 5, 6]] {
        let repeating = with_sequences(run(2, &["b", "c", "c"]), &sequences);
        assert_refused!(&[run(1, &["a"]), repeating], Error::DuplicateKey { run: 1, entry: 2, .. });
    }
}

#[test]
fn keys_that_are_equal_only_in_the_hosts_order_are_repeats() {
    let runs = HostRun::dense(&[run(1, &["A", "a"])]);
    let built = RemixBuilder::with_order(100, HostOrder::FoldCase).build(&runs);
    assert!(matches!(built, Err(Error::DuplicateKey { run: 0, entry: 1, .. })), "{built:?}");
}

#[test]
fn runs_listed_from_newest_to_oldest() {
    let newer = with_sequences(run(2, &["k"]), &[9]);
    let data = [run(1, &["a"]), newer, with_sequences(run(3, &["k"]), &[8])];
    assert_refused!(&data, Error::RunOrder { run: 1, .. });
}

#[test]
fn a_rebuild_checks_added_versions_against_kept_ones_wherever_they_lie() {
    let versions =
        |id, sequences: &[u64]| with_sequences(run(id, &vec!["k"; sequences.len()]), sequences);
    let many: Vec<u64> = (100..200).rev().collect();
    let builder = RemixBuilder::new(100);
    for added in [0, 1, 9, 10, 11, 19, 20, 21, 99, 100, 101, 199, 200] {
        for place in 0..4 {
            let mut data = vec![versions(1, &[10, 5]), versions(2, &[20]), versions(3, &many)];
            data.insert(place, versions(4, &[added]));
            let all = HostRun::dense(&data);
            let kept: Vec<_> = all.iter().filter(|run| run.id() != 4).collect();
            let old = Probe::new(builder.build(&kept).unwrap()).open_view(&kept, Bytewise).unwrap();
            for dropped in 0..4 {
                let runs: Vec<_> = all.iter().filter(|run| run.id() != dropped).collect();
                let built = builder.build(&runs).map(drop).map_err(Error::widen);
                assert_eq!(builder.rebuild(&old, &runs).map(drop), built, "{added} at {place}");
            }
        }
    }
    let data = [versions(1, &[9]), versions(2, &[1])];
    assert_refused!(&data, Error::RunOrder { run: 0, .. });
}

#[test]
fn a_sink_gets_the_whole_file_and_its_failure_ends_the_build() {
    let runs = HostRun::dense(&[RunData::of(1, crate::support::keys::paper_keys(30_000), None)]);
    let (builder, mut pieces) = (RemixBuilder::new(100), Vec::new());
    let gather = |piece: &[u8]| {
        pieces.push(piece.to_vec());
        Ok::<(), Injected>(())
    };
    let file_bytes = builder.build_into(&runs, gather).unwrap();
    assert!(pieces.concat() == builder.build(&runs).unwrap() && pieces.len() > 5);
    assert_eq!(file_bytes, pieces.concat().len() as u64);
    for failing in 1..=pieces.len() {
        let mut calls = 0;
        let outcome = builder.build_into(&runs, |_| {
            calls += 1;
            if calls == failing { Err(Injected) } else { Ok(()) }
        });
        assert_eq!((outcome, calls), (Err(remix_index::BuildError::Sink(Injected)), failing));
    }
}

#[test]
fn two_runs_with_one_id() {
    let data = [run(1, &["a"]), run(2, &["b"]), run(1, &["c"])];
    assert_refused!(&data, Error::DuplicateRun { run: 2, .. });
}

#[test]
fn a_64th_run() {
    let data: Vec<_> = (0..=MAX_RUNS as u64).map(|id| run(id, &["k"])).collect();
    assert_refused!(&data, Error::TooManyRuns(64));
    let runs = HostRun::dense(&data);
    let index = Probe::new(RemixBuilder::new(100).build(&runs[..MAX_RUNS]).unwrap());
    assert_eq!(index.open_view(&runs, Bytewise).err(), Some(Error::TooManyRuns(64)));
}

#[test]
fn a_key_of_16_mib() {
    assert_refused!(&[run(1, &["a"]), RunData::of(2, [vec![0; 16 << 20]], None)], Error::TooLarge);
}

#[test]
fn more_entries_than_the_format_holds() {
    struct Endless;
    impl Run for Endless {
        type Error = Injected;
        type State = ();

        fn id(&self) -> u64 {
            1
        }

        fn entry_count(&self) -> u64 {
            u64::MAX
        }

        fn entry<'a>(&'a self, _: Position, (): &'a mut ()) -> Result<Entry<'a>, Injected> {
            Err(Injected)
        }
    }
    assert_eq!(RemixBuilder::new(100).build(&[Endless]), Err(Error::TooLarge));
}

#[test]
fn an_index_opened_with_the_wrong_runs() {
    let (a, b) = (run(1, &["a", "b"]), run(2, &["c", "d"]));
    let right = tables(&[a.clone(), b.clone()], &Bytewise, Compression::None);
    let index = RemixBuilder::new(100).build(&right).unwrap();
    assert!(Remix::open(&index[..], index.len() as u64, &right[..]).is_ok());
    for wrong in [
        vec![],
        vec![a.clone()],
        vec![b.clone(), a.clone()],
        vec![a.clone(), b, run(3, &[])],
        vec![a.clone(), run(3, &["c", "d"])],
        vec![a, run(2, &["c"])],
    ] {
        let wrong = tables(&wrong, &Bytewise, Compression::None);
        let opened = Remix::open(&index[..], index.len() as u64, &wrong[..]);
        assert_eq!(opened.err(), Some(Error::WrongRuns));
    }
}

#[test]
fn an_index_opened_or_rebuilt_with_the_wrong_order() {
    struct Impostor;
    impl KeyOrder for Impostor {
        fn name(&self) -> &str {
            Bytewise.name()
        }

        fn compare(&self, a: &[u8], b: &[u8]) -> std::cmp::Ordering {
            b.cmp(a)
        }
    }
    let runs = HostRun::dense(&[run(1, &["a"])]);
    let bytewise = || Probe::new(RemixBuilder::new(100).build(&runs).unwrap());
    let reverse = RemixBuilder::with_order(100, HostOrder::Reverse);
    let reverse = || Probe::new(reverse.build(&runs).unwrap());
    assert_eq!(bytewise().open_view(&runs, HostOrder::Reverse).err(), Some(Error::WrongOrder));
    assert_eq!(bytewise().open_view(&runs, Impostor).err(), Some(Error::WrongOrder));
    assert_eq!(reverse().open_view(&runs, Bytewise).err(), Some(Error::WrongOrder));
    assert_eq!(reverse().open_view(&runs, HostOrder::FoldCase).err(), Some(Error::WrongOrder));

    let old = reverse().open_view(&runs, HostOrder::Reverse).unwrap();
    let rebuilt = RemixBuilder::with_order(100, HostOrder::FoldCase).rebuild(&old, &runs);
    assert_eq!(rebuilt, Err(Error::WrongOrder));
}
