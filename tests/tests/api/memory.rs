//! What a store keeps on the heap. With no background thread, all of it is this thread's.

use remix_db::Result;

use crate::heap::held_bytes;
use crate::support::{by_hand, key, open};

/// The figure takes in the simulated disk, and so all the files.
#[test]
fn two_hundred_idle_keyspaces_take_under_ten_megabytes() -> Result<()> {
    let before = held_bytes();
    let check = |state| {
        let held = held_bytes() - before;
        println!("{state}: {held} bytes");
        assert!((1..10_000_000).contains(&held), "{state}: {held} bytes");
    };
    let (db, _) = open(by_hand())?;
    let keyspaces = (0..200).map(|n| db.keyspace(&key(n))).collect::<Result<Vec<_>>>()?;
    check("empty");
    keyspaces.iter().try_for_each(|keyspace| keyspace.put("old", "value"))?;
    db.flush()?;
    keyspaces.iter().try_for_each(|keyspace| keyspace.get("old").map(drop))?;
    check("each with an open table");
    keyspaces.iter().try_for_each(|keyspace| keyspace.put("new", "value"))?;
    check("each with a memtable too");
    Ok(())
}

#[test]
fn writes_are_remembered_only_while_a_transaction_is_open() -> Result<()> {
    let (db, _) = open(by_hand())?;
    let write = || (0..100_000).try_for_each(|number| db.put(key(number % 10), "")).and(db.flush());
    write()?;
    let (before, transaction) = (held_bytes(), db.transaction());
    write()?;
    assert!(held_bytes() - before > 5_000_000);
    drop(transaction);
    write()?;
    assert!(held_bytes() - before < 500_000, "{} bytes", held_bytes() - before);
    Ok(())
}
