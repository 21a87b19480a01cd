//! What a store keeps on the heap, by an allocator that counts for each thread.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use remix_db::Result;

use crate::support::{by_hand, key, open};

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

thread_local! {
    static HELD_BYTES: Cell<isize> = const { Cell::new(0) };
}

fn count(bytes: isize) {
    HELD_BYTES.set(HELD_BYTES.get() + bytes);
}

// SAFETY: every call goes to `System` as it came. The counter neither allocates nor has a drop.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: as in `alloc`.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        // SAFETY: as in `alloc`; the block came from `System`.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: as in `realloc`.
        unsafe { System.dealloc(block, layout) }
    }
}

/// The figure takes in the simulated disk, and so all the files.
#[test]
fn two_hundred_idle_keyspaces_take_under_ten_megabytes() -> Result<()> {
    let before = HELD_BYTES.get();
    let check = |state| {
        let held = HELD_BYTES.get() - before;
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
    let (before, transaction) = (HELD_BYTES.get(), db.transaction());
    write()?;
    assert!(HELD_BYTES.get() - before > 5_000_000);
    drop(transaction);
    write()?;
    assert!(HELD_BYTES.get() - before < 500_000, "{} bytes", HELD_BYTES.get() - before);
    Ok(())
}
