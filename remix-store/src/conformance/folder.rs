//! Checks of the folder: its lock, and the names in it.

use std::io::ErrorKind::{AlreadyExists, InvalidInput, NotFound, WouldBlock};
use std::sync::Barrier;
use std::thread;

use super::{Outcome, Subject, checks, error_kind, read, write};
use crate::Cache;

checks![LOCAL_CHECKS: only_the_lock_creates_the_folder, lock_is_exclusive_until_dropped];

checks![CHECKS:
    listing_names_each_file_once,
    create_never_replaces_a_file,
    one_of_many_racing_creations_wins,
    deleted_file_is_gone_and_its_name_is_free,
    paths_are_refused_as_names,
    descriptions_name_their_files,
    reserve_can_be_resized_and_leaves_nothing_at_zero,
];

fn only_the_lock_creates_the_folder(subject: &mut Subject<'_>) -> Outcome {
    let store = subject.absent();
    assert_eq!(error_kind(store.list()), Some(NotFound));
    assert_eq!(error_kind(store.stream("a")), Some(NotFound));
    assert_eq!(error_kind(store.open("a", subject.access, &Cache::new(0))), Some(NotFound));
    assert_eq!(error_kind(store.list()), Some(NotFound));
    let _lock = store.lock()?;
    assert_eq!(store.list()?, [""; 0]);
    Ok(())
}

fn lock_is_exclusive_until_dropped(subject: &mut Subject<'_>) -> Outcome {
    let (store, lock) = subject.locked()?;
    write(&*store, "a", b"kept")?;
    // Twice, as a refused attempt must not free the lock.
    assert_eq!(error_kind(store.lock()), Some(WouldBlock));
    assert_eq!(error_kind(store.lock()), Some(WouldBlock));
    let _unrelated = subject.locked()?;
    drop(lock);
    let _lock = store.lock()?;
    assert_eq!(read(&*store, "a")?, b"kept");
    Ok(())
}

fn listing_names_each_file_once(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    let names = [".hidden", "000001.log", "MANIFEST-2", "a", "a b", "ab"];
    for name in names {
        write(&*store, name, b"")?;
    }
    store.sync_folder()?;
    let mut listed = store.list()?;
    listed.sort();
    assert_eq!(listed, names);
    Ok(())
}

fn create_never_replaces_a_file(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    write(&*store, "a", b"first")?;
    let second = match store.objects() {
        Some(_) => write(&*store, "a", b"second"),
        None => store.create("a").map(drop),
    };
    assert_eq!(error_kind(second), Some(AlreadyExists));
    assert_eq!(read(&*store, "a")?, b"first");
    Ok(())
}

fn one_of_many_racing_creations_wins(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    let (store, start) = (&*store, &Barrier::new(4));
    let results = thread::scope(|scope| {
        [0, 1, 2, 3]
            .map(|writer| {
                scope.spawn(move || {
                    start.wait();
                    write(store, "a", &[writer])
                })
            })
            .map(|thread| error_kind(thread.join().expect("a writer panicked")))
    });
    let mut expected = [Some(AlreadyExists); 4];
    let [winner] = read(store, "a")?[..] else { return Err("expected one byte".into()) };
    expected[usize::from(winner)] = None;
    assert_eq!(results, expected);
    Ok(())
}

fn deleted_file_is_gone_and_its_name_is_free(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    write(&*store, "a", b"old and long")?;
    write(&*store, "b", b"")?;
    store.delete("a")?;
    assert_eq!(store.list()?, ["b"]);
    assert_eq!(error_kind(store.stream("a")), Some(NotFound));
    assert_eq!(error_kind(store.open("a", subject.access, &Cache::new(0))), Some(NotFound));
    assert_eq!(error_kind(store.delete("a")), store.objects().is_none().then_some(NotFound));
    write(&*store, "a", b"new")?;
    assert_eq!(read(&*store, "a")?, b"new");
    Ok(())
}

fn paths_are_refused_as_names(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    let cache = Cache::new(0);
    for name in ["", ".", "..", "a/b", "./a", "a\\b", "a\0"] {
        let kinds = [
            error_kind(store.create(name)),
            error_kind(store.stream(name)),
            error_kind(store.open(name, subject.access, &cache)),
            error_kind(store.delete(name)),
        ];
        assert_eq!(kinds, [Some(InvalidInput); 4], "{name:?}");
    }
    assert_eq!(store.list()?, [""; 0]);
    Ok(())
}

fn descriptions_name_their_files(subject: &mut Subject<'_>) -> Outcome {
    let store = subject.absent();
    let (folder, file) = (store.describe(""), store.describe("000007.table"));
    assert!(!folder.is_empty());
    assert!(file.starts_with(&folder) && file.contains("000007.table"), "{file} in {folder}");
    Ok(())
}

fn reserve_can_be_resized_and_leaves_nothing_at_zero(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    for bytes in [0, 5000, 300_000, 300_000, 1, 0, 0] {
        store.reserve("room", bytes)?;
        assert!(store.list()?.iter().all(|name| name == "room" && bytes > 0));
    }
    assert_eq!(error_kind(store.reserve("../room", 0)), Some(InvalidInput));
    Ok(())
}
