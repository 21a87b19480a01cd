//! Merge operators: what they make, what they cost, and what happens when they cannot run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use remix_db::{
    Access, Batch, Db, Error, Health, Keyspace, KeyspaceOptions, MAX_VALUE_BYTES, Options, Result,
};
use remix_store::Operation;

use crate::support::{assert_fails, by_hand, contents, count_steps, key, open, tiny};

fn merged_by(db: &Db, operator: &str) -> Result<Keyspace> {
    db.keyspace_with(operator, KeyspaceOptions::new().merge_operator(operator))
}

fn sum_of(keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<i64> {
    Ok(i64::from_le_bytes(keyspace.get(key)?.unwrap()[..].try_into().unwrap()))
}

fn with_commas(options: Options) -> Options {
    options.define_merge("commas", |_, older, newer| [older, newer].join(&b','))
}

#[test]
fn the_built_in_operators_need_no_set_up_wherever_the_operands_lie() -> Result<()> {
    let numbers = [i64::MAX, 5, -7].map(i64::to_le_bytes);
    let words: [&[u8]; 3] = [b"fig", b"pear", b"date"];
    let cases: [(_, _, &[u8]); 4] = [
        ("sum", numbers.each_ref().map(|it| &it[..]), &(i64::MAX - 2).to_le_bytes()),
        ("min-bytes", words, b"date"),
        ("max-bytes", words, b"pear"),
        ("append", words, b"figpeardate"),
    ];
    for (flushes, (operator, operands, expected)) in (0..8).flat_map(|it| cases.map(|c| (it, c))) {
        let (db, disk) = open(by_hand())?;
        let keyspace = merged_by(&db, operator)?;
        for (number, operand) in operands.iter().enumerate() {
            keyspace.merge("key", operand)?;
            (flushes >> number & 1 == 1).then(|| db.flush()).transpose()?;
        }
        let follower = by_hand().read_only(true).open_store(disk)?;
        for keyspace in [keyspace, follower.keyspace(operator)?] {
            assert_eq!(keyspace.get("key")?.unwrap(), expected);
            assert_eq!(keyspace.last()?.unwrap().1, expected);
            assert_eq!(keyspace.multi_get(["key"])?, [Some(expected.into())]);
            assert_eq!(keyspace.count(..)?, 1);
        }
    }
    Ok(())
}

#[test]
fn what_a_keyspace_cannot_take_is_refused_before_it_is_logged() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let (sums, later) = (merged_by(&db, "sum")?, SystemTime::now() + Duration::from_hours(1));
    let logged = db.stats().written.log;
    assert_fails!(sums.merge("key", "1"), Error::InvalidArgument { reason, .. } if reason.contains("8 bytes"));
    assert_fails!(db.merge("key", "1"), Error::InvalidArgument { .. });
    assert_fails!(sums.put_until("key", "", later), Error::InvalidArgument { .. });
    assert_fails!(db.transaction().merge(&sums, "key", "1"), Error::InvalidArgument { .. });
    assert_fails!(
        db.transaction().put_until(&sums, "key", "", later),
        Error::InvalidArgument { .. }
    );
    assert_fails!(db.ingest().put_until(&sums, "key", "", later), Error::InvalidArgument { .. });
    let [mut merging, mut expiring] = [Batch::new(), Batch::new()];
    merging.merge(&sums, "key", "1");
    expiring.put_until(&sums, "key", "", later);
    for mut batch in [merging, expiring] {
        batch.put(&db, "other", "");
        assert_fails!(db.write(batch), Error::InvalidArgument { .. });
    }
    assert_eq!(db.stats().written.log, logged);
    Ok(())
}

#[test]
fn an_operator_is_set_once_and_never_beside_expiry() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let (plain, hour) = (KeyspaceOptions::new, Duration::from_hours(1));
    let sums = merged_by(&db, "sum")?;
    db.keyspace_with("sum", plain().table_bytes(1 << 20))?;
    assert_eq!(sums.options()?, plain().table_bytes(1 << 20).merge_operator("sum"));
    assert_fails!(
        db.keyspace_with("sum", plain().merge_operator("append")),
        Error::InvalidOption { .. }
    );
    assert_fails!(db.keyspace_with("sum", plain().time_to_live(hour)), Error::InvalidOption { .. });
    assert_fails!(merged_by(&db, "smu"), Error::Undefined { name, .. } if name == "smu");
    assert!(db.existing_keyspace("smu").is_none());
    let renamed = by_hand().define_merge("sum", |_, _, newer| newer.into());
    assert_fails!(open(renamed), Error::InvalidOption { name: "define_merge", .. });

    let (dated, mut ingest) = (db.keyspace("append")?, db.ingest());
    dated.put_until("key", "", SystemTime::now() + hour)?;
    ingest.put_until(&dated, "late", "", SystemTime::now() + hour)?;
    assert_fails!(merged_by(&db, "append"), Error::InvalidOption { name: "merge_operator", .. });
    dated.delete("key").and_then(|()| dated.compact(..))?;
    merged_by(&db, "append")?;
    assert_fails!(ingest.commit(), Error::InvalidArgument { .. });
    Ok(())
}

#[test]
fn a_merge_reads_no_file() -> Result<()> {
    let (db, disk) = open(by_hand().access(Access::Pread).cache_bytes(0))?;
    let sums = merged_by(&db, "sum")?;
    let add_to_all = || (0..1000).try_for_each(|it| sums.merge(key(it), 2_i64.to_le_bytes()));
    add_to_all().and_then(|()| db.flush())?;
    assert_eq!(count_steps(&disk, Operation::Read, "", add_to_all)?, 0);
    assert!(count_steps(&disk, Operation::Read, "", || sum_of(&sums, key(7)).map(drop))? > 0);
    assert_eq!(sum_of(&sums, key(7))?, 4);
    Ok(())
}

#[test]
fn a_get_folds_once_however_many_merges_there_were() -> Result<()> {
    let folds = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&folds);
    let (db, _) = open(by_hand().define_merge("last", move |_, _, newer| {
        counter.fetch_add(1, Ordering::Relaxed);
        newer.into()
    }))?;
    let keyspace = merged_by(&db, "last")?;
    for merges in [1000, 10_000] {
        keyspace.put("key", "first").and_then(|()| db.flush())?;
        (0..=merges).try_for_each(|number| keyspace.merge("key", key(number)))?;
        folds.store(0, Ordering::Relaxed);
        assert_eq!(keyspace.get("key")?.unwrap(), key(merges));
        assert_eq!(folds.load(Ordering::Relaxed), 1);
    }
    Ok(())
}

#[test]
fn appends_to_one_key_take_memory_nearly_in_proportion() -> Result<()> {
    let [few, many] = [3000, 30_000].map(|appends| {
        let (db, _) = open(by_hand())?;
        let keyspace = merged_by(&db, "append")?;
        (0..appends).try_for_each(|number| keyspace.merge("key", key(number)))?;
        assert_eq!(keyspace.get("key")?.unwrap(), String::from_iter((0..appends).map(key)));
        assert_eq!(db.stats().flushes, 0);
        Ok::<_, Error>(db.stats().keyspaces[1].memtable_bytes)
    });
    assert!(many? < 15 * few?);
    Ok(())
}

#[test]
fn merges_from_many_threads_and_transactions_all_count_and_never_conflict() -> Result<()> {
    let (db, _) = open(tiny())?;
    let (sums, one) = (merged_by(&db, "sum")?, 1_i64.to_le_bytes());
    let add = |number: u64| {
        let mut transaction = db.transaction();
        transaction.merge(&sums, key(number % 50), one)?;
        sums.merge(key(number % 50), one).and_then(|()| transaction.commit())
    };
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..1000).try_for_each(add).unwrap());
        }
    });
    assert!(db.stats().flushes > 3);
    (0..50).try_for_each(|number| sum_of(&sums, key(number)).map(|sum| assert_eq!(sum, 160)))?;

    let mut reader = db.transaction();
    reader.merge(&sums, key(0), one)?;
    assert_eq!(reader.get(&sums, key(0))?.unwrap(), 161_i64.to_le_bytes());
    sums.merge(key(0), one)?;
    assert_fails!(reader.commit(), Error::Conflict);
    Ok(())
}

#[test]
fn a_store_that_is_opened_without_its_operator_loses_nothing() -> Result<()> {
    let (db, disk) = open(with_commas(by_hand()))?;
    let lists = merged_by(&db, "commas")?;
    lists.put("folded", "a").and_then(|()| lists.put("waiting", [b'a'; 5000]))?;
    db.flush()?;
    lists.merge("waiting", "b").and_then(|()| lists.merge("waiting", "c"))?;
    db.shut_down()?;

    let db = by_hand().open_store(disk.clone())?;
    let lists = merged_by(&db, "commas")?;
    for _ in 0..2 {
        assert_fails!(lists.get("waiting"), Error::Undefined { name, .. } if name == "commas");
        assert_fails!(contents(&lists), Error::Undefined { .. });
        assert_fails!(lists.merge("new", "a"), Error::Undefined { .. });
        assert_eq!(lists.get("folded")?.unwrap(), "a");
        assert!(lists.contains_key("waiting")? && lists.keys(..).count() == 2);
        db.put("other", "keyspace").and_then(|()| lists.compact(..))?;
    }
    assert!(matches!(db.health(), Health::Writing));
    db.shut_down()?;

    let db = with_commas(by_hand()).open_store(disk.clone())?;
    let (lists, expected) = (db.keyspace("commas")?, "a".repeat(5000) + ",b,c");
    assert_eq!(lists.get("waiting")?.unwrap(), expected);
    lists.compact(..).and_then(|()| db.shut_down())?;
    assert_eq!(by_hand().open_store(disk)?.keyspace("commas")?.get("waiting")?.unwrap(), expected);
    Ok(())
}

#[test]
fn an_operator_that_panics_is_reported_and_loses_nothing() -> Result<()> {
    let is_broken = Arc::new(AtomicBool::new(true));
    let seen = Arc::clone(&is_broken);
    let (db, _) = open(by_hand().define_merge("frail", move |key, older, newer| {
        assert!(!(key == b"bad" && seen.load(Ordering::Relaxed)), "it broke");
        [older, newer].concat()
    }))?;
    let frail = merged_by(&db, "frail")?;
    for letters in [["a", "b"], ["c", "d"]] {
        for (key, letter) in letters.into_iter().flat_map(|it| [("bad", it), ("good", it)]) {
            frail.merge(key, letter)?;
        }
        assert_fails!(frail.get("bad"), Error::FunctionPanicked { message, .. } if message == "it broke");
        db.flush()?;
        assert_fails!(db.wait_idle(), Error::FunctionPanicked { function, .. } if function.contains("frail"));
        assert!(matches!(db.health(), Health::Degraded { .. }));
    }
    assert_eq!(frail.get("good")?.unwrap(), "abcd");
    is_broken.store(false, Ordering::Relaxed);
    assert_eq!(frail.get("bad")?.unwrap(), "abcd");
    db.close()
}

#[test]
fn a_value_that_is_no_number_fails_only_the_reads_of_its_key() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let sums = merged_by(&db, "sum")?;
    sums.put("bad", "seven")?;
    ["bad", "good"].into_iter().try_for_each(|key| sums.merge(key, 1_i64.to_le_bytes()))?;
    db.flush().and_then(|()| db.wait_idle())?;
    assert_fails!(sums.get("bad"), Error::CannotMerge { key, .. } if key == "bad");
    assert_eq!(sums.range(..).nth(1).unwrap()?.0, "good");
    sums.put("bad", 7_i64.to_le_bytes())?;
    assert_eq!(sum_of(&sums, "bad")?, 7);
    Ok(())
}

#[test]
fn a_result_that_is_too_large_fails_no_flush_and_keeps_its_operands() -> Result<()> {
    let half = vec![7; MAX_VALUE_BYTES / 2 + 1];
    let folder = tempfile::tempdir().unwrap();
    let db =
        by_hand().define_merge("long", |_, older, newer| [older, newer].concat()).open(&folder)?;
    let keyspace = merged_by(&db, "long")?;
    (0..2).try_for_each(|_| keyspace.merge("key", &half))?;
    db.flush()?;
    assert_fails!(keyspace.get("key"), Error::TooLarge { what: "merged value", .. });
    db.shut_down()?;
    let lengths =
        |_: &[u8], older: &[u8], newer: &[u8]| key((older.len() + newer.len()) as u64).into();
    let db = by_hand().define_merge("long", lengths).open(&folder)?;
    assert_eq!(db.keyspace("long")?.get("key")?.unwrap(), key(2 * half.len() as u64));
    Ok(())
}

#[test]
fn a_merge_into_a_damaged_value_fails_only_the_reads_of_its_key() -> Result<()> {
    let (db, disk) = open(by_hand().access(Access::Pread))?;
    let lists = merged_by(&db, "append")?;
    lists.put("key", [7; 5000]).and_then(|()| db.flush())?;
    let name = disk.names().into_iter().find(|name| name.starts_with("values-")).unwrap();
    let mut bytes = disk.contents(&name).unwrap();
    bytes[100] ^= 1;
    disk.overwrite(&name, bytes);
    lists.merge("key", "more").and_then(|()| lists.compact(..))?;
    assert!(matches!(db.health(), Health::Degraded { cause: Error::Corruption { .. }, .. }));
    assert_fails!(lists.get("key"), Error::CannotMerge { .. });
    assert_eq!(by_hand().verify_store(disk.clone())?.problems.len(), 1);
    lists.put("key", "anew").and_then(|()| db.flush())?;
    assert!(by_hand().verify_store(disk)?.problems.is_empty());
    Ok(())
}

#[test]
fn small_merges_into_large_values_can_be_flushed_on_a_nearly_full_disk() -> Result<()> {
    let (db, disk) = open(by_hand())?;
    let lists = merged_by(&db, "append")?;
    (0..100).try_for_each(|it| lists.put(key(it), [7; 50_000])).and_then(|()| db.flush())?;
    disk.set_capacity(disk.used_bytes() + 2_500_000);
    (0..100).try_for_each(|it| lists.merge(key(it), "more")).and_then(|()| db.flush())?;
    db.put("other", "")?;
    assert_eq!(lists.get(key(7))?.unwrap().len(), 50_004);
    Ok(())
}
