//! A backup of any store gives back that store, and shares nothing with it.

use std::fs;
use std::path::Path;
use std::time::Duration;

use remix_db::{Backups, Compression, Db, KeyspaceOptions, Options, Result, SimDisk};
use remix_tests::{Clock, files_under};

use super::support::{Site, ids, ingest, pairs, restored, small_store};
use crate::any_server::Prefix;
use crate::support::{assert_says, by_hand, key, reader};

fn with_functions(clock: &Clock) -> Options {
    clock
        .drives(by_hand())
        .define_merge("join", |_, older, newer| [older, b",", newer].concat())
        .define_filter("no-drafts", |_, value| value != b"draft")
}

/// Leaves each kind of write in tables, and again in the memtables.
fn fill(db: &Db) -> Result<()> {
    let plain = KeyspaceOptions::new;
    let lists = db.keyspace_with("lists", plain().merge_operator("join"))?;
    let brief = db.keyspace_with("brief", plain().time_to_live(Duration::from_secs(50)))?;
    let packed = plain().compression(Compression::Zstd).compaction_filter("no-drafts");
    let packed = db.keyspace_with("packed", packed.large_value_bytes(100))?;
    db.keyspace("empty")?;
    ingest(db, db, 0..500, [7; 40])?;
    for round in 0..3 {
        db.flush()?;
        db.delete_range(key(round * 100)..key(round * 100 + 10))?;
        db.put_until(key(round * 100 + 5), "expiring", Clock::at(10 * round + 5))?;
        db.delete(key(round * 100 + 50))?;
        ["a", "b"].iter().try_for_each(|operand| lists.merge("list", operand))?;
        lists.merge(key(round), "alone")?;
        brief.put(key(round), "brief")?;
        packed.put(key(round), [round as u8; 3000])?;
    }
    db.keyspace("dropped")?.put("key", "value")?;
    db.drop_keyspace("dropped")
}

#[test]
fn every_kind_of_write_comes_back_from_and_to_folders_and_buckets() -> Result<()> {
    for (source, place) in Site::pairings() {
        let (clock, backups) = (Clock::default(), place.backups()?);
        let db = source.open(&with_functions(&clock))?;
        fill(&db)?;
        assert!(!source.named("values").is_empty());
        clock.set(7);
        // The second is made by a reader that knows neither the operator nor the filter.
        let made = [backups.add(&db)?, backups.add(&source.open(&clock.drives(reader()))?)?];
        assert_eq!(ids(&backups)?, made);
        assert!(backups.list()?.iter().all(|backup| backup.time == Clock::at(7)));

        for (id, target) in made.into_iter().flat_map(|id| Site::KINDS.map(|kind| (id, kind()))) {
            target.restore(&backups, id)?;
            assert_eq!(target.problems()?, [""; 0]);
            let copy = target.open(&with_functions(&clock))?;
            assert_eq!(copy.keyspace_names(), db.keyspace_names());
            for name in db.keyspace_names() {
                assert_eq!(copy.keyspace(&name)?.options()?, db.keyspace(&name)?.options()?);
            }
            assert!(pairs(&copy)? == pairs(&db)?);
            copy.flush().and_then(|()| copy.compact(..))?;
            assert_eq!(copy.keyspace("lists")?.get("list")?.unwrap(), "a,b,a,b,a,b");
            assert!(pairs(&copy)? == pairs(&db)?);
        }
    }
    Ok(())
}

#[test]
fn a_backup_is_made_pruned_and_restored_on_any_server() -> Result<()> {
    let [source, place, target] = [(); 3].map(|()| Prefix::new());
    let db = by_hand().background_threads(2).open_store(source.bucket())?;
    let (backups, mut id) = (Backups::open_store(place.bucket())?, 0);
    for round in 0..3 {
        ingest(&db, &db, round * 50..round * 50 + 100, [round as u8; 100])?;
        db.put("round", [round as u8])?;
        id = backups.add(&reader().open_store(source.bucket())?)?;
    }
    assert_eq!(backups.keep_last(1)?.backups, 2);
    assert_eq!(ids(&backups)?, [id]);
    backups.restore_to_store(id, target.bucket())?;
    assert!(pairs(&by_hand().open_store(target.bucket())?)? == pairs(&db)?);
    Ok(())
}

fn copy_tree(from: &Path, to: &Site) {
    for path in files_under(from) {
        to.write(path.strip_prefix(from).unwrap().to_str().unwrap(), fs::read(&path).unwrap());
    }
}

#[test]
fn a_store_of_format_1_is_backed_up_as_it_is_with_its_upper_level() -> Result<()> {
    let stores = Path::new(env!("CARGO_MANIFEST_DIR")).join("stores/format-1");
    let sources =
        [("closed", Site::folder()), ("crashed", Site::folder()), ("bucket", Site::bucket())];
    for (name, source) in sources {
        copy_tree(&stores.join(name), &source);
        let (before, db, place) = (source.names(), source.open(&reader())?, Site::folder());
        let (backups, target) = (place.backups()?, Site::folder());
        target.restore(&backups, backups.add(&db)?)?;
        assert_eq!((source.names(), target.problems()?), (before, vec![]));
        let (expected, copy) = (pairs(&db)?, target.open(&reader())?);
        assert!(expected.len() > 3000 && pairs(&copy)? == expected);
        assert!(copy.stats().keyspaces.iter().any(|keyspace| keyspace.staged_runs > 0));
    }
    Ok(())
}

/// Gives the next table of each twin the same name, id, size and keys.
fn diverge(db: &Db, value: u8) -> Result<()> {
    (0..300)
        .try_for_each(|number| db.put(key(number), [if number == 150 { value } else { 0 }; 99]))?;
    db.flush()
}

#[test]
fn two_copies_of_a_folder_that_have_diverged_can_share_a_place() -> Result<()> {
    let (original, twin, disk) = (Site::folder(), Site::folder(), SimDisk::new());
    original.open(&by_hand())?.close()?;
    original.names().iter().for_each(|name| twin.write(name, original.read(name)));
    by_hand().open_store(disk.clone())?.close()?;
    let stores = [
        original.open(&by_hand())?,
        twin.open(&by_hand())?,
        by_hand().open_store(disk.after_process_death())?,
        by_hand().open_store(disk)?,
    ];
    for (value, db) in (1..).zip(&stores) {
        diverge(db, value)?;
    }
    assert_eq!(original.named("table"), twin.named("table"));
    for place in Site::KINDS.map(|kind| kind()) {
        let backups = place.backups()?;
        for db in &stores {
            assert!(restored(&backups, backups.add(db)?)? == pairs(db)?);
        }
    }
    Ok(())
}

#[test]
fn a_store_that_is_put_back_to_an_earlier_state_and_goes_another_way_is_not_mistaken() -> Result<()>
{
    for source in Site::KINDS.map(|kind| kind()) {
        source.open(&by_hand())?.close()?;
        let earlier = Vec::from_iter(source.names().into_iter().map(|it| (source.read(&it), it)));
        let backups = Backups::open_store(SimDisk::new())?;
        for value in [1, 2] {
            let db = source.open(&by_hand())?;
            diverge(&db, value)?;
            assert!(restored(&backups, backups.add(&db)?)? == pairs(&db)?);
            db.close()?;
            source.names().iter().for_each(|name| source.remove(name));
            earlier.iter().for_each(|(bytes, name)| source.write(name, bytes.clone()));
            // A file's time may be as coarse as a tick of the system's clock.
            std::thread::sleep(Duration::from_millis(20));
        }
    }
    Ok(())
}

#[test]
fn a_restored_store_and_its_original_use_the_same_names_and_share_a_place() -> Result<()> {
    for (source, place) in Site::pairings() {
        let (db, backups) = (source.open(&by_hand())?, place.backups()?);
        ingest(&db, &db, 1000..1100, b"shared")?;
        let (id, mut stores) = (backups.add(&db)?, vec![db]);
        let targets = [Site::folder(), Site::folder()];
        for target in &targets {
            target.restore(&backups, id)?;
            stores.push(target.open(&by_hand())?);
            backups.add(stores.last().unwrap())?;
            assert_eq!(backups.list()?.last().unwrap().copied_bytes, 0);
        }
        for (value, db) in (1..).zip(&stores) {
            diverge(db, value)?;
            assert!(restored(&backups, backups.add(db)?)? == pairs(db)?);
        }
        assert_eq!(targets[0].named("table"), targets[1].named("table"));
    }
    Ok(())
}

#[test]
#[cfg(unix)]
fn no_file_of_a_backup_is_linked_to_one_of_a_store() -> Result<()> {
    use std::os::unix::fs::MetadataExt;

    let parent = tempfile::tempdir().unwrap();
    let folders = ["db", "new/backups", "restored"].map(|name| parent.path().join(name));
    let (db, backups) = (by_hand().open(&folders[0])?, Backups::open(&folders[1])?);
    assert_eq!((backups.list()?, backups.keep_last(1)?.backups), (vec![], 0));
    assert!(!folders[1].exists());
    ingest(&db, &db, 0..10, b"value")?;
    backups.restore(backups.add(&db)?, &folders[2])?;
    for entry in folders.iter().flat_map(|folder| fs::read_dir(folder).unwrap()) {
        assert_eq!(entry.unwrap().metadata().unwrap().nlink(), 1);
    }
    Ok(())
}

#[test]
fn a_mistake_gets_a_clear_error_and_changes_nothing() -> Result<()> {
    let db = small_store("value")?;
    for kind in Site::KINDS {
        let [store, other, place, target] = [(); 4].map(|()| kind());
        let (opened_early, backups) = (store.backups()?, place.backups()?);
        store.open(&by_hand())?.close()?;
        other.write("notes.txt", "mine".into());
        assert_says(target.restore(&backups, 1), "has no backup 1; it has none at all");
        let id = backups.add(&db)?;
        let before = [&store, &other, &place, &target].map(Site::names);

        assert_says(store.backups(), "holds a store");
        assert_says(opened_early.add(&db), "holds a store");
        assert_says(other.backups(), "holds other files, such as \"notes.txt\"");
        assert_says(backups.keep_last(0), "at least one backup must be kept");
        assert_says(target.restore(&backups, id + 1), "has no backup 2; it has only backup 1");
        for taken in [&store, &other, &place] {
            assert_says(taken.restore(&backups, id), "is not empty; a restore needs a new");
        }
        assert_says(place.open(&by_hand()), "is not a RemixDB store");
        assert_eq!([&store, &other, &place, &target].map(Site::names), before);

        // A file that comes later is left alone.
        place.write("notes.txt", "mine".into());
        place.backups().and_then(|it| it.add(&db).and_then(|_| it.keep_last(1)))?;
        assert_eq!(place.read("notes.txt"), b"mine");
    }
    db.shut_down()?;
    assert_says(Backups::open_store(SimDisk::new())?.add(&db), "shut down");
    Ok(())
}
