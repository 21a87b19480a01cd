//! The calls and trait bounds that the API promises to keep, in the very form promised.

use std::fmt::Debug;
use std::hash::Hash;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::Deref;

use remix_db::{Batch, Db, Durability, Error, Options, Prefix, Result};
use remix_db::{KeyRange, Keyspace, SimDisk, Snapshot, View};

use crate::support::{by_hand, open};

#[test]
#[expect(unused_must_use, unused_variables, reason = "the listing shows calls, not their use")]
#[rustfmt::skip]
fn the_listing_compiles_and_runs() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let (key, value) = ("key", "value");

    let path = folder.path().join("first");
    let db = Db::open(path)?;
    let path = folder.path().join("second");
    let db = Options::new()
        .memtable_bytes(256 << 20).table_bytes(64 << 20).cache_bytes(1 << 30)
        .durability(Durability::Os).read_only(false)
        .open(path)?;
    let users = db.keyspace("users")?;

    users.put(key, value)?;  users.delete(key)?;
    users.delete_range("a".."m")?;
    users.get(key)?;
    for pair in users.range("a".."m").rev() { let (key, value) = pair?; }
    users.range(Prefix("user/"));  users.count(..)?;

    let mut cursor = users.cursor(..);
    cursor.seek(key)?;
    cursor.seek_for_prev(key)?;  cursor.first()?;  cursor.last()?;  cursor.next()?;  cursor.prev()?;
    cursor.skip(1000)?;  cursor.current();

    let mut batch = Batch::new();
    batch.put(&users, key, value);  batch.delete(&db, key);  batch.delete_range(&users, ..);
    db.write(batch)?;

    let snapshot = db.snapshot();
    users.at(&snapshot).get(key)?;

    let path = folder.path().join("checkpoint");
    db.sync()?;
    db.flush()?;
    db.wait_idle()?;  users.compact(..)?;  db.checkpoint(path)?;
    db.close()?;

    let copy = Db::open(folder.path().join("checkpoint"))?;
    assert_eq!(copy.keyspace_names(), ["default", "users"]);
    assert_eq!(copy.keyspace("users")?.view().count(..)?, 0);
    Ok(())
}

#[test]
fn results_have_the_promised_types_and_bounds() -> Result<()> {
    fn is_handle<T: Clone + Send + Sync + 'static>() {}
    fn is_sendable<T: Send + 'static>(it: T) -> T {
        it
    }
    fn is_bytes<B>(bytes: B) -> Vec<u8>
    where
        B: Deref<Target = [u8]> + AsRef<[u8]> + Clone + Debug + Ord + Hash + Send + Sync + 'static,
    {
        bytes.to_vec()
    }
    fn is_error<E: std::error::Error + Send + Sync + 'static>() {}
    is_handle::<(Db, Keyspace, View, Snapshot)>();
    is_error::<Error>();

    let db = Options::new().open_store(SimDisk::new())?;
    let mut batch = Batch::new();
    batch.put(&db, b"fig", String::from("ripe"));
    db.write_with(batch, Durability::Sync)?;
    let default: &Keyspace = &db;
    assert_eq!(default.get(vec![b'f', b'i', b'g'])?.map(is_bytes).unwrap(), b"ripe");
    assert_eq!(default.count(..)?, 1_u64);

    let (mut pairs, mut keys) = is_sendable((db.range(..), db.keys(..)));
    let mut cursor = is_sendable(db.cursor(..));
    drop(db);
    let elsewhere = std::thread::spawn(move || {
        let lent: Option<(&[u8], &[u8])> = cursor.next()?;
        assert_eq!(lent, Some((&b"fig"[..], &b"ripe"[..])));
        assert_eq!(is_bytes(pairs.next_back().unwrap()?.1), b"ripe");
        assert_eq!(is_bytes(keys.next().unwrap()?), b"fig");
        Ok(())
    });
    elsewhere.join().unwrap()
}

#[test]
fn every_range_argument_takes_every_form() -> Result<()> {
    fn check(range: impl KeyRange + Clone, expected: &[&str]) -> Result<()> {
        let (db, _) = open(by_hand())?;
        ["a", "b", "ba", "c"].iter().try_for_each(|key| db.put(key, ""))?;
        db.compact(range.clone())?;
        assert_eq!(db.keys(range.clone()).collect::<Result<Vec<_>>>()?, expected);
        assert_eq!(db.range(range.clone()).count(), expected.len());
        assert_eq!(db.count(range.clone())?, expected.len() as u64);
        assert_eq!(db.size_on_disk(range.clone())? > 0, !expected.is_empty());
        let first = expected.first().map(|key| key.as_bytes());
        assert_eq!(db.cursor(range.clone()).next()?.map(|(key, _)| key), first);
        db.delete_range(range)?;
        assert_eq!(db.count(..)?, 4 - expected.len() as u64);
        Ok(())
    }
    check(.., &["a", "b", "ba", "c"])?;
    check("b".., &["b", "ba", "c"])?;
    check(..b"b", &["a"])?;
    check(..=vec![b'b'], &["a", "b"])?;
    check(String::from("b")..String::from("c"), &["b", "ba"])?;
    check(&b"b"[..]..=&b"c"[..], &["b", "ba", "c"])?;
    check("c".."a", &[])?;
    check((Excluded("a"), Included(b"ba")), &["b", "ba"])?;
    check((Excluded([b'b']), Unbounded::<&str>), &["ba", "c"])?;
    check(Prefix("b"), &["b", "ba"])
}
