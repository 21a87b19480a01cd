//! One writer, and readers that must see exactly the state at their sequence.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use fastrand::Rng;

use super::scaled;
use crate::entry::EntryKind;
use crate::memtable::{Memtable, MemtableCursor, Sequence};
use crate::range::Direction;

const READERS: u64 = 3;

/// Writes that are fixed in advance, so that a reader can work out any state on its own.
/// A put's value is its sequence.
struct Script {
    /// By sequence, from 1: a key, and an end if the write is a range delete.
    writes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// For each key, the sequences that put it (`true`) or covered it (`false`).
    events: BTreeMap<Vec<u8>, Vec<(Sequence, bool)>>,
}

impl Script {
    fn new(seed: u64, len: usize) -> Self {
        let mut rng = Rng::with_seed(seed);
        let key = |number: usize| format!("shared/prefix/{number:08}").into_bytes();
        let mut events: BTreeMap<_, _> = (0..len).map(|number| (key(number), Vec::new())).collect();
        let mut writes = Vec::new();
        for sequence in 1..=len as Sequence {
            let first = rng.usize(..len);
            let end = (rng.u8(..50) == 0).then(|| key(first + rng.usize(1..20)));
            let touched = events.range_mut(key(first)..end.clone().unwrap_or(key(first + 1)));
            touched.for_each(|(_, events)| events.push((sequence, end.is_none())));
            writes.push((key(first), end));
        }
        Self { writes, events }
    }

    /// Checks gets and a walk, over a stretch of keys that starts at a recent write.
    fn check(&self, memtable: &Arc<Memtable>, at: Sequence, rng: &mut Rng, seed: u64) {
        let start = &self.writes[at.saturating_sub(rng.u64(1..4)) as usize].0;
        let mut cursor = MemtableCursor::new(memtable, at);
        let forward = rng.bool();
        let stretch: Vec<_> = if forward {
            cursor.seek(start);
            self.events.range(start.clone()..).take(scaled(200)).collect()
        } else {
            cursor.seek_beside(Some(&[start, &[0][..]].concat()), Direction::Backward);
            self.events.range(..=start.clone()).rev().take(scaled(200)).collect()
        };
        let mut is_after_covered = false;
        for (key, events) in stretch {
            let events = &events[..events.partition_point(|event| event.0 <= at)];
            let value = events.last().filter(|event| event.1).map(|put| put.0.to_le_bytes());
            let kind = value.as_ref().map_or(EntryKind::Tombstone, |bytes| EntryKind::Value(bytes));
            let expected = (!events.is_empty()).then_some(kind);
            assert_eq!(memtable.get(key, at), expected, "seed {seed}, at {at}");
            let is_covered = value.is_none();
            // A step from a key that a range delete covers may pass more such keys.
            let is_passed = is_after_covered
                && is_covered
                && cursor.entry().is_none_or(|(found, _)| found != &key[..]);
            if events.iter().any(|event| event.1) && !is_passed {
                assert_eq!(cursor.entry(), Some((&key[..], kind)), "seed {seed}, at {at}");
                is_after_covered = is_covered;
                if forward { cursor.next() } else { cursor.prev() }
            }
        }
    }
}

#[test]
fn readers_see_exactly_the_state_at_their_sequence() {
    for seed in 0..if cfg!(miri) { 1 } else { 6 } {
        let script = Script::new(seed, scaled(20_000));
        let memtable = Arc::new(Memtable::new());
        let (published, checks) = (AtomicU64::new(0), AtomicU64::new(0));
        thread::scope(|scope| {
            let (script, memtable, published, checks) = (&script, &memtable, &published, &checks);
            let spawn_reader = |reader| {
                scope.spawn(move || {
                    let mut rng = Rng::with_seed(seed * READERS + reader);
                    let mut at = 0;
                    while at < script.writes.len() as Sequence {
                        at = published.load(Ordering::Acquire);
                        script.check(memtable, at, &mut rng, seed);
                        checks.fetch_add(1, Ordering::Relaxed);
                    }
                })
            };
            let readers: Vec<_> = (0..READERS).map(spawn_reader).collect();
            for (sequence, (key, end)) in (1..).zip(&script.writes) {
                match end {
                    Some(end) => memtable.delete_range(key, Some(end), sequence),
                    None => {
                        memtable.insert(key, sequence, EntryKind::Value(&sequence.to_le_bytes()))
                    }
                }
                published.store(sequence, Ordering::Release);
                // Keeps the writer from finishing before the readers have had their turn.
                while checks.load(Ordering::Relaxed) < sequence / 50
                    && !readers.iter().any(|reader| reader.is_finished())
                {
                    thread::yield_now();
                }
            }
        });
    }
}
