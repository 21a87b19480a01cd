//! Damage gets neither into a backup nor out of one, and no backup rests on what is lost.

use remix_db::{Access, Db, Error, KeyspaceOptions, Result};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::support::{Site, ids, ingest, pairs, restored, small_store};
use crate::support::{assert_says, by_hand};

const KINDS: [&str; 4] = ["table", "index", "values", "log"];

fn store_in(site: &Site) -> Result<Db> {
    let options = by_hand().new_keyspaces(KeyspaceOptions::new().large_value_bytes(100));
    let db = site.open(&options.access(Access::Pread))?;
    ingest(&db, &db, 0..30, [7; 200])?;
    db.put("unflushed", "value").map(|()| db)
}

fn record_in(place: &Site, id: u64) -> String {
    let is_record =
        |name: &String| name.starts_with("backup") && name.ends_with(&format!("0{id}.remix"));
    place.names().into_iter().find(is_record).unwrap()
}

#[test]
fn damage_to_any_page_of_the_store_fails_the_backup() -> Result<()> {
    for (source, place) in Site::pairings() {
        let (db, backups) = (store_in(&source)?, place.backups()?);
        for name in KINDS[..3].iter().flat_map(|kind| source.named(kind)) {
            for offset in (9..source.read(&name).len()).step_by(4096) {
                source.flip(&name, offset);
                assert_says(backups.add(&db), &format!("{name} is damaged"));
                source.flip(&name, offset);
                backups.keep_last(1)?;
            }
        }
        assert_eq!(backups.list()?, []);
        assert!(restored(&backups, backups.add(&db)?)? == pairs(&db)?);
    }
    Ok(())
}

#[test]
fn a_file_that_the_store_has_lost_fails_the_backup() -> Result<()> {
    for source in Site::KINDS.map(|kind| kind()) {
        store_in(&source)?.close()?;
        let (name, place) = (&source.named("table")[0], Site::folder());
        source.remove(name);
        for is_reader in [true, false] {
            let db = source.open(&by_hand().read_only(is_reader))?;
            assert_says(place.backups()?.add(&db), name);
        }
    }
    Ok(())
}

#[test]
fn damage_to_any_file_of_a_backup_fails_the_restore_and_leaves_nothing() -> Result<()> {
    for (target, place) in Site::pairings() {
        let (source, backups) = (Site::folder(), place.backups()?);
        let id = backups.add(&store_in(&source)?)?;
        for name in
            KINDS.map(|kind| place.named(kind).remove(0)).iter().chain([&record_in(&place, id)])
        {
            for offset in [0, place.read(name).len() - 1] {
                place.flip(name, offset);
                assert_says(target.restore(&backups, id), &format!("{name} is damaged"));
                place.flip(name, offset);
                assert_eq!(target.named(""), [""; 0]);
            }
        }
        target.restore(&backups, id)?;
    }
    Ok(())
}

#[test]
fn a_file_that_is_torn_or_missing_is_sent_again_and_then_serves_the_older_backup_too() -> Result<()>
{
    for (source, place) in Site::pairings() {
        let (db, backups) = (store_in(&source)?, place.backups()?);
        let (mut older, expected) = (backups.add(&db)?, pairs(&db)?);
        for (kind, is_torn) in KINDS.into_iter().flat_map(|kind| [(kind, true), (kind, false)]) {
            let name = place.named(kind).remove(0);
            let bytes = place.read(&name);
            if is_torn {
                place.write(&name, bytes[1..].into())
            } else {
                place.remove(&name)
            }
            assert_says(restored(&backups, older), &name);
            let newer = backups.add(&db)?;
            assert_eq!(backups.list()?[1].copied_bytes, bytes.len() as u64);
            assert!(
                restored(&backups, newer)? == expected && restored(&backups, older)? == expected
            );
            backups.keep_last(1)?;
            older = newer;
        }
    }
    Ok(())
}

#[test]
fn a_damaged_record_is_reported_and_costs_no_other_backup() -> Result<()> {
    for place in Site::KINDS.map(|kind| kind()) {
        let (db, backups) = (small_store("value")?, place.backups()?);
        let (good, bad) = (backups.add(&db)?, backups.add(&db)?);
        let name = record_in(&place, bad);
        place.flip(&name, 20);
        assert_says(backups.list(), &format!("{name} is damaged"));
        assert_says(backups.keep_last(1), &format!("{name} is damaged"));
        assert!(restored(&backups, good)? == pairs(&db)?);
        let next = backups.add(&db)?;
        assert_eq!(backups.keep_last(1)?.backups, 2);
        assert_eq!(ids(&backups)?, [next]);
    }
    Ok(())
}

#[test]
fn a_record_of_a_later_format_is_refused_and_its_files_are_kept() -> Result<()> {
    for place in Site::KINDS.map(|kind| kind()) {
        let backups = place.backups()?;
        let id = backups.add(&small_store("value")?)?;
        let (name, before) = (record_in(&place, id), place.names());
        let mut record = place.read(&name);
        record.truncate(record.len() - 8);
        record[8] = 2;
        record.extend(xxh3_64_with_seed(&record, id).to_le_bytes());
        place.write(&name, record);
        assert!(matches!(restored(&backups, id), Err(Error::NewerFormat { .. })));
        assert!(matches!(backups.keep_last(1), Err(Error::NewerFormat { .. })));
        assert_eq!(place.names(), before);
    }
    Ok(())
}
