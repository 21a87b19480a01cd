//! Each way in which a write changes a memtable, against a reader that takes no lock.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::{explore, spawn};
use crate::entry::EntryKind;
use crate::memtable::{Memtable, MemtableCursor, Sequence};
use crate::sync::atomic::{AtomicU64, Ordering};

const NODE_KEYS: u16 = 15;
const LEAF_BYTES: usize = 256;
const BRANCH_BYTES: usize = 512;
const FIRST_FILTER_KEYS: u16 = 160;
const SECOND_FILTER_BYTES: usize = 1 << 10;

/// The value of a put is its sequence.
#[derive(Clone, Copy)]
enum Write {
    Put(u16),
    Delete(u16),
    DeleteRange(u16, u16),
}

impl Write {
    fn apply(self, memtable: &Memtable, sequence: Sequence) {
        let key = u16::to_be_bytes;
        match self {
            Self::Put(at) => {
                memtable.insert(&key(at), sequence, EntryKind::Value(&sequence.to_be_bytes()))
            }
            Self::Delete(at) => memtable.insert(&key(at), sequence, EntryKind::Tombstone),
            Self::DeleteRange(start, end) => {
                memtable.delete_range(&key(start), Some(&key(end)), sequence);
            }
        }
    }
}

/// Puts of 0, 10, 20 and so on, which leave each node full before they start the next.
fn ascending(keys: u16) -> Vec<Write> {
    (0..keys).map(|number| Write::Put(10 * number)).collect()
}

/// The live keys after `writes`, with their values.
fn outcome(writes: &[Write]) -> BTreeMap<u16, Sequence> {
    let mut live = BTreeMap::new();
    for (&write, sequence) in writes.iter().zip(1..) {
        match write {
            Write::Put(key) => live.extend([(key, sequence)]),
            Write::Delete(deleted) => live.retain(|&key, _| key != deleted),
            Write::DeleteRange(start, end) => live.retain(|key, _| !(start..end).contains(key)),
        }
    }
    live
}

/// `None` for a tombstone.
fn sequence_in(kind: EntryKind<'_>) -> Option<Sequence> {
    let EntryKind::Value(value) = kind else { return None };
    Some(Sequence::from_be_bytes(value.try_into().unwrap()))
}

fn get(memtable: &Memtable, key: u16, at: Sequence) -> Option<Sequence> {
    memtable.get(&key.to_be_bytes(), at).and_then(sequence_in)
}

fn scan(memtable: &Memtable, keys: &Range<u16>, at: Sequence) -> Vec<(u16, Sequence)> {
    let (mut cursor, mut live) = (MemtableCursor::new(memtable, at), Vec::new());
    cursor.seek(&keys.start.to_be_bytes());
    while let Some((key, kind)) = cursor.entry() {
        let key = u16::from_be_bytes(key.try_into().unwrap());
        if key >= keys.end {
            break;
        }
        live.extend(sequence_in(kind).map(|sequence| (key, sequence)));
        cursor.next();
    }
    live
}

/// After `earlier`, makes the `racing` writes while a reader gets `key` and scans `keys`. The
/// reader must see just the writes up to its sequence.
///
/// The racing writes must allocate `least_bytes`. That shows that they still cause the split or
/// the growth that the model is about.
fn race(earlier: Vec<Write>, racing: &[Write], least_bytes: usize, key: u16, keys: Range<u16>) {
    let (start, writes) = (earlier.len(), Arc::<[_]>::from([&earlier, racing].concat()));
    explore(move || {
        let memtable = Arc::new(Memtable::new());
        let mut numbered = writes.iter().zip(1..);
        for (write, sequence) in numbered.by_ref().take(start) {
            write.apply(&memtable, sequence);
        }
        let (visible, bytes) = (Arc::new(AtomicU64::new(start as u64)), memtable.bytes());

        let shared = (memtable.clone(), visible.clone(), writes.clone(), keys.clone());
        let reader = spawn(move || {
            let (memtable, visible, writes, keys) = shared;
            let at = visible.load(Ordering::Acquire);
            let live = outcome(&writes[..at as usize]);
            assert_eq!(get(&memtable, key, at), live.get(&key).copied());
            let expected: Vec<_> = live.into_iter().filter(|(key, _)| keys.contains(key)).collect();
            assert_eq!(scan(&memtable, &keys, at), expected);
        });
        for (write, sequence) in numbered {
            write.apply(&memtable, sequence);
            visible.store(sequence, Ordering::Release);
        }
        reader.join().unwrap();
        assert!(memtable.bytes() - bytes >= least_bytes, "the writes miss the model's subject");
    });
}

#[test]
fn first_entries_appear_whole() {
    race(Vec::new(), &[Write::Put(20), Write::Put(10)], LEAF_BYTES, 20, 0..30);
}

#[test]
fn inserts_into_a_leaf_hide_no_neighbour() {
    race(ascending(3), &[Write::Put(15), Write::Put(5)], 0, 15, 0..30);
}

#[test]
fn new_versions_leave_the_old_ones_readable() {
    race(ascending(2), &[Write::Put(10), Write::Delete(10), Write::Put(10)], 0, 10, 0..20);
}

#[test]
fn range_deletes_hide_keys_only_from_later_readers() {
    // The fifth starts a new page of deletes.
    let mut earlier = ascending(3);
    earlier.extend([100, 110, 120].map(|start| Write::DeleteRange(start, start + 5)));
    race(earlier, &[Write::DeleteRange(10, 15), Write::DeleteRange(0, 5)], 0, 10, 0..30);
}

#[test]
fn range_deletes_that_split_and_unlink_pieces_leave_the_old_list_readable() {
    let mut earlier = ascending(3);
    earlier.extend([Write::DeleteRange(0, 25), Write::Put(10)]);
    race(earlier, &[Write::DeleteRange(12, 15), Write::DeleteRange(0, 13)], 0, 10, 0..30);
}

#[test]
fn split_of_the_only_leaf_loses_no_key() {
    let racing = [Write::Put(65), Write::Put(70)];
    race(ascending(NODE_KEYS), &racing, 2 * LEAF_BYTES + BRANCH_BYTES, 70, 60..80);
}

#[test]
fn split_of_a_leaf_under_a_branch_loses_no_key() {
    race(ascending(NODE_KEYS + 1), &[Write::Put(65), Write::Put(70)], 2 * LEAF_BYTES, 70, 60..80);
}

#[test]
fn split_of_a_branch_loses_no_key() {
    let least_bytes = 2 * LEAF_BYTES + 3 * BRANCH_BYTES;
    race(ascending(NODE_KEYS * (NODE_KEYS + 1)), &[Write::Put(65)], least_bytes, 70, 60..80);
}

#[test]
fn growth_of_the_filter_hides_no_key() {
    let key = 10 * FIRST_FILTER_KEYS;
    race(ascending(FIRST_FILTER_KEYS), &[Write::Put(key)], SECOND_FILTER_BYTES, 0, key..key + 1);
}
