//! A load for several threads, in which any prefix of a writer's batches can be checked by itself.
//!
//! Batch `n` puts a value that tells of `n`, deletes that of batch `n - WINDOW`, and sets the
//! writer's counter, in another keyspace, to `n`. It also merges `n` into the writer's streak, which
//! is the numbers of its first and last batch for as long as each has followed the one before.

use remix_db::{Batch, Db, Durability, Keyspace, KeyspaceOptions, Options, Result};

use super::{Outcome, require};

pub(crate) const WRITERS: usize = 3;
const WINDOW: u64 = 300;

/// How many batches each writer has written.
pub(crate) type Progress = [u64; WRITERS];

pub(crate) fn options() -> Options {
    let options = Options::new().memtable_bytes(24 << 10).table_bytes(12 << 10);
    options.cache_bytes(1 << 20).background_threads(2).define_merge("streak", join_streaks)
}

fn streak(first: u64, last: u64) -> Vec<u8> {
    [first, last].map(u64::to_le_bytes).concat()
}

/// A streak that is broken is empty, and stays so.
fn join_streaks(_key: &[u8], older: &[u8], newer: &[u8]) -> Vec<u8> {
    let number = u64::from_le_bytes;
    match (older.as_chunks().0, newer.as_chunks().0) {
        (&[first, end], &[start, last]) if number(end) + 1 == number(start) => {
            [first, last].concat()
        }
        _ => Vec::new(),
    }
}

/// Keys come round again after two windows, in no order.
fn key(writer: usize, number: u64) -> [u8; 3] {
    let [high, low] = ((number % (2 * WINDOW)) as u16).wrapping_mul(40_503).to_be_bytes();
    [high, low, writer as u8]
}

fn value(number: u64) -> Vec<u8> {
    number.to_le_bytes().repeat(1 + number as usize % 50)
}

fn number_in(bytes: &[u8]) -> Outcome<u64> {
    Ok(u64::from_le_bytes(*bytes.first_chunk().ok_or("a value is too short")?))
}

#[derive(Clone)]
pub(crate) struct Load {
    pub(crate) db: Db,
    counters: Keyspace,
    streaks: Keyspace,
}

impl Load {
    pub(crate) fn new(db: Db) -> Result<Self> {
        let streaks =
            db.keyspace_with("streaks", KeyspaceOptions::new().merge_operator("streak"))?;
        Ok(Self { counters: db.keyspace("counters")?, streaks, db })
    }

    /// A writer's batches are numbered from 1.
    pub(crate) fn write(&self, writer: usize, number: u64, level: Durability) -> Result<()> {
        let (mut batch, old) = (Batch::new(), key(writer, number + WINDOW));
        batch.put(&self.db, key(writer, number), value(number));
        match number % 8 {
            0 => batch.delete_range(&self.db, old..=old),
            _ => batch.delete(&self.db, old),
        }
        batch.put(&self.counters, [writer as u8], number.to_le_bytes());
        batch.merge(&self.streaks, [writer as u8], streak(number, number));
        self.db.write_with(batch, level)
    }

    /// Requires that a snapshot holds whole batches, and at least `promised` of them.
    pub(crate) fn check(&self, promised: Progress) -> Outcome<Progress> {
        let snapshot = self.db.snapshot();
        let mut progress = Progress::default();
        for pair in self.counters.at(&snapshot).range(..) {
            let (writer, number) = pair?;
            progress[usize::from(writer[0])] = number_in(&number)?;
        }
        let is_kept = progress.iter().zip(promised).all(|(found, promised)| *found >= promised);
        require!(is_kept, "{promised:?} batches were promised, and there are {progress:?}");

        for (writer, last) in progress.into_iter().enumerate() {
            let found = self.streaks.at(&snapshot).get([writer as u8])?.map(|it| it.to_vec());
            let is_whole = found == (last > 0).then(|| streak(1, last));
            require!(is_whole, "the operands of writer {writer} make {found:?} at {progress:?}");
        }

        let (mut cursor, mut counts) = (self.db.at(&snapshot).cursor(..), Progress::default());
        while let Some((found, bytes)) = cursor.next()? {
            let (writer, number) = (usize::from(found[2]), number_in(bytes)?);
            let is_in_window = number <= progress[writer] && number + WINDOW > progress[writer];
            let is_right = is_in_window && found == key(writer, number) && bytes == value(number);
            require!(is_right, "batch {number} of writer {writer} is wrong at {progress:?}");
            counts[writer] += 1;
        }
        require!(counts == progress.map(|it| it.min(WINDOW)), "{counts:?} pairs at {progress:?}");
        Ok(progress)
    }
}
