//! Letting the checks of mapped blocks lapse, so that a long-running reader finds rot too.
//!
//! Reads pay for the sweep. Each thread counts its own, so a read takes no clock and writes no
//! shared memory, and an idle store does no work. The sweep goes round all the files of a cache,
//! so reads of one file make the blocks of the others lapse as well.

use std::cell::Cell;
use std::sync::{Mutex, PoisonError};

use remix_index::CheckedBlocks;

/// How many reads of a page pay for one page to be checked again. In the CPU's cache a check takes
/// about 180 ns and a read at least 10; from memory they take about 800 and at least 60. So the
/// checks cost 2% of the time or less.
const READS_FOR_A_PAGE: i64 = 1024;

/// What it costs, in reads, to look at a part of a file's set, and to move on to the next file.
const READS_FOR_A_PART: i64 = 4;
const READS_FOR_A_FILE: i64 = 128;

/// How many reads a thread pays for at once. It is prime, so that a thread which reads several
/// stores in a fixed pattern does not always pay the same one.
const READS_IN_A_ROUND: i64 = 4093;

thread_local! {
    /// A thread pays in advance, or those that end after a few reads would never pay.
    static READS_LEFT: Cell<i64> = const { Cell::new(0) };
}

/// Counts a read of so many pages. Returns `false` if the thread must now [pay](Sweep::pay).
#[inline(always)]
pub(crate) fn count_read(pages: u64) -> bool {
    // `LocalKey::set` would be a call, on every step of a scan.
    READS_LEFT.with(|left| {
        left.set(left.get() - pages as i64);
        left.get() >= 0
    })
}

/// Begins the thread's next round if that is due, and returns the reads that it pays for.
pub(crate) fn take_payment() -> Option<i64> {
    let left = READS_LEFT.get();
    (left < 0).then(|| READS_IN_A_ROUND - READS_LEFT.replace(READS_IN_A_ROUND))
}

#[derive(Default)]
pub(crate) struct Sweep(Mutex<Hand>);

#[derive(Default)]
struct Hand {
    /// A set that is no longer shared is that of a closed file.
    files: Vec<CheckedBlocks>,
    file: usize,
    part: usize,
    /// In reads. It is negative after a part that held more pages than had been paid for.
    credit: i64,
}

impl Sweep {
    /// Takes in a newly mapped file.
    pub(crate) fn add(&self, checked: &CheckedBlocks) {
        let mut hand = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if hand.files.len() == hand.files.capacity() {
            hand.drop_closed_files();
        }
        hand.files.push(checked.clone());
    }

    /// Forgets as many checks as `reads` pay for. It never waits, and goes round at most once.
    pub(crate) fn pay(&self, reads: i64) {
        let Ok(mut hand) = self.0.try_lock() else { return };
        let Hand { files, file, part, credit } = &mut *hand;
        *credit += reads;
        let mut files_left = files.len();
        while *credit > 0 && files_left > 0 {
            *file %= files.len();
            let checked = Some(&files[*file]).filter(|checked| checked.is_shared());
            match checked.and_then(|checked| checked.forget_part(*part)) {
                Some(pages) => {
                    *credit -= READS_FOR_A_PART + i64::from(pages) * READS_FOR_A_PAGE;
                    *part += 1;
                }
                None => {
                    *credit -= READS_FOR_A_FILE;
                    (*file, *part, files_left) = (*file + 1, 0, files_left - 1);
                }
            }
        }
        *credit = (*credit).min(0);
    }
}

impl Hand {
    /// The hand keeps its place, so that no open file is passed over.
    fn drop_closed_files(&mut self) {
        let (mut number, place) = (0, self.file);
        self.files.retain(|checked| {
            let is_open = checked.is_shared();
            if !is_open && number < place {
                self.file -= 1;
            } else if !is_open && number == place {
                self.part = 0;
            }
            number += 1;
            is_open
        });
        // With room to spare, the next pass is as far off as this one was long.
        self.files.reserve(self.files.len() / 2);
    }
}
