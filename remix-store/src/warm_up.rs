//! Loading the whole of a mapped file, a piece for each block that is read for the first time.
//!
//! A disk gives a piece in the time of about ten single pages. So a reader that stops early has lost
//! little, no read waits for more than one piece, and one that goes on soon has the file in memory.

use std::ops::Range;
use std::sync::Mutex;

use crate::{Budget, Share};

const PIECE_BYTES: u64 = 1 << 20;

/// So many blocks bring no piece, since a few point reads are all that some programs make.
const FREE_BLOCKS: u64 = 8;

/// It goes through the file once.
pub(crate) struct WarmUp {
    file_bytes: u64,
    /// Held while a piece loads, so that one loads at a time.
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    blocks: u64,
    /// The file's size, from the first piece until the file is closed.
    share: Option<Share>,
}

impl WarmUp {
    pub(crate) fn new(file_bytes: u64) -> Self {
        Self { file_bytes, progress: Mutex::default() }
    }

    /// Counts a block, and calls `load` if a piece is due. It never waits for another thread.
    ///
    /// A file that does not fit in `budget` is left alone: files that memory cannot hold would
    /// only push each other out.
    pub(crate) fn advance(&self, budget: &Budget, load: impl FnOnce(Range<u64>)) {
        let Ok(mut progress) = self.progress.try_lock() else { return };
        if progress.blocks == FREE_BLOCKS {
            progress.share = budget.take(self.file_bytes);
        }
        let start = progress.blocks.saturating_sub(FREE_BLOCKS).saturating_mul(PIECE_BYTES);
        progress.blocks += 1;
        if progress.share.is_some() && start < self.file_bytes {
            load(start..self.file_bytes.min(start + PIECE_BYTES));
        }
    }
}
