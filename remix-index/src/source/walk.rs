//! Checking the stored bytes of a file's blocks, from its start to its end.

use core::ops::Range;

use super::{Block, BlockSource};
use crate::FileError;
use crate::page::PAGE_BYTES;

/// How far a walk goes between hints, each of which covers twice as much.
const STRIDE_BYTES: u64 = 1 << 20;

/// Reads past whatever its source remembers of earlier checks, and expands nothing.
pub(crate) struct Walk<'a, S: BlockSource> {
    source: &'a S,
    file_id: u64,
    pin: S::Pin,
    /// What is left to hint.
    unhinted: Range<u64>,
}

impl<'a, S: BlockSource> Walk<'a, S> {
    /// It asks for the bytes before `hinted_bytes` to be read ahead.
    pub(crate) fn new(source: &'a S, file_id: u64, hinted_bytes: u64) -> Self {
        Self { source, file_id, pin: S::Pin::default(), unhinted: 0..hinted_bytes }
    }

    pub(crate) fn block(&mut self, block: Block) -> Result<(), FileError<S::Error>> {
        let Range { start, end } = block.range();
        let hint = start.max(self.unhinted.start)
            ..end.saturating_add(2 * STRIDE_BYTES).min(self.unhinted.end);
        if !hint.is_empty() && hint.start < end.saturating_add(STRIDE_BYTES) {
            self.unhinted.start = hint.end;
            self.source.read_ahead(hint);
        }
        let stored = self.source.read(start..end, &mut self.pin).map_err(FileError::Source)?;
        Ok(block.check(stored)?)
    }

    /// Checks a section in which each page is a block.
    pub(crate) fn pages(&mut self, section: Range<u64>) -> Result<(), FileError<S::Error>> {
        let file_id = self.file_id;
        let mut offsets = section.step_by(PAGE_BYTES);
        offsets.try_for_each(|offset| self.block(Block::plain(file_id, offset, PAGE_BYTES as u32)))
    }
}
