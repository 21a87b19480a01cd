//! What each level of durability promises, whichever way it is asked for.

use std::io::ErrorKind;

use remix_db::Durability::{self, Buffered, Os, Sync};
use remix_db::{Batch, Db, Error, Result};
use remix_store::{Fault, Operation};

use crate::support::{assert_fails, by_hand, open};

/// Asserts that a write reaches `level`, and pays for no more.
fn check(default: Durability, level: Durability, write: impl Fn(&Db) -> Result<()>) -> Result<()> {
    let (db, disk) = open(by_hand().durability(default))?;
    write(&db)?;
    let survives = |disk| by_hand().open_store(disk)?.contains_key("key");
    assert!(db.contains_key("key")?);
    assert_eq!(survives(disk.after_process_death())?, level >= Os, "{level:?}");
    assert_eq!(survives(disk.after_power_cut())?, level == Sync, "{level:?}");
    db.sync()?;
    assert!(survives(disk.after_power_cut())?);
    Ok(())
}

fn batch(db: &Db) -> Batch {
    let mut batch = Batch::new();
    batch.put(db, "key", "");
    batch
}

#[test]
fn a_write_has_the_stores_level() -> Result<()> {
    assert_eq!(Durability::default(), Os);
    for level in [Buffered, Os, Sync] {
        check(level, level, |db| db.put("key", ""))?;
        check(level, level, |db| db.write(batch(db)))?;
        check(level, level, |db| db.compare_and_swap("key", None, Some(b"")).map(drop))?;
        check(level, level, |db| {
            let mut transaction = db.transaction();
            transaction.put(db, "key", "").and_then(|()| transaction.commit())
        })?;
    }
    Ok(())
}

#[test]
fn a_refused_swap_brings_the_value_that_it_reports_to_its_level() -> Result<()> {
    for level in [Buffered, Os, Sync] {
        check(level, level, |db| {
            db.with_durability(Buffered).put("key", "first")?;
            db.compare_and_swap("key", None, Some(b"second")).map(|it| assert!(it.is_err()))
        })?;
    }
    Ok(())
}

#[test]
fn a_write_can_ask_for_its_own_level() -> Result<()> {
    for (default, level) in [(Sync, Buffered), (Buffered, Os), (Sync, Os), (Os, Sync)] {
        check(default, level, |db| db.with_durability(level).put("key", ""))?;
        check(default, level, |db| db.write_with(batch(db), level))?;
        check(default, level, |db| {
            let mut transaction = db.transaction();
            transaction.put(db, "key", "").and_then(|()| transaction.commit_with(level))
        })?;
    }
    Ok(())
}

#[test]
fn a_later_write_takes_earlier_ones_to_its_level_even_if_it_is_empty() -> Result<()> {
    for level in [Os, Sync] {
        check(Buffered, level, |db| db.put("key", "").and(db.with_durability(level).delete("")))?;
        check(Buffered, level, |db| db.put("key", "").and(db.write_with(Batch::new(), level)))?;
        check(Buffered, level, |db| {
            db.put("key", "").and(db.with_durability(level).delete_range("z".."a"))
        })?;
    }
    Ok(())
}

#[test]
fn close_reports_a_failed_sync_and_frees_the_lock() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    db.put("key", "value")?;
    disk.set_hook(|step| match step.operation() {
        Operation::Sync => Fault::Fail(ErrorKind::Other),
        _ => Fault::Pass,
    });
    assert_fails!(db.close(), Error::Io { action: "sync", .. });
    disk.clear_hook();
    by_hand().open_store(disk)?.close()
}
