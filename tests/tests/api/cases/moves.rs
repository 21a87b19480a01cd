//! The moves of a case, and what they must yield.

use remix_db::{Bytes, Cursor, Iter, Keys, Keyspace, Result};

use super::notation::{self, Bounds};

pub(super) enum Reader {
    Cursor(Cursor),
    Range(Iter),
    Keys(Keys),
}

impl Reader {
    pub(super) fn new(kind: &str, keyspace: &Keyspace, range: &Bounds) -> Self {
        match kind {
            "cursor" => Self::Cursor(keyspace.cursor(range)),
            "range" => Self::Range(keyspace.range(range)),
            _ => Self::Keys(keyspace.keys(range)),
        }
    }

    pub(super) fn check(&mut self, verb: &str, argument: &str, expected: &str) -> Result<()> {
        let found = match self {
            Self::Cursor(cursor) => move_cursor(cursor, verb, argument)?,
            Self::Range(pairs) => take(pairs, verb, argument)?,
            Self::Keys(keys) => take(keys, verb, argument)?.map(|key| (key, Bytes::default())),
        };
        assert_pairs(found.as_slice(), expected);
        Ok(())
    }
}

fn move_cursor(cursor: &mut Cursor, verb: &str, argument: &str) -> Result<Option<(Bytes, Bytes)>> {
    let copy = |(key, value): (&[u8], &[u8])| (key.into(), value.into());
    let landed = match verb {
        "seek" => cursor.seek(notation::key(argument))?,
        "seek-for-prev" => cursor.seek_for_prev(notation::key(argument))?,
        "first" => cursor.first()?,
        "last" => cursor.last()?,
        "next" => cursor.next()?,
        "prev" => cursor.prev()?,
        "skip" => cursor.skip(argument.parse().unwrap())?,
        "current" => cursor.current(),
        _ => panic!("a cursor cannot {verb:?}"),
    };
    let landed = landed.map(copy);
    assert_eq!(cursor.current().map(copy), landed);
    Ok(landed)
}

fn take<T>(
    items: &mut impl DoubleEndedIterator<Item = Result<T>>,
    verb: &str,
    argument: &str,
) -> Result<Option<T>> {
    let item = match verb {
        "next" => items.next(),
        "next-back" => items.next_back(),
        "nth" => items.nth(argument.parse().unwrap()),
        "nth-back" => items.nth_back(argument.parse().unwrap()),
        _ => panic!("an iterator cannot {verb:?}"),
    };
    item.transpose()
}

fn assert_pairs(found: &[(Bytes, Bytes)], expected: &str) {
    assert_eq!(Vec::from_iter(found.iter().map(|(key, _)| key.clone())), notation::keys(expected));
    for ((key, value), (_, label)) in found.iter().zip(notation::labelled_keys(expected)) {
        let found = str::from_utf8(value).unwrap().trim();
        assert_eq!(found, label.unwrap_or(found), "the value of {key:?}");
    }
}

/// Checks that a range holds just these pairs, and turns round on each and past each end.
pub(super) fn walk(keyspace: &Keyspace, range: &Bounds, expected: &str) -> Result<()> {
    let pairs: Vec<_> = keyspace.range(range).collect::<Result<_>>()?;
    assert_pairs(&pairs, expected);
    assert_eq!(keyspace.count(range)?, pairs.len() as u64);
    let at = |place: usize| pairs.get(place).map(|(key, value)| (&**key, &**value));

    let mut cursor = keyspace.cursor(range);
    for place in 0..=pairs.len() {
        assert_eq!(cursor.next()?, at(place));
        assert_eq!(cursor.prev()?, at(place.wrapping_sub(1)));
        assert_eq!(cursor.next()?, at(place));
    }
    for place in (0..=pairs.len()).rev() {
        assert_eq!(cursor.prev()?, at(place.wrapping_sub(1)));
        assert_eq!(cursor.next()?, at(place));
        assert_eq!(cursor.prev()?, at(place.wrapping_sub(1)));
    }
    for (place, (key, _)) in pairs.iter().enumerate() {
        let just_after = [key, &[0][..]].concat();
        assert_eq!(cursor.seek(key)?, at(place));
        assert_eq!(cursor.prev()?, at(place.wrapping_sub(1)));
        assert_eq!(cursor.seek_for_prev(key)?, at(place));
        assert_eq!(cursor.next()?, at(place + 1));
        assert_eq!(cursor.seek(&just_after)?, at(place + 1));
        assert_eq!(cursor.prev()?, at(place));
    }
    for n in 0..=pairs.len() {
        assert_eq!(keyspace.range(range).nth(n).transpose()?.as_ref(), pairs.get(n));
        assert_eq!(
            keyspace.range(range).nth_back(n).transpose()?.as_ref(),
            pairs.iter().nth_back(n)
        );

        // The two ends meet at this place.
        let mut items = keyspace.range(range);
        let mut met: Vec<_> = items.by_ref().take(n).collect::<Result<_>>()?;
        met.extend(items.rev().collect::<Result<Vec<_>>>()?.into_iter().rev());
        assert_eq!(met, pairs);
    }
    Ok(())
}
