//! What `multi_get`, `count` and `skip` save over the plain way to the same answer.

use std::time::Instant;

use anyhow::{Result, ensure};
use fastrand::Rng;
use remix_db::Db;

use super::options::Options;
use crate::markdown::{figure, table};
use crate::sample::Sample;
use crate::work::Model;

const MULTI_GET_KEYS: usize = 32;

/// Returns whether its result was right.
type Way = fn(&Db, &Model, &mut Rng) -> remix_db::Result<bool>;

/// Each with its shortcut, its plain way, and how often that is repeated for each million pairs.
/// The arguments vary, so that the index is searched afresh each time.
const CASES: [(&str, Way, Way, usize); 3] = [
    (
        "get 32 keys",
        |db, model, random| {
            let slots = some_slots(model, random);
            let values = db.multi_get(slots.map(|slot| model.keys.get(slot)))?;
            Ok(values.iter().zip(slots).all(|(value, slot)| model.has(slot, value.as_deref())))
        },
        |db, model, random| {
            some_slots(model, random).into_iter().try_fold(true, |is_right, slot| {
                Ok(is_right && model.has(slot, db.get(model.keys.get(slot))?.as_deref()))
            })
        },
        SHORTCUT_REPEATS,
    ),
    (
        "count nearly all keys",
        |db, model, random| {
            let (start, end, count) = nearly_all(model, random);
            Ok(db.count(start..end)? == count)
        },
        |db, model, random| {
            let (start, end, count) = nearly_all(model, random);
            let (mut cursor, mut seen) = (db.cursor(start..end), 0);
            while cursor.next()?.is_some() {
                seen += 1;
            }
            Ok(seen == count)
        },
        1,
    ),
    (
        "skip to the middle",
        |db, model, random| {
            let (number, mut cursor) = (near_middle(model, random), db.cursor(..));
            Ok(model.has(2 * number, cursor.skip(number as u64 + 1)?.map(|(_, value)| value)))
        },
        |db, model, random| {
            let (number, mut cursor) = (near_middle(model, random), db.cursor(..));
            for _ in 0..number {
                cursor.next()?;
            }
            Ok(model.has(2 * number, cursor.next()?.map(|(_, value)| value)))
        },
        1,
    ),
];

const SHORTCUT_REPEATS: usize = 2000;

fn some_slots(model: &Model, random: &mut Rng) -> [usize; MULTI_GET_KEYS] {
    std::array::from_fn(|_| 2 * random.usize(..model.keys.count()))
}

/// Two keys, and the number of keys from one to the other.
fn nearly_all(model: &Model, random: &mut Rng) -> (Vec<u8>, Vec<u8>, u64) {
    let count = model.keys.count();
    let (start, end) = (random.usize(..count / 100), count - 1 - random.usize(..count / 100));
    (model.keys.get(2 * start), model.keys.get(2 * end), (end - start) as u64)
}

fn near_middle(model: &Model, random: &mut Rng) -> usize {
    model.keys.count() / 2 + random.usize(..model.keys.count() / 100)
}

/// Unlike elsewhere, making the keys and checking the results is timed too.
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
                let (repeats, start) = ((repeats * pairs).div_ceil(1_000_000), Instant::now());
                for _ in 0..repeats {
                    ensure!(way(db, &store.model, &mut random)?, "{name}: a result is wrong");
                }
                sample.push(start.elapsed().as_nanos() as f64 / repeats as f64);
            }
        }
        let [shortcut, plain] = &samples;
        let ratio = plain.over(shortcut).times();
        rows.push(vec![name.into(), shortcut.to_string(), plain.to_string(), ratio]);
    }
    let title = format!("Shortcuts in a store of {} pairs", figure(pairs as f64));
    Ok(table(&title, &["", "in one call, ns", "key by key, ns", "ratio"], rows))
}
