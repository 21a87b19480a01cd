//! The calls that an input makes on a view. They may fail or be wrong, since the index is forged.

use std::ops::Bound;

use remix_index::{KeyOrder, Scratch, SnapshotCursor, Visit};

use super::{Cursor, View};
use crate::input::Fields;

const MAX_CALLS: usize = 40;

pub(super) fn run<O: KeyOrder>(view: &View<'_, O>, keys: &[Vec<u8>], mut script: Fields<'_>) {
    let (mut cursor, mut scratch) = (Cursor::with_lanes(Visit::Live), Scratch::default());
    let mut has_scanned = false;
    for _ in 0..MAX_CALLS {
        if script.0.is_empty() {
            break;
        }
        let script = &mut script;
        match script.byte() % 18 {
            0 => drop(cursor.seek(view, &key(script, keys))),
            1 => drop(cursor.seek_for_prev(view, &key(script, keys))),
            2 => drop(view.get(&key(script, keys), &mut scratch)),
            3 => drop(view.get_key(&key(script, keys), &mut scratch)),
            4 => {
                let key = key(script, keys);
                view.prefetch(&key, &mut scratch);
                let mut begun = view.begin_seek(&key);
                while view.go_on(&mut begun) {}
                let _ = view.end_get(begun, &mut scratch);
                cursor.prepare_end(view, &mut begun, key.len().is_multiple_of(2));
                let _ = cursor.end_seek(view, begun);
            }
            5 => {
                let [start, end] = [(); 2].map(|()| bound(script, keys));
                let count =
                    view.count(start.as_ref().map(|k| &k[..]), end.as_ref().map(|k| &k[..]));
                assert!(count.unwrap_or(0) <= view.live_keys());
            }
            6 => drop(cursor.first(view)),
            7 => drop(cursor.last(view)),
            8 => drop(cursor.skip(view, distance(script))),
            9 => drop(cursor.seek_rank(view, distance(script))),
            10 => assert!(cursor.rank(view).unwrap_or(0) <= view.live_keys()),
            11 => {
                cursor =
                    Cursor::with_lanes(script.choice(&[Visit::Live, Visit::Newest, Visit::Every]))
            }
            12 => cursor.set_read_ahead(distance(script) as u32),
            13 => drop(cursor.key(view)),
            16 => drop(view.get_at(&key(script, keys), distance(script), &mut scratch)),
            17 => scan_snapshot(view, &key(script, keys), script),
            call => {
                // One scan may run to the end. More would only slow the fuzzer.
                let steps = script.byte();
                let is_whole = steps == u8::MAX && !std::mem::replace(&mut has_scanned, true);
                scan(view, &mut cursor, call == 14, (!is_whole).then_some(steps % 16 + 1));
            }
        }
        let _ = cursor.entry(view);
    }
}

fn scan<O: KeyOrder>(view: &View<'_, O>, cursor: &mut Cursor, is_forward: bool, steps: Option<u8>) {
    let slots = view.segment_count() * view.segment_slots() as u64;
    for step in 0..steps.map_or(u64::MAX, u64::from) {
        if if is_forward { cursor.next(view) } else { cursor.prev(view) } != Ok(true) {
            break;
        }
        assert!(step < slots, "the scan goes round in circles");
        let _ = cursor.entry(view);
    }
}

fn scan_snapshot<O: KeyOrder>(view: &View<'_, O>, key: &[u8], script: &mut Fields<'_>) {
    let visit = script.choice(&[Visit::Live, Visit::Newest, Visit::Every]);
    let (mut cursor, ways) = (SnapshotCursor::new(visit, distance(script)), script.byte());
    for step in 0..u8::BITS {
        let _ = match (step, ways >> step & 1) {
            (0, 0) => cursor.seek(view, key),
            (0, _) => cursor.seek_for_prev(view, key),
            (_, 0) => cursor.next(view),
            _ => cursor.prev(view),
        };
        let _ = cursor.entry(view);
    }
}

/// A stored key, with bytes cut from its end and others added.
fn key(script: &mut Fields<'_>, keys: &[Vec<u8>]) -> Vec<u8> {
    let stored = keys.get(script.number(2) as usize % (keys.len() + 1)).map_or(&[][..], |key| key);
    let change = usize::from(script.byte());
    let cut = [0, 1, 2, 3, 5, 9, 36, 60][change % 8];
    [&stored[..stored.len().saturating_sub(cut)], script.bytes(change / 16)].concat()
}

fn bound(script: &mut Fields<'_>, keys: &[Vec<u8>]) -> Bound<Vec<u8>> {
    let kind = script.choice(&[Bound::Included(()), Bound::Excluded(()), Bound::Unbounded]);
    kind.map(|()| key(script, keys))
}

/// Mostly small, but it can be the greatest number of any width.
fn distance(script: &mut Fields<'_>) -> u64 {
    script.number(2) as i16 as u64
}

/// Makes every call.
pub(super) fn seed() -> Vec<u8> {
    let calls: [&[u8]; 19] = [
        &[16, 2, 0, 0, 15, 0],
        &[17, 1, 0, 0, 0, 25, 0, 0xC0],
        &[0, 3, 0, 0],
        &[14, 3],
        &[10],
        &[1, 41, 0, 16, b'x'],
        &[15, 3],
        &[2, 5, 0, 0],
        &[3, 1, 0, 1],
        &[4, 2, 0, 0],
        &[5, 0, 1, 0, 0, 1, 0xE8, 3, 0],
        &[9, 2, 0],
        &[8, 200, 0],
        &[0, 0x40, 1, 0],
        &[11, 2],
        &[12, 70, 0],
        &[6, 13],
        &[7],
        &[14, 0],
    ];
    calls.concat()
}
