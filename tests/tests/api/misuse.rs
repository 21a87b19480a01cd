//! Senseless options and arguments, and handles that no longer or never belonged.

use remix_db::{Backups, Batch, Error, KeyspaceOptions, Options, Result, SimDisk, View};

use crate::support::{assert_fails, by_hand, open};

/// The outcome of every read method.
fn all_reads(view: &View) -> Vec<Result<()>> {
    let first = |item: Option<Result<()>>| item.unwrap_or(Ok(()));
    vec![
        view.get("").map(drop),
        view.contains_key("").map(drop),
        view.multi_get([""]).map(drop),
        view.first().map(drop),
        view.last().map(drop),
        view.count(..).map(drop),
        view.size_on_disk(..).map(drop),
        view.cursor(..).next().map(drop),
        view.cursor(..).seek("").map(drop),
        view.cursor(..).seek_for_prev("").map(drop),
        view.cursor(..).skip(100).map(drop),
        first(view.range(..).next().map(|item| item.map(drop))),
        first(view.keys(..).nth_back(100).map(|item| item.map(drop))),
    ]
}

#[test]
fn a_senseless_option_is_refused_by_name_before_the_disk_is_touched() {
    let no_tables = KeyspaceOptions::new().table_bytes(0);
    for (options, option) in [
        (Options::new().memtable_bytes(0), "memtable_bytes"),
        (Options::new().memtable_bytes(u64::MAX), "memtable_bytes"),
        (Options::new().table_bytes(1023), "table_bytes"),
        (Options::new().table_bytes(u64::MAX), "table_bytes"),
        (Options::new().cache_bytes(u64::MAX), "cache_bytes"),
        (Options::new().background_threads(usize::MAX), "background_threads"),
        (Options::new().new_keyspaces(no_tables), "table_bytes"),
    ] {
        let disk = SimDisk::new();
        let error = options.open_store(disk.clone()).unwrap_err();
        assert!(matches!(error, Error::InvalidOption { name, .. } if name == option), "{error:?}");
        assert!(error.to_string().contains(option), "{error}");
        assert_eq!(disk.steps(), 0);
    }
}

#[test]
fn the_extremes_of_every_option_work() -> Result<()> {
    let least = Options::new().memtable_bytes(1 << 10).table_bytes(1 << 10).cache_bytes(0);
    let most = Options::new().memtable_bytes(1 << 40).table_bytes(16 << 30).cache_bytes(1 << 44);
    for options in [least.background_threads(0), most.background_threads(256)] {
        let (db, _) = open(options.access(remix_db::Access::Pread))?;
        (0..100_u8).try_for_each(|key| db.put([key], [key; 100]))?;
        db.compact(..)?;
        assert_eq!(db.range(..).collect::<Result<Vec<_>>>()?.len(), 100);
    }
    Ok(())
}

#[test]
fn a_keyspace_with_a_bad_name_or_options_is_not_created() -> Result<()> {
    let (db, _) = open(by_hand())?;
    assert_fails!(db.keyspace(""), Error::InvalidArgument { .. });
    assert_fails!(db.keyspace(&"n".repeat(256)), Error::TooLarge { .. });
    assert_fails!(
        db.keyspace_with("fig", KeyspaceOptions::new().table_bytes(1)),
        Error::InvalidOption { name: "table_bytes", .. }
    );
    assert_fails!(db.drop_keyspace("default"), Error::InvalidArgument { .. });
    assert_eq!(db.keyspace_names(), ["default"]);
    Ok(())
}

#[test]
fn any_text_of_up_to_255_bytes_names_a_keyspace() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    let names = ["default", "../up", "\0", "größe", &"n".repeat(255)];
    names.iter().try_for_each(|name| db.keyspace(name)?.put("name", name))?;
    drop(db);
    let db = by_hand().open_store(disk)?;
    assert_eq!(db.keyspace_names(), names);
    for name in names {
        assert_eq!(db.keyspace(name)?.get("name")?.unwrap(), name);
    }
    Ok(())
}

#[test]
fn a_keyspace_or_snapshot_of_another_store_is_an_error() -> Result<()> {
    let ((ours, _), (theirs, _)) = (open(by_hand())?, open(by_hand())?);
    let (mut foreign, mut mixed) = (Batch::new(), Batch::new());
    foreign.put(&theirs, "key", "");
    mixed.put(&ours, "key", "");
    mixed.delete_range(&theirs, ..);
    let mut transaction = ours.transaction();
    let mut outcomes = vec![
        ours.write(foreign),
        ours.write(mixed),
        transaction.put(&theirs, "key", ""),
        ours.ingest().put(&theirs, "key", ""),
    ];
    outcomes.extend(all_reads(&ours.at(&theirs.snapshot())));
    outcomes.extend(all_reads(&transaction.view(&theirs)));
    outcomes.into_iter().for_each(|outcome| assert_fails!(outcome, Error::WrongStore));
    transaction.commit()?;
    assert_eq!((ours.count(..)?, theirs.count(..)?), (0, 0));
    Ok(())
}

#[test]
fn the_handle_of_a_dropped_keyspace_fails_even_when_its_name_is_used_again() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let old = db.keyspace("fig")?;
    old.put("key", "old")?;
    let (before, mut transaction, mut ingest) = (db.snapshot(), db.transaction(), db.ingest());
    let (mut batch, mut idle_batch) = (Batch::new(), Batch::new());
    batch.put(&db, "key", "");
    batch.put(&old, "key", "");
    idle_batch.delete_range(&old, "z".."a");
    transaction.put(&old, "key", "")?;
    ingest.put(&db, "key", "")?;
    ingest.put(&old, "key", "")?;
    db.drop_keyspace("fig")?;
    let new = db.keyspace("fig")?;

    let mut outcomes = vec![
        old.get("key").map(drop),
        old.put("key", ""),
        old.delete_range(..),
        old.delete_range("z".."a"),
        old.compare_and_swap("key", None, None).map(drop),
        old.compact(..),
        old.options().map(drop),
        db.write(batch),
        db.write(idle_batch),
        transaction.commit(),
        ingest.commit(),
    ];
    outcomes.extend(all_reads(&old.view()));
    outcomes.extend(all_reads(&old.at(&db.snapshot())));
    for outcome in outcomes {
        assert_fails!(outcome, Error::NoSuchKeyspace { name, .. } if name == "fig");
    }
    assert_eq!((db.count(..)?, new.count(..)?), (0, 0));
    assert_eq!(old.at(&before).get("key")?.unwrap(), "old");
    new.put("key", "new")?;
    assert_eq!(new.at(&before).count(..)?, 0);
    Ok(())
}

#[test]
fn a_url_in_place_of_a_folder_makes_no_folder_and_shows_no_password() -> Result<()> {
    let (db, _) = open(by_hand())?;
    for url in ["s3://me:secret@bucket/a", "s3:/bucket", "s3//bucket", "git+ssh://me:secret@host"] {
        let backup = Backups::open(url).and_then(|backups| backups.add(&db)).map(drop);
        for outcome in [by_hand().open(url).map(drop), db.checkpoint(url), backup] {
            let message = outcome.unwrap_err().to_string();
            assert!(message.contains("mistyped URL") && !message.contains("secret"), "{message}");
        }
        assert!(!std::path::Path::new(url).exists());
    }
    Ok(())
}
