//! Checks of a file's bytes: appending, streaming, reading at an offset and copying.

use std::io::ErrorKind::{AlreadyExists, NotFound};
use std::io::Read;
use std::thread;

use remix_index::BlockSource;

use super::{Outcome, Subject, checks, error_kind, noise, read, write};
use crate::{Access, Cache, Pin, SimDisk, Store};

checks![LOCAL_CHECKS:
    appends_are_readable_before_a_sync,
    stream_follows_a_growing_file,
    appends_and_syncs_may_overlap,
    open_file_outlives_its_name,
];

checks![CHECKS:
    reads_are_clamped_to_the_file,
    stream_starts_at_any_offset,
    empty_file_opens,
    copy_is_whole_and_outlives_its_original,
    copy_never_replaces_a_file,
];

fn appends_are_readable_before_a_sync(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    let file = store.create("log")?;
    let mut expected = Vec::new();
    for len in [0, 1, 511, 0, 4096, 300_000, 7] {
        file.append(&noise(len))?;
        expected.extend(noise(len));
        assert!(read(&*store, "log")? == expected, "after appending {len} bytes");
    }
    Ok(())
}

fn stream_follows_a_growing_file(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    let file = store.create("log")?;
    let mut stream = store.stream("log")?;
    for record in ["one", "two"] {
        file.append(record.as_bytes())?;
        file.sync()?;
        let mut text = String::new();
        stream.read_to_string(&mut text)?;
        assert_eq!(text, record);
    }
    Ok(())
}

fn appends_and_syncs_may_overlap(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    let file = store.create("log")?;
    let bytes = noise(100_000);
    thread::scope(|scope| {
        let syncs = scope.spawn(|| (0..8).try_for_each(|_| file.sync()));
        bytes.chunks(100).try_for_each(|record| file.append(record))?;
        syncs.join().expect("a sync panicked")
    })?;
    file.sync()?;
    assert!(read(&*store, "log")? == bytes);
    Ok(())
}

fn stream_starts_at_any_offset(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    let bytes = noise(10_000);
    write(&*store, "a", &bytes)?;
    for offset in [0, 1, 9999, 10_000, 10_001, u64::MAX] {
        let mut rest = Vec::new();
        store.stream_from("a", offset)?.read_to_end(&mut rest)?;
        assert!(rest == bytes[offset.min(10_000) as usize..], "from {offset}");
    }
    Ok(())
}

fn reads_are_clamped_to_the_file(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    let bytes = noise(10_000);
    write(&*store, "a", &bytes)?;
    let file = store.open("a", subject.access, &Cache::new(1 << 20))?;
    assert_eq!(file.len(), 10_000);
    assert!(subject.access == Access::Map || !file.is_mapped());
    let bounds = [0, 1, 4095, 4096, 9999, 10_000, 10_001, 1 << 40, u64::MAX];
    let mut pin = Pin::default();
    for start in bounds {
        for end in bounds {
            file.prefetch(&[start..end, 0..1]);
            let within = start.min(10_000) as usize..end.min(10_000) as usize;
            let expected = bytes.get(within).unwrap_or_default();
            assert!(file.read(start..end, &mut pin)? == expected, "reading {start}..{end}");
        }
    }
    Ok(())
}

fn empty_file_opens(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    store.create("a")?.sync()?;
    let file = store.open("a", subject.access, &Cache::new(0))?;
    assert_eq!(file.len(), 0);
    assert_eq!(file.read(0..100, &mut Pin::default())?, b"");
    Ok(())
}

fn open_file_outlives_its_name(subject: &mut Subject<'_>) -> Outcome {
    let (store, _lock) = subject.locked()?;
    let cache = Cache::new(1 << 20);
    write(&*store, "a", b"old")?;
    let (old, mut stream) = (store.open("a", subject.access, &cache)?, store.stream("a")?);
    store.delete("a")?;
    write(&*store, "a", b"new")?;
    let new = store.open("a", subject.access, &cache)?;

    let mut pin = Pin::default();
    assert_eq!(old.read(0..3, &mut pin)?, b"old");
    assert_eq!(new.read(0..3, &mut pin)?, b"new");
    let mut text = String::new();
    stream.read_to_string(&mut text)?;
    assert_eq!(text, "old");
    Ok(())
}

fn copy_is_whole_and_outlives_its_original(subject: &mut Subject<'_>) -> Outcome {
    let ((first, _first_lock), (second, _second_lock)) = (subject.locked()?, subject.locked()?);
    // Into the backend, within it, and out of it.
    let stores: [&dyn Store; 4] = [&SimDisk::new(), &*first, &*second, &SimDisk::new()];
    for (name, bytes) in [("empty", noise(0)), ("large", noise(700_001))] {
        write(stores[0], name, &bytes)?;
        for (&source, &target) in stores.iter().zip(&stores[1..]) {
            target.copy_from(source, name)?;
            source.delete(name)?;
            assert!(read(target, name)? == bytes, "{}", target.describe(name));
        }
    }
    Ok(())
}

fn copy_never_replaces_a_file(subject: &mut Subject<'_>) -> Outcome {
    let ((source, _source_lock), (target, _target_lock)) = (subject.locked()?, subject.locked()?);
    write(&*source, "a", b"theirs")?;
    write(&*target, "a", b"ours")?;
    assert_eq!(error_kind(target.copy_from(&*source, "a")), Some(AlreadyExists));
    assert_eq!(error_kind(target.copy_from(&*source, "missing")), Some(NotFound));
    assert_eq!(read(&*target, "a")?, b"ours");
    assert_eq!(target.list()?, ["a"]);
    Ok(())
}
