//! Every way to read a view, held against a map.

use std::fmt::Debug;
use std::time::SystemTime;

use fastrand::Rng;
use remix_db::{Bytes, Cursor, Result, View};

use super::input::{self, Range};
use super::oracle::{Map, Value};
use crate::support::Clock;

type Pair = (Bytes, Bytes);

fn pair((key, value): (&Vec<u8>, &Value)) -> Pair {
    (key[..].into(), value.bytes[..].into())
}

fn pairs_in(map: &Map, range: &Range) -> Vec<Pair> {
    map.iter().filter(|(key, _)| range.contains(key)).map(pair).collect()
}

pub(super) fn value_in(map: &Map, key: &[u8]) -> Option<Bytes> {
    map.get(key).map(|value| value.bytes[..].into())
}

pub(super) fn expiry_in(map: &Map, key: &[u8]) -> Option<SystemTime> {
    map.get(key)?.expiry.map(Clock::at)
}

pub(super) fn check_all(view: &View, map: &Map) -> Result<()> {
    let (mut found, mut cursor) = (view.range(..), view.cursor(..));
    for (key, value) in map {
        assert_eq!(found.next().transpose()?, Some(pair((key, value))));
        assert_eq!(cursor.next()?, Some((&**key, &*value.bytes)));
        assert_eq!(cursor.expiry(), value.expiry.map(Clock::at));
    }
    assert_eq!(found.next().transpose()?, None);
    assert_eq!(view.count(..)?, map.len() as u64);
    Ok(())
}

pub(super) fn check_one_read(rng: &mut Rng, view: &View, map: &Map) -> Result<()> {
    let range = Range::any(rng);
    match rng.u32(..7) {
        0 => {
            for key in (0..8).map(|_| input::key(rng)) {
                let expected = value_in(map, &key);
                assert_eq!(view.get(&key)?, expected, "get {}", key.escape_ascii());
                assert_eq!(view.get_with(&key, <[u8]>::len)?, expected.as_ref().map(|v| v.len()));
                assert_eq!(view.contains_key(&key)?, expected.is_some());
                assert_eq!(view.expiry(&key)?, expiry_in(map, &key));
            }
        }
        1 => {
            let keys: Vec<_> = (0..rng.usize(..80)).map(|_| input::key(rng)).collect();
            let expected: Vec<_> = keys.iter().map(|key| value_in(map, key)).collect();
            assert_eq!(view.multi_get(&keys)?, expected);
        }
        2 => {
            assert_eq!(view.first()?, map.first_key_value().map(pair));
            assert_eq!(view.last()?, map.last_key_value().map(pair));
            assert!(view.size_on_disk(&range)? <= view.size_on_disk(..)?);
        }
        3 => assert_eq!(view.count(&range)?, pairs_in(map, &range).len() as u64, "{range:?}"),
        4 => check_iterator(rng, view.range(&range), pairs_in(map, &range), &range)?,
        5 => {
            let keys = pairs_in(map, &range).into_iter().map(|(key, _)| key).collect();
            check_iterator(rng, view.keys(&range), keys, &range)?;
        }
        _ => CheckedCursor::new(view, map, range).wander(rng)?,
    }
    Ok(())
}

fn check_iterator<T: Debug + PartialEq>(
    rng: &mut Rng,
    mut found: impl DoubleEndedIterator<Item = Result<T>>,
    expected: Vec<T>,
    range: &Range,
) -> Result<()> {
    let mut expected = expected.into_iter();
    for _ in 0..rng.usize(..30) {
        let (choice, n) = (rng.u32(..8), input::distance(rng));
        let (found, expected) = match choice {
            0 => (found.nth(n), expected.nth(n)),
            1 => (found.nth_back(n), expected.nth_back(n)),
            2..5 => (found.next(), expected.next()),
            _ => (found.next_back(), expected.next_back()),
        };
        assert_eq!(found.transpose()?, expected, "move {choice} by {n} in {range:?}");
    }
    match rng.u32(..3) {
        0 => assert_eq!(found.collect::<Result<Vec<_>>>()?, Vec::from_iter(expected)),
        1 => assert_eq!(found.rev().collect::<Result<Vec<_>>>()?, Vec::from_iter(expected.rev())),
        _ => assert_eq!(found.last().transpose()?, expected.next_back()),
    }
    Ok(())
}

/// A cursor, beside a place in the list of what it should yield.
pub(super) struct CheckedCursor {
    cursor: Cursor,
    range: Range,
    pairs: Vec<Pair>,
    expiries: Vec<Option<SystemTime>>,
    /// It counts from 1, so 0 is off the near end. `None` until the first move.
    place: Option<usize>,
}

impl CheckedCursor {
    pub(super) fn new(view: &View, map: &Map, range: Range) -> Self {
        let pairs = pairs_in(map, &range);
        let expiries = pairs.iter().map(|(key, _)| expiry_in(map, key)).collect();
        Self { cursor: view.cursor(&range), pairs, expiries, range, place: None }
    }

    pub(super) fn wander(&mut self, rng: &mut Rng) -> Result<()> {
        let Self { cursor, range, pairs, expiries, place } = self;
        let far_end = pairs.len() + 1;
        let ahead = |from: Option<usize>, n| from.unwrap_or(0).saturating_add(n).min(far_end);
        for _ in 0..rng.usize(..40) {
            let (choice, key, n) = (rng.u32(..16), input::key(rng), input::distance(rng));
            let (found, to) = match choice {
                0 | 1 => (cursor.seek(&key), pairs.partition_point(|p| *p.0 < *key) + 1),
                2 | 3 => (cursor.seek_for_prev(&key), pairs.partition_point(|p| *p.0 <= *key)),
                4 => (cursor.first(), 1),
                5 => (cursor.last(), pairs.len()),
                6 | 7 if n > 0 || place.is_some() => (cursor.skip(n as u64), ahead(*place, n)),
                6..12 => (cursor.next(), ahead(*place, 1)),
                _ => (cursor.prev(), place.unwrap_or(far_end).saturating_sub(1)),
            };
            let expected = pairs.get(to.wrapping_sub(1)).map(|(key, value)| (&**key, &**value));
            let key = key.escape_ascii();
            assert_eq!(found?, expected, "move {choice} ({key}, {n}) from {place:?} in {range:?}");
            assert_eq!(cursor.current(), expected);
            assert_eq!(cursor.expiry(), expiries.get(to.wrapping_sub(1)).copied().flatten());
            *place = Some(to);
        }
        Ok(())
    }
}
