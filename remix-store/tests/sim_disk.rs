//! What the simulated disk keeps through a crash, and the faults that it injects.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Read, Result};
use std::sync::{Arc, Barrier, Mutex};
use std::thread;

use remix_index::BlockSource;
use remix_store::{Access, Cache, Fault, NewFile, Operation, Pin, SimDisk, Store};

fn durable_file(disk: &SimDisk, name: &str, bytes: &[u8]) -> Result<Box<dyn NewFile>> {
    let file = disk.create(name)?;
    file.append(bytes)?;
    file.sync()?;
    disk.sync_folder()?;
    Ok(file)
}

fn inject(disk: &SimDisk, operation: Operation, fault: Fault) {
    disk.set_hook(move |step| if step.operation() == operation { fault } else { Fault::Pass });
}

fn bytes_of(disk: &SimDisk, name: &str) -> Vec<u8> {
    disk.contents(name).expect("the file exists")
}

#[test]
fn power_cut_undoes_unsynced_appends_creations_and_deletions() -> Result<()> {
    let disk = SimDisk::new();
    durable_file(&disk, "replaced", b"old")?;
    durable_file(&disk, "log", b"synced")?.append(b" unsynced")?;
    disk.create("synced, but not its folder")?.sync()?;
    disk.delete("replaced")?;
    disk.create("replaced")?.sync()?;

    let cut = disk.after_power_cut();
    assert_eq!(cut.names(), ["log", "replaced"]);
    assert_eq!(bytes_of(&cut, "log"), b"synced");
    assert_eq!(bytes_of(&cut, "replaced"), b"old");
    let mapped = cut.open("log", Access::Map, &Cache::new(0))?;
    assert_eq!(mapped.read(0..100, &mut Pin::default())?, b"synced");

    disk.sync_folder()?;
    assert_eq!(disk.after_power_cut().names(), disk.names());
    assert_eq!(bytes_of(&disk.after_power_cut(), "replaced"), b"");
    Ok(())
}

#[test]
fn process_death_keeps_writes_unsynced_and_frees_the_lock() -> Result<()> {
    let disk = SimDisk::new();
    let _lock = disk.lock()?;
    durable_file(&disk, "deleted", b"")?;
    durable_file(&disk, "log", b"synced")?.append(b" unsynced")?;
    disk.delete("deleted")?;
    disk.create("new")?.append(b"unsynced")?;

    let survivor = disk.after_process_death();
    let _lock = survivor.lock()?;
    assert_eq!(survivor.names(), ["log", "new"]);
    assert_eq!(bytes_of(&survivor, "log"), b"synced unsynced");
    assert_eq!(survivor.after_power_cut().names(), ["deleted", "log"]);
    survivor.sync_folder()?;
    let cut = survivor.after_power_cut();
    assert_eq!((bytes_of(&cut, "log"), bytes_of(&cut, "new")), (b"synced".into(), vec![]));
    Ok(())
}

#[test]
fn copies_are_independent_of_their_original() -> Result<()> {
    let disk = SimDisk::new();
    let log = durable_file(&disk, "log", b"one")?;
    let copies = [disk.after_power_cut(), disk.after_torn_power_cut(1), disk.after_process_death()];
    log.append(b" two")?;
    for copy in copies {
        assert_eq!(bytes_of(&copy, "log"), b"one");
        copy.overwrite("log", "damaged");
        copy.delete("log")?;
    }
    assert_eq!(bytes_of(&disk, "log"), b"one two");
    Ok(())
}

#[test]
fn torn_power_cut_tears_only_unsynced_sectors_and_in_every_way() -> Result<()> {
    let disk = SimDisk::new();
    durable_file(&disk, "log", &[7; 700])?.append(&[7; 1348])?;
    let (mut lengths, mut patterns) = (BTreeSet::new(), BTreeSet::new());
    for seed in 0..4000 {
        let bytes = bytes_of(&disk.after_torn_power_cut(seed), "log");
        assert_eq!(bytes, bytes_of(&disk.after_torn_power_cut(seed), "log"), "seed {seed}");
        assert_eq!(bytes[..700], [7; 700], "seed {seed}");
        lengths.insert(bytes.len());
        if bytes.len() == 2048 {
            patterns.insert([700..1024, 1024..1536, 1536..2048].map(|sector| {
                [7, 0].into_iter().find(|fill| bytes[sector.clone()].iter().all(|it| it == fill))
            }));
        }
    }
    assert_eq!((lengths.first(), lengths.last()), (Some(&700), Some(&2048)));
    assert!(lengths.len() > 500);
    assert_eq!(patterns.len(), 27, "three sectors, each intact, zeros or garbage");
    assert_eq!(bytes_of(&disk, "log"), [7; 2048]);
    Ok(())
}

#[test]
fn torn_power_cut_keeps_any_subset_of_unsynced_folder_changes() -> Result<()> {
    let disk = SimDisk::new();
    durable_file(&disk, "deleted", b"")?;
    durable_file(&disk, "kept", b"")?;
    disk.create("first")?;
    disk.create("second")?;
    disk.delete("deleted")?;
    let seen: BTreeSet<_> = (0..200).map(|seed| disk.after_torn_power_cut(seed).names()).collect();
    assert_eq!(seen.len(), 8);
    assert!(seen.iter().all(|names| names.contains(&"kept".to_owned())));
    Ok(())
}

#[test]
fn what_survives_a_torn_power_cut_is_durable() -> Result<()> {
    let disk = SimDisk::new();
    disk.create("log")?.append(&[7; 5000])?;
    for seed in 0..50 {
        let torn = disk.after_torn_power_cut(seed);
        assert_eq!(torn.after_power_cut().contents("log"), torn.contents("log"), "seed {seed}");
    }
    Ok(())
}

#[test]
fn later_sync_does_not_save_bytes_whose_sync_failed() -> Result<()> {
    let disk = SimDisk::new();
    let log = durable_file(&disk, "log", b"one")?;
    log.append(b"two")?;
    inject(&disk, Operation::Sync, Fault::Fail(ErrorKind::Other));
    assert!(log.sync().is_err());
    assert_eq!(bytes_of(&disk.after_power_cut(), "log"), b"one");
    disk.clear_hook();
    log.append(b"six")?;
    log.sync()?;

    for disk in [disk.after_process_death(), disk] {
        assert_eq!(bytes_of(&disk, "log"), b"onetwosix");
        assert_eq!(bytes_of(&disk.after_power_cut(), "log"), b"one\0\0\0six");
        let torn = |seed| bytes_of(&disk.after_torn_power_cut(seed), "log");
        assert!((0..50).map(torn).all(|it| it.starts_with(b"one") && it.ends_with(b"six")));
        assert!((0..50).map(torn).any(|it| it == b"onetwosix"));
        assert!((0..50).map(torn).any(|it| it != b"onetwosix"));
    }
    Ok(())
}

#[test]
fn skipped_syncs_succeed_and_save_nothing() -> Result<()> {
    let disk = SimDisk::new();
    let log = durable_file(&disk, "log", b"one")?;
    disk.set_hook(|_| Fault::SkipSync);
    log.append(b"two")?;
    log.sync()?;
    durable_file(&disk, "new", b"")?;
    assert_eq!(bytes_of(&disk, "log"), b"onetwo");
    assert_eq!(disk.after_power_cut().names(), ["log"]);
    assert_eq!(bytes_of(&disk.after_power_cut(), "log"), b"one");
    Ok(())
}

#[test]
fn sync_neither_blocks_nor_covers_what_happens_while_it_runs() -> Result<()> {
    let disk = SimDisk::new();
    let log = disk.create("log")?;
    log.append(b"before")?;
    let meeting = Arc::new(Barrier::new(2));
    disk.set_hook({
        let meeting = Arc::clone(&meeting);
        move |step| {
            if matches!(step.operation(), Operation::Sync | Operation::SyncFolder) {
                meeting.wait();
                meeting.wait();
            }
            Fault::Pass
        }
    });
    thread::scope(|scope| {
        scope.spawn(|| log.sync().and_then(|()| disk.sync_folder()).unwrap());
        meeting.wait();
        let appended = log.append(b" during");
        meeting.wait();
        meeting.wait();
        let created = disk.create("during");
        meeting.wait();
        appended.and(created)
    })?;
    assert_eq!(disk.after_power_cut().names(), ["log"]);
    assert_eq!(bytes_of(&disk.after_power_cut(), "log"), b"before");
    Ok(())
}

#[test]
fn hook_sees_each_step_before_it_happens() -> Result<()> {
    use Operation::*;
    let disk = SimDisk::new();
    let seen = Arc::new(Mutex::new(Vec::new()));
    disk.set_hook({
        let seen = Arc::clone(&seen);
        move |step| {
            let mut seen = seen.lock().unwrap();
            assert_eq!(step.number(), seen.len() as u64);
            let durable = step.disk().after_power_cut().used_bytes();
            seen.push((step.operation(), step.name().to_owned(), durable));
            Fault::Pass
        }
    });
    let _lock = disk.lock()?;
    durable_file(&disk, "a", b"x")?;
    disk.list()?;
    disk.stream("a")?.read_exact(&mut [0])?;
    disk.delete("a")?;

    let expected = [
        (Lock, "", 0),
        (Create, "a", 0),
        (Append, "a", 0),
        (Sync, "a", 0),
        (SyncFolder, "", 0),
        (List, "", 1),
        (Open, "a", 1),
        (Read, "a", 1),
        (Delete, "a", 1),
    ];
    assert_eq!(*seen.lock().unwrap(), expected.map(|(kind, name, n)| (kind, name.to_owned(), n)));
    assert_eq!(disk.steps(), 9);
    Ok(())
}

#[test]
fn failed_step_happens_only_if_it_fails_afterwards() -> Result<()> {
    let disk = SimDisk::new();
    let log = durable_file(&disk, "log", b"one")?;
    let attempt = || {
        let created = disk.create("new").map(drop);
        [disk.lock().map(drop), created, log.append(b"two"), log.sync(), disk.sync_folder()]
            .map(|result| result.unwrap_err().kind())
    };
    disk.set_hook(|_| Fault::Fail(ErrorKind::TimedOut));
    assert_eq!(attempt(), [ErrorKind::TimedOut; 5]);
    assert_eq!((disk.names(), bytes_of(&disk, "log")), (vec!["log".into()], b"one".into()));

    disk.set_hook(|_| Fault::FailAfter(ErrorKind::TimedOut));
    assert_eq!(attempt(), [ErrorKind::TimedOut; 5]);
    assert_eq!(disk.after_power_cut().names(), ["log", "new"]);
    assert_eq!(bytes_of(&disk.after_power_cut(), "log"), b"onetwo");
    disk.clear_hook();
    disk.lock().map(drop)
}

#[test]
fn short_append_fails_and_short_read_succeeds() -> Result<()> {
    let disk = SimDisk::new();
    let log = disk.create("log")?;
    disk.set_hook(|_| Fault::Short(4));
    assert_eq!(log.append(b"abcdef").unwrap_err().kind(), ErrorKind::WriteZero);
    assert_eq!(bytes_of(&disk, "log"), b"abcd");
    for (limit, count) in [(0, 1), (3, 3), (100, 4)] {
        disk.set_hook(move |_| Fault::Short(limit));
        assert_eq!(disk.stream("log")?.read(&mut [0; 8])?, count);
    }
    Ok(())
}

#[test]
fn full_disk_takes_what_fits_until_a_deletion_makes_room() -> Result<()> {
    let disk = SimDisk::new();
    disk.set_capacity(10);
    durable_file(&disk, "reserve", b"123456")?;
    let log = disk.create("log")?;
    assert_eq!(log.append(b"abcdef").unwrap_err().kind(), ErrorKind::StorageFull);
    assert_eq!((disk.used_bytes(), bytes_of(&disk, "log")), (10, b"abcd".into()));
    assert!(disk.after_process_death().create("more")?.append(b"x").is_err());
    disk.delete("reserve")?;
    log.append(b"efghij")?;
    assert!(log.append(b"k").is_err());
    disk.set_capacity(None);
    log.append(b"k")
}

#[test]
fn direct_changes_are_durable_and_are_not_steps() -> Result<()> {
    let disk = SimDisk::new();
    durable_file(&disk, "removed", b"")?;
    disk.create("table")?.append(b"intact")?;
    let file = disk.open("table", Access::Pread, &Cache::new(0))?;
    let steps = disk.steps();
    disk.overwrite("table", "broken");
    assert!(disk.remove("removed"));
    assert!(!disk.remove("removed"));
    assert_eq!(disk.steps(), steps);
    assert_eq!(disk.after_power_cut().names(), ["table"]);
    assert_eq!(bytes_of(&disk.after_power_cut(), "table"), b"broken");
    assert_eq!(file.read(0..6, &mut Pin::default())?, b"broken");
    Ok(())
}

#[test]
fn copied_file_is_synced() -> Result<()> {
    let (source, target) = (SimDisk::new(), SimDisk::new());
    source.overwrite("table", "bytes");
    target.copy_from(&source, "table")?;
    target.sync_folder()?;
    assert_eq!(bytes_of(&target.after_power_cut(), "table"), b"bytes");
    Ok(())
}
