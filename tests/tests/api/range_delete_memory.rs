//! Range deletes take a small multiple of their own size, however they overlap and are written.
//!
//! The stores are in folders and have no background thread, so this thread's heap has all that a
//! store holds and none of its files.

use std::ops::Range;

use fastrand::Rng;
use remix_db::{Batch, Db, Durability, Options, Result};

use crate::heap::{held_bytes, peak_bytes_of_thread};
use crate::support::by_hand;

const COUNT: u64 = 200_000;
const KEY_BYTES: usize = 16;
/// What `Batch::bytes` gives for them all: 6.1 MiB.
const BATCH_BYTES: u64 = COUNT * 2 * KEY_BYTES as u64;
const MAX_RATIO: f64 = 8.0;

type Key = [u8; KEY_BYTES];
type Pattern = fn(u64, &mut Rng) -> Range<u64>;

const PATTERNS: [(&str, Pattern); 5] = [
    ("ascending", |n, _| 2 * n..2 * n + 1),
    ("random", |_, rng| with_length(rng.u64(..1 << 60), 1)),
    // Each splits the one before it in two.
    ("nested", |n, _| n..2 * COUNT - n),
    ("overlapping", |_, rng| with_length(rng.u64(..100 * COUNT), rng.u64(1..1000))),
    ("retention", |n, _| 0..n + 1),
];

fn with_length(start: u64, length: u64) -> Range<u64> {
    start..start + length
}

fn ranges(pattern: Pattern) -> impl Iterator<Item = Range<Key>> {
    let (mut rng, key) = (Rng::with_seed(1), |number| u128::from(number).to_be_bytes());
    (0..COUNT).map(move |n| pattern(n, &mut rng)).map(move |range| key(range.start)..key(range.end))
}

fn options() -> Options {
    by_hand().durability(Durability::Buffered)
}

fn assert_small(what: &str, name: &str, peak_bytes: u64) {
    let ratio = peak_bytes as f64 / BATCH_BYTES as f64;
    println!("{what}, {name}: {ratio:.2} times the batch");
    assert!((1.0..MAX_RATIO).contains(&ratio), "{what}, {name}: {ratio:.2} times the batch");
}

/// For each pattern, checks the heap while `write` writes it, and that the deletes take effect.
fn check_writes(what: &str, write: impl Fn(&Db, Pattern) -> Result<()>) -> Result<()> {
    for (name, pattern) in PATTERNS {
        let folder = tempfile::tempdir().unwrap();
        let db = options().open(&folder)?;
        db.put(ranges(pattern).next().unwrap().start, "covered")?;
        db.put([0xFF], "spared")?;
        assert_small(what, name, peak_bytes_of_thread(|| write(&db, pattern))?);
        assert_eq!(db.keys(..).collect::<Result<Vec<_>>>()?, [&[0xFF][..]], "{name}");
    }
    Ok(())
}

fn write_batch(db: &Db, pattern: Pattern) -> Result<()> {
    let mut batch = Batch::new();
    ranges(pattern).for_each(|range| batch.delete_range(db, range));
    assert_eq!(batch.bytes() as u64, BATCH_BYTES);
    db.write(batch)
}

#[test]
fn batch_of_range_deletes_takes_under_eight_times_its_size() -> Result<()> {
    check_writes("a batch", write_batch)
}

#[test]
fn single_range_deletes_take_under_eight_times_their_size() -> Result<()> {
    check_writes("singly", |db, pattern| ranges(pattern).try_for_each(|it| db.delete_range(it)))
}

#[test]
fn transaction_of_range_deletes_takes_under_eight_times_its_size() -> Result<()> {
    check_writes("a transaction", |db, pattern| {
        let mut transaction = db.transaction();
        ranges(pattern).try_for_each(|range| transaction.delete_range(db, range))?;
        transaction.commit()
    })
}

#[test]
fn replay_of_range_deletes_takes_under_eight_times_their_size() -> Result<()> {
    for (name, pattern) in PATTERNS {
        let (folder, crashed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let db = options().open(&folder)?;
        let covered = ranges(pattern).next().unwrap().start;
        db.put(covered, "covered")?;
        write_batch(&db, pattern)?;
        db.sync()?;
        // A copy of an open store has its writes only in the log, whatever a close would do.
        for file in std::fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap()) {
            std::fs::copy(file.path(), crashed.path().join(file.file_name())).unwrap();
        }
        let mut reopened = None;
        let peak = peak_bytes_of_thread(|| options().open(&crashed).map(|db| reopened = Some(db)))?;
        assert_small("replay", name, peak);
        assert_eq!(reopened.unwrap().get(covered)?, None, "{name}");
    }
    Ok(())
}

#[test]
fn stats_count_the_heap_that_range_deletes_hold() -> Result<()> {
    for (name, pattern) in PATTERNS {
        let folder = tempfile::tempdir().unwrap();
        let db = options().open(&folder)?;
        let before = held_bytes();
        write_batch(&db, pattern)?;
        let (held, counted) =
            ((held_bytes() - before) as u64, db.stats().keyspaces[0].memtable_bytes);
        // The rest is the log's buffer.
        assert!((counted..counted + counted / 20).contains(&held), "{name}: {counted} of {held}");
    }
    Ok(())
}
