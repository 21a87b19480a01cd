//! Checks of what an object store adds.

use std::error::Error;
use std::io::ErrorKind::{AlreadyExists, InvalidInput, NotFound};

use remix_index::BlockSource;

use super::{Outcome, Subject, checks, error_kind, noise, read};
use crate::{Cache, Objects, Pin, Store};

checks![CHECKS:
    file_appears_whole_at_its_only_sync,
    put_accepts_its_own_bytes_and_no_others,
    get_all_keeps_its_order_and_tells_what_is_missing,
    listing_starts_after_a_name_and_stays_in_its_subfolder,
    get_and_list_answers_each_request_in_its_place,
    delete_all_passes_over_what_is_missing,
    known_object_reads_the_same_wherever_its_index_starts,
    requests_are_counted_by_kind,
];

fn objects(store: &dyn Store) -> Result<&dyn Objects, Box<dyn Error>> {
    Ok(store.objects().ok_or("it is no object store")?)
}

fn file_appears_whole_at_its_only_sync(subject: &mut Subject<'_>) -> Outcome {
    let store = subject.absent();
    let file = store.create("a")?;
    file.append(b"one")?;
    file.append(b" two")?;
    assert_eq!((store.list()?, error_kind(store.stream("a"))), (vec![], Some(NotFound)));
    file.sync()?;
    assert!(file.append(b" three").and_then(|()| file.sync()).is_err());
    assert_eq!(read(&*store, "a")?, b"one two");
    Ok(())
}

fn put_accepts_its_own_bytes_and_no_others(subject: &mut Subject<'_>) -> Outcome {
    let store = subject.absent();
    let objects = objects(&*store)?;
    objects.put("a", b"first".into())?;
    objects.put("a", b"first".into())?;
    for other in ["other", "firs", "first!", ""] {
        assert_eq!(error_kind(objects.put("a", other.into())), Some(AlreadyExists));
    }
    for name in ["", "a/", "/a", "../a", "a/b/c"] {
        assert_eq!(error_kind(objects.put(name, vec![])), Some(InvalidInput), "{name:?}");
    }
    assert_eq!((read(&*store, "a")?, store.list()?), (b"first".into(), vec!["a".into()]));
    Ok(())
}

fn get_all_keeps_its_order_and_tells_what_is_missing(subject: &mut Subject<'_>) -> Outcome {
    let store = subject.absent();
    let objects = objects(&*store)?;
    let names = Vec::from_iter((0..100).map(|number| format!("sub/{number}")));
    let contents = Vec::from_iter((0..100).map(|len| (len % 5 == 0).then(|| noise(len))));
    for (name, bytes) in names.iter().zip(&contents) {
        bytes.iter().try_for_each(|bytes| objects.put(name, bytes.clone()))?;
    }
    assert!(objects.get_all(&names)? == contents);
    Ok(())
}

fn listing_starts_after_a_name_and_stays_in_its_subfolder(subject: &mut Subject<'_>) -> Outcome {
    let store = subject.absent();
    let objects = objects(&*store)?;
    for name in ["sub/1", "sub/2", "sub/2x", "sub/3", "sub2/4", "top"] {
        objects.put(name, name.into())?;
    }
    let listed = objects.list_after("sub", "2", 3)?;
    let mut listed = Vec::from_iter(listed.iter().map(|it| (&*it.name, it.bytes)));
    listed.sort_unstable();
    assert_eq!(listed, [("sub/2x", 6), ("sub/3", 5)]);
    assert_eq!(objects.list_after("sub", "0", 3)?.len(), 3);
    assert_eq!(objects.list_after("none", "0", 3)?, []);
    let mut top = store.list()?;
    top.sort();
    assert_eq!(top, ["sub", "sub2", "top"]);
    Ok(())
}

fn get_and_list_answers_each_request_in_its_place(subject: &mut Subject<'_>) -> Outcome {
    let store = subject.absent();
    let objects = objects(&*store)?;
    ["a/1", "a/2", "b/3"].into_iter().try_for_each(|name| objects.put(name, name.into()))?;
    let (names, listings) =
        (["b/3", "a/3"].map(String::from), [("b", "0", 9), ("c", "0", 9), ("a", "1", 9)]);
    let (found, listed) = objects.get_and_list(&names, &listings)?;
    assert_eq!(found, [Some(b"b/3".into()), None]);
    let listed = listed.iter().map(|page| Vec::from_iter(page.iter().map(|it| &*it.name)));
    assert_eq!(Vec::from_iter(listed), [vec!["b/3"], vec![], vec!["a/2"]]);
    assert_eq!(objects.get_and_list(&[], &[])?, (vec![], vec![]));
    Ok(())
}

fn delete_all_passes_over_what_is_missing(subject: &mut Subject<'_>) -> Outcome {
    let store = subject.absent();
    let objects = objects(&*store)?;
    ["a", "b", "sub/c"].into_iter().try_for_each(|name| objects.put(name, vec![]))?;
    objects.delete_all(&[])?;
    objects.delete_all(&["missing", "a", "sub/c"].map(String::from))?;
    assert_eq!(store.list()?, ["b"]);
    Ok(())
}

fn known_object_reads_the_same_wherever_its_index_starts(subject: &mut Subject<'_>) -> Outcome {
    let store = subject.absent();
    let (objects, bytes) = (objects(&*store)?, noise(5_000_000));
    objects.put("a", bytes.clone())?;
    for index_start in [0, 4097, 5_000_000, u64::MAX] {
        let file = objects.open_known("a", 5_000_000, index_start, &Cache::new(0))?;
        for at in [4_999_000..5_000_000, 4000..4200, 0..1, 3..4_900_000] {
            let expected = &bytes[at.start as usize..at.end as usize];
            assert!(file.read(at.clone(), &mut Pin::default())? == expected, "{at:?}");
        }
    }
    let missing = objects.open_known("missing", 10, 0, &Cache::new(0))?;
    assert_eq!(error_kind(missing.read(0..10, &mut Pin::default())), Some(NotFound));
    Ok(())
}

fn requests_are_counted_by_kind(subject: &mut Subject<'_>) -> Outcome {
    let store = subject.absent();
    let (objects, names) = (objects(&*store)?, ["sub/a".into()]);
    let before = objects.requests();
    objects.put("sub/a", noise(100))?;
    objects.get_all(&names)?;
    objects.get_all(&names)?;
    objects.list_after("sub", "0", 3)?;
    objects.delete_all(&names)?;
    let sent = objects.requests() - before;
    let figures = [sent.put, sent.get, sent.list, sent.delete].map(|it| (it.count, it.bytes));
    assert_eq!((figures, sent.total()), ([(1, 100), (2, 200), (1, 0), (1, 0)], 5));
    Ok(())
}
