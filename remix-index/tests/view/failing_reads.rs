//! Sources and runs whose reads fail now and then.

use remix_index::{Bytewise, Compression, Cursor, Error, FileError, Run, Visit};

use crate::support::agree::errors_or_agreement;
use crate::support::case::{Options, for_cases};
use crate::support::host_run::HostRun;
use crate::support::keys::paper_keys;
use crate::support::model::{Model, deal};
use crate::support::probe::{Faults, Injected, Probe};

const INDEX_FAILED: FileError<Injected> = FileError::Source(Injected);

#[test]
fn a_failed_read_of_a_table_or_index_is_an_error_and_spoils_no_later_result() {
    for_cases(60, 20, |case| {
        let (data, faults) = (case.runs(&Bytewise), Faults::default());
        let files = data.iter().map(|run| run.table_file(Bytewise, Compression::None));
        let open = |file| Probe::new(file).with_faults(&faults).open_table().unwrap();
        let runs: Vec<_> = files.map(open).collect();
        let index = case.options.builder(Bytewise).build(&runs).unwrap();
        let view = Probe::new(index).with_faults(&faults).open_view(&runs, Bytewise).unwrap();
        let model = Model::merge(&data, Bytewise);

        faults.fail_every(2 + case.seed % 20);
        let errors = errors_or_agreement::<16, _, _, _>(view, &model, case.seed, 6);
        assert_eq!(errors.is_empty(), model.versions.is_empty());
        for error in errors {
            let failed = |run: &_| Error::Run { id: Run::id(run), error: INDEX_FAILED };
            assert!(error == INDEX_FAILED.into() || runs.iter().any(|run| error == failed(run)));
        }
    });
}

#[test]
fn a_failed_read_of_a_host_run_is_an_error_and_spoils_no_later_result() {
    for_cases(60, 21, |case| {
        let (data, faults) = (case.versioned_runs(&Bytewise), Faults::default());
        let runs: Vec<_> = data.iter().map(|run| HostRun::new(run, true, &faults)).collect();
        let index = case.options.builder(Bytewise).build(&runs).unwrap();
        let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
        let model = Model::merge(&data, Bytewise);

        faults.fail_every(2 + case.seed % 20);
        let errors = errors_or_agreement::<3, _, _, _>(view, &model, case.seed, 6);
        assert_eq!(errors.is_empty(), model.versions.is_empty());
        assert!(errors.iter().all(|error| matches!(error, Error::Run { error: Injected, .. })));
    });
}

#[test]
fn the_error_names_the_run_that_failed() {
    let (data, faults) = (deal(&paper_keys(100), 3, 4), [(); 3].map(|()| Faults::default()));
    let runs: Vec<_> = data.iter().zip(&faults).map(|(r, f)| HostRun::new(r, false, f)).collect();
    let index = Options::DEFAULT.builder(Bytewise).build(&runs).unwrap();
    let view = Probe::new(index).open_view(&runs, Bytewise).unwrap();
    faults[1].fail_every(1);
    let sought = Cursor::new(Visit::Live).seek(&view, &data[1].writes[5].key);
    assert_eq!(sought, Err(Error::Run { id: data[1].id, error: Injected }));
}

#[test]
fn a_failed_read_fails_an_open() {
    let (data, faults) = (deal(&paper_keys(10), 1, 4), Faults::default());
    let runs = HostRun::dense(&data);
    faults.fail_every(1);
    let table = Probe::new(data[0].table_file(Bytewise, Compression::None)).with_faults(&faults);
    assert_eq!(table.open_table().err(), Some(INDEX_FAILED));
    let index = Probe::new(Options::DEFAULT.builder(Bytewise).build(&runs).unwrap());
    assert_eq!(
        index.with_faults(&faults).open_view(&runs, Bytewise).err(),
        Some(INDEX_FAILED.into())
    );
}

#[test]
fn whichever_read_fails_a_build_or_rebuild_fails() {
    let (mut data, faults) = (deal(&paper_keys(150), 3, 4), Faults::default());
    let keys = paper_keys(100);
    data[2].deleted.push((keys[20].clone(), Some(keys[90].clone())));
    let runs: Vec<_> = data.iter().map(|run| HostRun::new(run, true, &faults)).collect();
    for split_bits in [false, true] {
        let builder = Options { split_bits, ..Options::DEFAULT }.builder(Bytewise);
        faults.fail_every(0);
        let old = Probe::new(builder.build(&runs[..2]).unwrap()).with_faults(&faults);
        let old = old.open_view(&runs[..2], Bytewise).unwrap();
        let build = || builder.build(&runs).map_err(Error::widen);
        let rebuild = || builder.rebuild(&old, &runs);
        for attempt in [&build as &dyn Fn() -> _, &rebuild] {
            faults.fail_every(0);
            attempt().unwrap();
            for read in 1..=faults.reads() {
                faults.fail_every(read);
                let error = attempt().expect_err("a failed read went unreported");
                assert!(matches!(error, Error::Run { .. } | Error::Index(INDEX_FAILED)));
            }
        }
    }
}
