//! Operands, folded or stacked as they arrive, against the plain list of a key's writes.

use std::sync::Arc;

use fastrand::Rng;

use super::scaled;
use crate::entry::EntryKind;
use crate::functions::{Definitions, MergeOperator};
use crate::memtable::{Memtable, MemtableCursor};

const KEYS: u8 = 6;

/// What some writes make of a key, and whether that hides the older layers. `None` if there are none.
type Made = Option<(Option<Vec<u8>>, bool)>;

fn append() -> MergeOperator {
    Definitions::default().operator(&"append".into())
}

fn made_of<'a>(versions: impl Iterator<Item = EntryKind<'a>>) -> Made {
    versions.fold(None, |newer, kind| {
        let (newer, is_whole) = newer.unwrap_or_default();
        assert!(!is_whole, "only an operand has a base");
        let value = match kind {
            EntryKind::Value(older) | EntryKind::Operand(older) => {
                Some([older, &newer.unwrap_or_default()].concat())
            }
            _ => newer,
        };
        Some((value, !kind.is_operand()))
    })
}

#[test]
fn the_versions_at_each_sequence_make_what_the_writes_up_to_it_do() {
    let (append, mut rng, memtable) = (append(), Rng::with_seed(0), Arc::new(Memtable::new()));
    let (mut history, mut deepest) = (vec![vec![Made::None; KEYS.into()]], 0);
    for sequence in 1..scaled(2000) as u64 {
        let (key, mut state) = (rng.u8(..KEYS), history.last().unwrap().clone());
        let longest = if rng.u8(..8) == 0 { 1000 } else { 30 };
        let (bytes, made) = (vec![rng.u8(..); rng.usize(..longest)], &mut state[usize::from(key)]);
        // Nothing but operands reaches the last key.
        match if key == KEYS - 1 { u8::MAX } else { rng.u8(..40) } {
            0 => {
                memtable.delete_range(&[key / 2], Some(&[key + 1]), sequence);
                state[usize::from(key / 2)..=usize::from(key)].fill(Some((None, true)));
            }
            1 => {
                memtable.insert(&[key], sequence, EntryKind::Tombstone);
                *made = Some((None, true));
            }
            2..5 => {
                memtable.insert(&[key], sequence, EntryKind::Value(&bytes));
                *made = Some((Some(bytes), true));
            }
            _ => {
                memtable.merge(&[key], sequence, &bytes, (rng.u8(..8) > 0).then_some(&append));
                made.get_or_insert_default().0.get_or_insert_default().extend(bytes);
            }
        }
        history.push(state);
    }
    for (at, state) in (0..).zip(&history) {
        let mut cursor = MemtableCursor::new(&memtable, at);
        for (key, made) in (0..).zip(state) {
            assert!(made_of(memtable.versions(&[key], at)) == *made, "key {key} at {at}");
            deepest = deepest.max(memtable.versions(&[key], at).count());
            cursor.seek(&[key]);
            if made.as_ref().is_some_and(|(value, _)| value.is_some()) {
                assert!(made_of(cursor.versions()) == *made, "key {key} at {at}");
            }
        }
    }
    assert!(deepest > 2);
}

#[test]
fn small_operands_over_a_large_value_make_a_short_stack_and_are_copied_few_times() {
    let (append, memtable, merges) = (append(), Memtable::new(), scaled(20_000));
    memtable.insert(b"key", 1, EntryKind::Value(&[0; 100_000]));
    for sequence in 2..2 + merges as u64 {
        memtable.merge(b"key", sequence, &sequence.to_le_bytes(), Some(&append));
        assert!(memtable.versions(b"key", sequence).count() <= 12);
    }
    // To fold each into the value would take 180 kB a merge.
    assert!(memtable.bytes() < 200_000 + 400 * merges, "{}", memtable.bytes());
}
