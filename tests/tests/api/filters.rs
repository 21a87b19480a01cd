//! Compaction filters.

use remix_db::{Db, Error, Health, Keyspace, KeyspaceOptions, Options, Result};

use crate::support::{assert_fails, by_hand, contents, key, open};

fn with_filter(options: Options) -> Options {
    options.define_filter("no-drafts", |key, value| {
        assert!(key != b"bad", "it broke");
        !value.starts_with(b"draft")
    })
}

fn filtered(db: &Db) -> Result<Keyspace> {
    db.keyspace_with("default", KeyspaceOptions::new().compaction_filter("no-drafts"))
}

#[test]
fn a_dropped_pair_uncovers_no_older_value_and_leaves_counts_exact() -> Result<()> {
    for keys in [300, 3000] {
        let (db, _) = open(with_filter(by_hand()))?;
        filtered(&db)?;
        (0..keys).try_for_each(|it| db.put(key(it), "final")).and_then(|()| db.flush())?;
        (0..keys).step_by(3).try_for_each(|it| db.put(key(it), "draft"))?;
        let before = db.snapshot();
        assert_eq!(db.count(..)?, keys);
        db.flush()?;
        assert_eq!((db.get(key(0))?, db.count(..)?), (None, keys / 3 * 2));
        assert_eq!(contents(&db)?.len() as u64, keys / 3 * 2);
        assert_eq!(db.at(&before).count(..)?, keys);
    }
    Ok(())
}

#[test]
fn compact_asks_about_every_pair_and_a_transaction_learns_of_a_drop() -> Result<()> {
    let (db, _) = open(with_filter(by_hand()))?;
    db.put("large", "draft".repeat(2000)).and_then(|()| db.put("small", "draft"))?;
    db.put("young", "final").and_then(|()| db.compact(..))?;
    filtered(&db)?;
    let [dropped, kept] = ["small", "young"].map(|key| {
        let mut transaction = db.transaction();
        assert!(transaction.get(&db, key)?.is_some());
        transaction.put(&db, "written", "").map(|()| transaction)
    });
    db.compact(..)?;
    assert!(db.keys(..).map(Result::unwrap).eq(["young"]));
    assert_eq!(db.stats().keyspaces[0].value_files, 0);
    assert_fails!(dropped?.commit(), Error::Conflict);
    kept?.commit()
}

#[test]
fn a_filter_that_panics_or_is_absent_keeps_its_pairs() -> Result<()> {
    let (db, disk) = open(with_filter(by_hand()))?;
    filtered(&db)?;
    db.put("bad", "draft").and_then(|()| db.put("other", "draft"))?;
    assert_fails!(db.compact(..), Error::FunctionPanicked { function, .. } if function.contains("no-drafts"));
    assert!(matches!(db.health(), Health::Degraded { .. }));
    assert!(db.keys(..).map(Result::unwrap).eq(["bad"]));
    db.close()?;

    let db = by_hand().open_store(disk)?;
    db.put("other", "draft").and_then(|()| filtered(&db)).and_then(|_| db.flush())?;
    assert_fails!(db.compact(..), Error::Undefined { name, .. } if name == "no-drafts");
    db.keyspace_with("default", KeyspaceOptions::new().without_compaction_filter())?;
    db.compact(..)?;
    assert_eq!((db.count(..)?, db.options()?), (2, KeyspaceOptions::new()));
    assert_fails!(filtered(&db), Error::Undefined { .. });
    Ok(())
}

#[test]
fn beside_an_operator_it_judges_only_whole_values() -> Result<()> {
    let (db, _) = open(by_hand().define_filter("no-zeros", |_, value| value != [0; 8]))?;
    let options = KeyspaceOptions::new().merge_operator("sum");
    let sums = db.keyspace_with("sums", options.clone())?;
    ["late", "zero"].into_iter().try_for_each(|key| sums.put(key, 0_i64.to_le_bytes()))?;
    db.keyspace_with("sums", options.compaction_filter("no-zeros"))?;
    db.flush()?;
    sums.merge("late", 5_i64.to_le_bytes())?;
    db.wait_idle()?;
    assert!(sums.keys(..).map(Result::unwrap).eq(["late"]));
    sums.merge("late", (-5_i64).to_le_bytes()).and_then(|()| sums.compact(..))?;
    assert_eq!((sums.count(..)?, db.stats().keyspaces[1].entries), (0, 0));
    Ok(())
}

#[test]
fn beside_an_operator_its_deletes_wait_for_space_and_are_not_forgotten() -> Result<()> {
    let (db, disk) = open(by_hand().define_filter("no-zeros", |_, value| value != [0; 8]))?;
    let options = KeyspaceOptions::new().merge_operator("sum").compaction_filter("no-zeros");
    let sums = db.keyspace_with("sums", options)?;
    sums.put("zero", 0_i64.to_le_bytes()).and_then(|()| db.flush())?;
    disk.set_capacity(disk.used_bytes());
    assert_fails!(db.put("large", vec![0; 1 << 20]), Error::Io { .. });
    while db.step()? {}
    assert_eq!(sums.count(..)?, 1);

    disk.set_capacity(None);
    db.put("small", "")?;
    while db.step()? {}
    assert_eq!(sums.count(..)?, 0);
    Ok(())
}
