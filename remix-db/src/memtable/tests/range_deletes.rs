//! Many range deletes: their pieces at every sequence, and the steps that they take.

use fastrand::Rng;

use super::scaled;
use crate::memtable::range_deletes::WORDS_READ;
use crate::memtable::{DeletedRange, Memtable, Sequence};

/// The maximal runs of keys with the same newest delete. Key `n` is the two bytes of `n`, and the
/// last of `newest` stands for all greater keys too.
fn runs<'a>(newest: &[Sequence], keys: &'a [[u8; 2]]) -> Vec<DeletedRange<'a>> {
    let mut end = 0;
    let all = newest.chunk_by(|a, b| a == b).map(|run| {
        end += run.len();
        let start = &keys[end - run.len()];
        DeletedRange { start, end: keys.get(end).map(|key| &key[..]), sequence: run[0] }
    });
    all.filter(|run| run.sequence != 0).collect()
}

#[test]
fn pieces_at_every_sequence_match_a_painted_array() {
    for seed in 0..if cfg!(miri) { 1 } else { 12 } {
        let mut rng = Rng::with_seed(seed);
        let key_count = [6, 40, 400][seed as usize % 3];
        let keys: Vec<_> = (0..key_count as u16).map(u16::to_be_bytes).collect();
        let (memtable, mut newest, mut states) = (Memtable::new(), vec![0; key_count], Vec::new());
        for sequence in (2..).step_by(2).take(scaled(600)) {
            let start = rng.usize(..key_count);
            let reach = if rng.u8(..40) == 0 { key_count } else { 4 };
            let end = key_count.min(start + rng.usize(1..=reach));
            memtable.delete_range(&keys[start], keys.get(end).map(|key| &key[..]), sequence);
            newest[start..end].fill(sequence);
            states.push((sequence, runs(&newest, &keys)));
        }
        assert!(memtable.deleted_ranges(1).is_none());
        for (sequence, expected) in states {
            let ranges = memtable.deleted_ranges(sequence + rng.u64(..2)).unwrap();
            let (all, case) = (expected.iter().copied(), format!("seed {seed}, at {sequence}"));
            assert_eq!(ranges.iter_from(&[]).collect::<Vec<_>>(), expected, "{case}");
            assert!(ranges.iter_before(None).eq(all.clone().rev()), "{case}");
            for _ in 0..4 {
                let key = &keys[rng.usize(..key_count)][..];
                let mut later = all.clone().filter(|piece| piece.end.is_none_or(|end| key < end));
                let earlier = all.clone().filter(|piece| piece.start < key);
                assert!(ranges.iter_from(key).eq(later.clone()), "{case}");
                assert!(ranges.iter_before(Some(key)).eq(earlier.rev()), "{case}");
                assert_eq!(ranges.covering(key), later.find(|piece| piece.start <= key), "{case}");
            }
        }
    }
}

#[test]
#[cfg_attr(miri, ignore = "too slow")]
fn deletes_and_look_ups_at_any_sequence_take_few_steps() {
    const LOG: u64 = 15;
    const COUNT: u64 = 1 << LOG;
    type Pattern = fn(u64) -> [u64; 2];
    let patterns: [(&str, Pattern); 7] = [
        ("ascending", |n| [2 * n, 2 * n + 1]),
        ("descending", |n| [2 * (COUNT - n), 2 * (COUNT - n) + 1]),
        ("retention", |n| [0, 2 * n]),
        ("narrowing", |n| [n, 2 * COUNT + 1 - n]),
        ("widening", |n| [COUNT - n, COUNT + n]),
        ("random", |n| [0, 3].map(|length| length + Rng::with_seed(n).u64(..2 * COUNT))),
        ("wiped", |n| if n % 4096 == 0 { [0, 2 * COUNT] } else { [2 * n, 2 * n + 1] }),
    ];
    let words_read = |work: &mut dyn FnMut()| {
        let before = WORDS_READ.get();
        work();
        WORDS_READ.get() - before
    };
    for (name, pattern) in patterns {
        let memtable = Memtable::new();
        let (mut slowest_delete, mut slowest_look_up) = (0, 0);
        for sequence in 1..=COUNT {
            let [start, end] = pattern(sequence).map(u64::to_be_bytes);
            let words = words_read(&mut || memtable.delete_range(&start, Some(&end), sequence));
            slowest_delete = slowest_delete.max(words);
        }
        let mut rng = Rng::with_seed(1);
        for at in 1..=COUNT {
            let key = rng.u64(..2 * COUNT).to_be_bytes();
            slowest_look_up = slowest_look_up.max(words_read(&mut || _ = memtable.get(&key, at)));
        }
        println!("{name}: at most {slowest_delete} words a delete, {slowest_look_up} a look-up");
        assert!((1..2 * LOG * LOG).contains(&slowest_delete), "{name}: {slowest_delete}");
        assert!((1..2 * LOG * LOG).contains(&slowest_look_up), "{name}: {slowest_look_up}");
    }
}
