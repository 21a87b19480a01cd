//! Edge cases, and what a memtable costs in memory.

use fastrand::Rng;

use super::scaled;
use crate::entry::EntryKind;
use crate::memtable::{DeletedRange, Memtable, MemtableCursor, Sequence};
use crate::range::Direction;

/// The bytes that each of 50,000 keys costs beyond itself.
fn overhead_per_key(mut key: impl FnMut(u64) -> Vec<u8>) -> usize {
    let memtable = Memtable::new();
    let mut key_bytes = 0;
    for sequence in 1..=50_000 {
        let key = key(sequence);
        key_bytes += key.len();
        memtable.insert(&key, sequence, EntryKind::Tombstone);
    }
    (memtable.bytes() - key_bytes) / 50_000
}

#[test]
fn a_new_memtable_holds_nothing() {
    let memtable = Memtable::new();
    assert!(memtable.is_empty());
    assert_eq!(memtable.bytes(), 0);
    assert_eq!(memtable.get(b"", Sequence::MAX), None);
    assert!(memtable.deleted_ranges(Sequence::MAX).is_none());
    let mut cursor = MemtableCursor::new(&memtable, Sequence::MAX);
    cursor.seek_beside(None, Direction::Backward);
    cursor.prev();
    assert_eq!(cursor.entry(), None);
}

#[test]
fn a_few_keys_cost_little() {
    let memtable = Memtable::new();
    for key in 1..=5 {
        memtable.insert(&[key; 16], key.into(), EntryKind::Value(&[0; 100]));
    }
    assert!(!memtable.is_empty());
    assert!((5 * 116..2048).contains(&memtable.bytes()), "{memtable:?}");
}

#[test]
fn a_range_delete_alone_is_counted_and_outlives_the_memtable() {
    let memtable = Memtable::new();
    let (start, end) = (vec![1; 65_536], vec![2; 65_536]);
    memtable.delete_range(&start, Some(&end), 7);
    assert!(!memtable.is_empty());
    assert!(memtable.bytes() >= 2 * 65_536);
    assert_eq!((memtable.get(&[2], 6), memtable.get(&[2], 7)), (None, Some(EntryKind::Tombstone)));
    let ranges = memtable.deleted_ranges(7).unwrap();
    drop(memtable);
    let expected = DeletedRange { start: &start, end: Some(&end), sequence: 7 };
    assert_eq!(ranges.covering(&[2]), Some(expected));
}

#[test]
fn lent_bytes_stay_in_place_through_later_writes() {
    let memtable = Memtable::new();
    memtable.insert(b"key", 1, EntryKind::Value(b"first"));
    let Some(EntryKind::Value(before)) = memtable.get(b"key", 1) else {
        panic!("the key was written")
    };
    for sequence in 2..scaled(10_000) as Sequence {
        memtable.insert(&sequence.to_le_bytes(), 2 * sequence, EntryKind::Value(b"other"));
        memtable.insert(b"key", 2 * sequence + 1, EntryKind::Value(b"later"));
    }
    let Some(EntryKind::Value(after)) = memtable.get(b"key", 1) else {
        panic!("the key was written")
    };
    assert_eq!((before, before.as_ptr()), (&b"first"[..], after.as_ptr()));
}

#[test]
fn every_version_of_a_busy_key_can_be_read() {
    let memtable = Memtable::new();
    let sequences = 1..scaled(100_000) as Sequence;
    for sequence in sequences.clone() {
        memtable.insert(b"counter", sequence, EntryKind::Value(&sequence.to_le_bytes()));
    }
    for at in sequences {
        assert_eq!(memtable.get(b"counter", at), Some(EntryKind::Value(&at.to_le_bytes())));
    }
}

#[test]
#[cfg_attr(miri, ignore = "too slow")]
fn the_largest_key_and_value_come_back_whole() {
    let memtable = Memtable::new();
    let (key, value) = (vec![0xFF; 65_535], b"12345678".repeat(16 << 20));
    memtable.insert(b"a", 1, EntryKind::Value(b"before"));
    memtable.insert(&key, 2, EntryKind::Value(&value));
    memtable.insert(b"b", 3, EntryKind::Value(b"after"));
    assert!(memtable.get(&key, 3) == Some(EntryKind::Value(&value)));
    assert_eq!(memtable.get(b"a", 3), Some(EntryKind::Value(b"before")));
    assert_eq!(memtable.get(b"b", 3), Some(EntryKind::Value(b"after")));
    assert!((0..2048).contains(&(memtable.bytes() - key.len() - value.len())));
}

#[test]
#[cfg_attr(miri, ignore = "too slow")]
fn ascending_keys_leave_full_leaves() {
    // A full leaf costs 17 bytes a key, an entry's header 16, filters 7 and branches 5.
    // Leaves that were half full would add 17 at least.
    assert!(overhead_per_key(|count| count.to_be_bytes().into()) <= 45);
    let mut rng = Rng::with_seed(1);
    assert!(overhead_per_key(|count| (count | rng.u64(..4) << 60).to_be_bytes().into()) < 85);
}

#[test]
#[cfg_attr(miri, ignore = "too slow")]
fn a_descending_run_beside_a_full_leaf_does_not_take_a_leaf_for_each_key() {
    let key = |count: u64| if count <= 15 { count } else { u64::MAX - count }.to_be_bytes().into();
    assert!(overhead_per_key(key) < 110);
}

#[test]
#[cfg_attr(miri, ignore = "too slow")]
fn many_range_deletes_cost_little_each_and_drop_without_deep_recursion() {
    let (overlapping, disjoint) = (Memtable::new(), Memtable::new());
    let count: Sequence = 50_000;
    for sequence in 1..=count {
        let [start, end] = [2 * sequence, 2 * sequence + 1].map(u64::to_be_bytes);
        overlapping.delete_range(&[], Some(&end), sequence);
        disjoint.delete_range(&start, Some(&end), sequence);
    }
    for at in [1, 1_000, count] {
        assert_eq!(overlapping.deleted_ranges(at).unwrap().iter_from(&[]).count(), 1);
        assert_eq!(disjoint.deleted_ranges(at).unwrap().iter_from(&[]).count(), at as usize);
    }
    assert!(overlapping.bytes() < 128 * count as usize, "{overlapping:?}");
    assert!(disjoint.bytes() < 128 * count as usize, "{disjoint:?}");
}

#[test]
fn faulting_pages_in_beside_the_writer_changes_no_entry() {
    let (memtable, value) = (Memtable::new(), |number: u64| [number as u8; 1 << 16]);
    std::thread::scope(|scope| {
        for number in 1..=400_u64 {
            if number % 16 == 0 {
                scope.spawn(|| memtable.fault_in_ahead());
            }
            memtable.insert(&number.to_be_bytes(), number, EntryKind::Value(&value(number)));
        }
    });
    for number in 1..=400_u64 {
        assert!(memtable.get(&number.to_be_bytes(), 400) == Some(EntryKind::Value(&value(number))));
    }
}
