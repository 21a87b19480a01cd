//! What `multi_get`, `count` and `skip` save over the plain way to the same answer.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use remix_db::{Bytes, Cursor, Db};

use super::options::Options;
use crate::markdown::{figure, table};
use crate::sample::Sample;
use crate::store::timed;
use crate::work::Model;

const MULTI_GET_KEYS: usize = 32;

/// Returns whether its result was right, and the time that the store took to give it.
type Way = fn(&Db, &Model, &mut Rng) -> remix_db::Result<(bool, Duration)>;

/// Each with its shortcut, its plain way, and how often that is repeated for each million pairs.
/// The arguments vary, so that the index is searched afresh each time.
const CASES: [(&str, Way, Way, usize); 3] = [
    (
        "get 32 keys",
        |db, model, random| get_some(model, random, |keys| db.multi_get(keys)),
        |db, model, random| {
            get_some(model, random, |keys| keys.iter().map(|key| db.get(key)).collect())
        },
        SHORTCUT_REPEATS,
    ),
    (
        "count nearly all keys",
        |db, model, random| count_nearly_all(model, random, |range| db.count(range)),
        |db, model, random| {
            count_nearly_all(model, random, |range| {
                let (mut cursor, mut seen) = (db.cursor(range), 0);
                while cursor.next()?.is_some() {
                    seen += 1;
                }
                Ok(seen)
            })
        },
        1,
    ),
    (
        "skip to the middle",
        |db, model, random| {
            go_to_middle(db, model, random, |cursor, steps| cursor.skip(steps).map(drop))
        },
        |db, model, random| {
            go_to_middle(db, model, random, |cursor, steps| {
                (0..steps).try_for_each(|_| cursor.next().map(drop))
            })
        },
        1,
    ),
];

const SHORTCUT_REPEATS: usize = 2000;

fn get_some(
    model: &Model,
    random: &mut Rng,
    get: impl FnOnce(&[Vec<u8>]) -> remix_db::Result<Vec<Option<Bytes>>>,
) -> remix_db::Result<(bool, Duration)> {
    let slots = [(); MULTI_GET_KEYS].map(|()| 2 * random.usize(..model.keys.count()));
    let keys = slots.map(|slot| model.keys.get(slot));
    let (values, spent) = timed(|| get(&keys))?;
    let right = values.iter().zip(slots).filter(|(value, slot)| model.has(*slot, value.as_deref()));
    Ok((right.count() == MULTI_GET_KEYS, spent))
}

fn count_nearly_all(
    model: &Model,
    random: &mut Rng,
    count: impl FnOnce(Range<Vec<u8>>) -> remix_db::Result<u64>,
) -> remix_db::Result<(bool, Duration)> {
    let keys = model.keys.count();
    let (start, end) = (random.usize(..keys / 100), keys - 1 - random.usize(..keys / 100));
    let range = model.keys.get(2 * start)..model.keys.get(2 * end);
    let (counted, spent) = timed(|| count(range))?;
    Ok((counted == (end - start) as u64, spent))
}

fn go_to_middle(
    db: &Db,
    model: &Model,
    random: &mut Rng,
    advance: impl FnOnce(&mut Cursor, u64) -> remix_db::Result<()>,
) -> remix_db::Result<(bool, Duration)> {
    let number = model.keys.count() / 2 + random.usize(..model.keys.count() / 100);
    let (cursor, spent) = timed(|| {
        let mut cursor = db.cursor(..);
        advance(&mut cursor, number as u64 + 1).map(|()| cursor)
    })?;
    Ok((model.has_pair(2 * number, cursor.current()), spent))
}

pub fn run(options: &Options) -> Result<String> {
    let pairs = 2 * options.pairs();
    let store = options.load(pairs, options.config(1, 4))?;
    let (db, mut random) = (store.db()?, Rng::with_seed(2));
    let mut rows = Vec::new();
    for (name, shortcut, plain, plain_repeats) in CASES {
        let ways = [(shortcut, SHORTCUT_REPEATS), (plain, plain_repeats)];
        let mut samples = [Sample::default(), Sample::default()];
        for _ in 0..options.rounds {
            for ((way, repeats), sample) in ways.into_iter().zip(&mut samples) {
                let (repeats, mut total) = ((repeats * pairs).div_ceil(1_000_000), Duration::ZERO);
                for _ in 0..repeats {
                    let (is_right, spent) = way(db, &store.model, &mut random)?;
                    ensure!(is_right, "{name}: a result is wrong");
                    total += spent;
                }
                sample.push(total.as_nanos() as f64 / repeats as f64);
            }
        }
        let [shortcut, plain] = &samples;
        let ratio = plain.over(shortcut).times();
        rows.push(vec![name.into(), shortcut.to_string(), plain.to_string(), ratio]);
    }
    let title = format!("Shortcuts in a store of {} pairs", figure(pairs as f64));
    Ok(table(&title, &["", "in one call, ns", "key by key, ns", "ratio"], rows))
}
