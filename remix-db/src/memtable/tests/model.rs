//! Random operations, compared with a `BTreeMap` and a plain list of range deletes.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Arc;

use fastrand::Rng;

use super::scaled;
use crate::entry::EntryKind;
use crate::memtable::{Changes, Memtable, MemtableCursor, Sequence};
use crate::range::{Direction, Span};

type Bytes = Vec<u8>;
type Pair<'a> = (&'a [u8], EntryKind<'a>);

fn kind_of(value: Option<&[u8]>) -> EntryKind<'_> {
    value.map_or(EntryKind::Tombstone, EntryKind::Value)
}

#[derive(Default)]
struct Model {
    versions: BTreeMap<Bytes, Vec<(Sequence, Option<Bytes>)>>,
    deletes: Vec<(Bytes, Option<Bytes>, Sequence)>,
}

impl Model {
    fn newest_delete(&self, key: &[u8], at: Sequence) -> Option<Sequence> {
        let covering = self.deletes.iter().rfind(|(start, end, sequence)| {
            *sequence <= at && **start <= *key && end.as_deref().is_none_or(|end| key < end)
        });
        covering.map(|delete| delete.2)
    }

    fn entry(&self, key: &[u8], at: Sequence) -> Option<Pair<'_>> {
        let (key, versions) = self.versions.get_key_value(key)?;
        let (sequence, value) = versions.iter().rfind(|version| version.0 <= at)?;
        let value = value.as_deref().filter(|_| self.newest_delete(key, at) < Some(*sequence));
        Some((key, kind_of(value)))
    }

    /// Whether a range delete hides a value of `key`. A cursor may pass such a key.
    fn is_covered(&self, key: &[u8], at: Sequence) -> bool {
        let version = self.versions[key].iter().rfind(|version| version.0 <= at);
        version.is_some_and(|version| self.newest_delete(key, at) > Some(version.0))
    }

    /// Checks where a step from `here` has led, given the key that follows `here` and each later one.
    fn check_step<'a>(
        &'a self,
        (here, at): (&[u8], Sequence),
        found: Option<Pair<'_>>,
        next: impl Fn(&[u8]) -> Option<Pair<'a>>,
    ) {
        let mut expected = next(here);
        while let Some((key, _)) = expected.filter(|_| expected != found)
            && self.is_covered(here, at)
            && self.is_covered(key, at)
        {
            expected = next(key);
        }
        assert_eq!(found, expected);
    }

    fn get(&self, key: &[u8], at: Sequence) -> Option<EntryKind<'_>> {
        match self.entry(key, at) {
            Some((_, kind)) => Some(kind),
            None => self.newest_delete(key, at).map(|_| EntryKind::Tombstone),
        }
    }

    fn first_from(&self, bound: Bound<&[u8]>, at: Sequence) -> Option<Pair<'_>> {
        self.versions.range::<[u8], _>((bound, Unbounded)).find_map(|(key, _)| self.entry(key, at))
    }

    fn last_to(&self, bound: Bound<&[u8]>, at: Sequence) -> Option<Pair<'_>> {
        let keys = self.versions.range::<[u8], _>((Unbounded, bound));
        keys.rev().find_map(|(key, _)| self.entry(key, at))
    }
}

/// Makes a key, given the number of the current operation.
type KeyShape = fn(&mut Rng, u64) -> Bytes;

struct Trial {
    seed: u64,
    rng: Rng,
    shape: KeyShape,
    memtable: Arc<Memtable>,
    model: Model,
    written: Vec<Bytes>,
    sequence: Sequence,
}

impl Trial {
    /// A key that was written, one beside such a key, or a fresh one.
    fn probe(&mut self) -> Bytes {
        let mut key = self.rng.choice(&self.written).cloned().unwrap_or_default();
        match self.rng.u8(..6) {
            0 => key = (self.shape)(&mut self.rng, self.sequence),
            1 => key.truncate(self.rng.usize(..=key.len())),
            2 => key.push(if self.rng.bool() { 0 } else { 0xFF }),
            _ => {}
        }
        key
    }

    fn insert(&mut self) {
        self.sequence += 1;
        let key = match self.rng.choice(&self.written) {
            Some(key) if self.rng.u8(..8) == 0 => key.clone(),
            _ => (self.shape)(&mut self.rng, self.sequence),
        };
        let value = (self.rng.u8(..8) != 0)
            .then(|| self.sequence.to_le_bytes().repeat(self.rng.usize(..4)));
        // An insert may be prepared or not, and a write that was prepared may never come.
        match self.sequence % 3 {
            0 => self.memtable.prepare_insert(&key),
            1 => self.memtable.prepare_insert(&key[key.len() / 2..]),
            _ => {}
        }
        self.memtable.insert(&key, self.sequence, kind_of(value.as_deref()));
        self.model.versions.entry(key.clone()).or_default().push((self.sequence, value));
        self.written.push(key);
    }

    fn delete_range(&mut self) {
        self.sequence += 1;
        let start = self.probe();
        let mut later = self.model.versions.range::<[u8], _>((Excluded(&*start), Unbounded));
        let reach = if self.rng.u8(..8) == 0 { 2000 } else { 30 };
        let end = later.nth(self.rng.usize(..reach)).map(|(key, _)| key.clone());
        self.memtable.delete_range(&start, end.as_deref(), self.sequence);
        self.model.deletes.push((start, end, self.sequence));
    }

    fn some_sequence(&mut self) -> Sequence {
        if self.rng.bool() { self.sequence } else { self.rng.u64(..=self.sequence) }
    }

    fn check_get(&mut self) {
        let (key, at, seed) = (self.probe(), self.some_sequence(), self.seed);
        assert_eq!(self.memtable.get(&key, at), self.model.get(&key, at), "seed {seed}");
    }

    fn check_ranges(&mut self) {
        let (key, at, seed) = (self.probe(), self.some_sequence(), self.seed);
        let ranges = self.memtable.deleted_ranges(at);
        let any = self.model.deletes.iter().any(|delete| delete.2 <= at);
        assert_eq!(ranges.is_some(), any, "seed {seed}");
        let Some(ranges) = ranges else { return };

        let all: Vec<_> = ranges.iter_from(&[]).collect();
        assert!(all.iter().all(|it| it.end.is_none_or(|end| it.start < end)), "seed {seed}");
        assert!(all.is_sorted_by(|a, b| a.end.is_some_and(|end| end <= b.start)), "seed {seed}");
        let later = all.iter().copied().filter(|piece| piece.end.is_none_or(|end| end > &*key));
        assert!(ranges.iter_from(&key).eq(later), "seed {seed}");

        let bounds = self.model.deletes.iter().flat_map(|it| [Some(&it.0), it.1.as_ref()]);
        for key in bounds.flatten().chain([&key]).map(Vec::as_slice) {
            let piece = all.iter().find(|it| it.start <= key && it.end.is_none_or(|end| key < end));
            assert_eq!(ranges.covering(key).as_ref(), piece, "seed {seed}");
            assert_eq!(
                piece.map(|it| it.sequence),
                self.model.newest_delete(key, at),
                "seed {seed}"
            );
        }
    }

    fn check_move(&mut self, cursor: &mut MemtableCursor, at: Sequence) {
        let key = self.probe();
        let here = cursor.entry().map(|(key, _)| key.to_vec());
        let expected = match self.rng.u8(..24) {
            0 => {
                cursor.seek_beside(None, Direction::Backward);
                self.model.last_to(Unbounded, at)
            }
            1..3 => {
                cursor.seek(&key);
                self.model.first_from(Included(&key), at)
            }
            3..5 => {
                cursor.seek_beside(Some(&[&key[..], &[0]].concat()), Direction::Backward);
                self.model.last_to(Included(&key), at)
            }
            5..15 => {
                cursor.next();
                let Some(here) = here else { return assert_eq!(cursor.entry(), None) };
                let next = |key: &[u8]| self.model.first_from(Excluded(key), at);
                return self.model.check_step((&here, at), cursor.entry(), next);
            }
            _ => {
                cursor.prev();
                let Some(here) = here else { return assert_eq!(cursor.entry(), None) };
                let next = |key: &[u8]| self.model.last_to(Excluded(key), at);
                return self.model.check_step((&here, at), cursor.entry(), next);
            }
        };
        assert_eq!(cursor.entry(), expected, "seed {}", self.seed);
    }

    fn check_changes(&mut self) {
        let mut window = [self.some_sequence(), self.some_sequence()];
        window.sort_unstable();
        window[0] = window[0].max(window[1].saturating_sub(self.rng.u64(..300)));
        let span = Span::new(
            &self.probe(),
            Some(&self.probe()).filter(|_| self.rng.bool()).map(|it| &**it),
        );
        let written = self.model.versions.iter().filter(|(key, _)| span.has(key));
        let expected = Vec::from_iter(written.filter_map(|(key, versions)| {
            let last = versions.iter().rfind(|it| window[0] < it.0 && it.0 <= window[1])?;
            Some((&**key, kind_of(last.1.as_deref())))
        }));
        for direction in [Direction::Forward, Direction::Backward] {
            let found = Changes::new(&self.memtable, window, &span, direction);
            assert!(found.eq(direction.walk(&expected).copied()), "seed {}", self.seed);
        }
    }

    fn check_everything(&self, at: Sequence) {
        let seed = self.seed;
        let keys = self.model.versions.keys();
        let expected: Vec<_> = keys.filter_map(|key| self.model.entry(key, at)).collect();
        let is_shown = |pair: &Pair<'_>| !self.model.is_covered(pair.0, at);
        let expected = Vec::from_iter(expected.into_iter().filter(is_shown));
        let pass_covered = |cursor: &mut MemtableCursor, step: fn(&mut MemtableCursor)| {
            while cursor.entry().is_some_and(|pair| !is_shown(&pair) && !pair.1.is_live()) {
                step(cursor);
            }
        };
        let mut forward = MemtableCursor::new(&self.memtable, at);
        let mut backward = MemtableCursor::new(&self.memtable, at);
        forward.seek(&[]);
        backward.seek_beside(None, Direction::Backward);
        for (&up, &down) in expected.iter().zip(expected.iter().rev()) {
            pass_covered(&mut forward, |it| it.next());
            pass_covered(&mut backward, |it| it.prev());
            assert_eq!((forward.entry(), backward.entry()), (Some(up), Some(down)), "seed {seed}");
            assert_eq!(self.memtable.get(up.0, at), self.model.get(up.0, at), "seed {seed}");
            forward.next();
            backward.prev();
        }
        pass_covered(&mut forward, |it| it.next());
        pass_covered(&mut backward, |it| it.prev());
        assert_eq!((forward.entry(), backward.entry()), (None, None), "seed {seed}");
    }
}

fn compare_with_model(operations: usize, shape: KeyShape) {
    for seed in 0..if cfg!(miri) { 1 } else { 4 } {
        let mut trial = Trial {
            seed,
            rng: Rng::with_seed(seed),
            shape,
            memtable: Arc::default(),
            model: Model::default(),
            written: Vec::new(),
            sequence: 0,
        };
        // The cursor lives on while the nodes that it stands in are split.
        let (memtable, mut at) = (Arc::clone(&trial.memtable), 0);
        let mut cursor = MemtableCursor::new(&memtable, at);
        for _ in 0..scaled(operations) {
            match trial.rng.u16(..1000) {
                0..5 if seed % 2 == 0 => trial.delete_range(),
                5..8 => trial.check_ranges(),
                8..12 => {
                    at = trial.some_sequence();
                    cursor = MemtableCursor::new(&memtable, at);
                }
                12..14 => trial.check_changes(),
                14..150 => trial.check_get(),
                150..450 => trial.check_move(&mut cursor, at),
                _ => trial.insert(),
            }
        }
        trial.check_everything(trial.sequence);
        trial.check_everything(trial.sequence / 2);
    }
}

#[test]
fn random_hex_keys_match_the_model() {
    compare_with_model(20_000, |rng, _| format!("{:016x}", rng.u64(..)).into());
}

#[test]
fn keys_of_extreme_bytes_that_prefix_each_other_match_the_model() {
    compare_with_model(20_000, |rng, _| {
        (0..rng.usize(..24)).map(|_| [0, 0, 0, 0, 0xFF, 0xFF, 1][rng.usize(..7)]).collect()
    });
}

#[test]
fn a_few_busy_keys_match_the_model() {
    compare_with_model(5_000, |rng, _| vec![0; rng.usize(..12)]);
}

#[test]
fn file_paths_match_the_model() {
    compare_with_model(20_000, |rng, _| {
        let parts = ["/a", "/library-with-a-long-name", "/library-with-a-long-name-2", "/src"];
        let folder: String = (0..rng.usize(..6)).map(|_| parts[rng.usize(..4)]).collect();
        format!("/usr/share/projects{folder}/{}", rng.u8(..40)).into()
    });
}

#[test]
fn ascending_keys_match_the_model() {
    compare_with_model(10_000, |_, count| format!("{count:020}").into());
    compare_with_model(10_000, |_, count| count.to_be_bytes().into());
}

#[test]
fn descending_keys_match_the_model() {
    compare_with_model(10_000, |_, count| format!("{:030}", u64::MAX - count).into());
}

#[test]
fn interleaved_ascending_runs_match_the_model() {
    compare_with_model(20_000, |rng, count| format!("sensor-{}/{count:016}", rng.u8(..5)).into());
}

#[test]
#[cfg_attr(miri, ignore = "too slow")]
fn very_long_keys_match_the_model() {
    compare_with_model(1_500, |rng, _| {
        let mut key = vec![b'k'; 65_533 - rng.usize(..3) * rng.usize(..12)];
        key.extend(rng.u16(..).to_be_bytes());
        key
    });
}
