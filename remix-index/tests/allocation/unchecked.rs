//! A source that lends blocks whatever their checksums say, and takes endless reads for a hang.

use std::cell::Cell;
use std::convert::Infallible;
use std::ops::Range;

use remix_index::{Block, BlockSource, Dictionary, FileError, KeyOrder, Remix, Table, ViewError};

use crate::support::frame::{Frame, seal};

/// Far more than any intact file in these tests is asked for.
const MOST_READS: u64 = 2_000_000;

pub(crate) struct Unchecked {
    bytes: Vec<u8>,
    file_id: u64,
    reads: Cell<u64>,
}

pub(crate) type View<'a, O> = Remix<Unchecked, &'a [Table<Unchecked>], O>;

impl Unchecked {
    fn new(frame: &Frame) -> (Self, u64) {
        let bytes = frame.to_file();
        let file_bytes = bytes.len() as u64;
        (Self { bytes, file_id: frame.file_id, reads: Cell::new(0) }, file_bytes)
    }

    pub(crate) fn open_table(frame: &Frame) -> Result<Table<Self>, FileError> {
        let (source, file_bytes) = Self::new(frame);
        Table::open(source, file_bytes)
    }

    pub(crate) fn open_view<'a, O: KeyOrder>(
        frame: &Frame,
        runs: &'a [Table<Self>],
        order: O,
    ) -> Result<View<'a, O>, ViewError<Self, &'a [Table<Self>]>> {
        let (source, file_bytes) = Self::new(frame);
        Remix::open_with_order(source, file_bytes, runs, order)
    }

    fn lend_block<'a>(
        &'a self,
        block: Block,
        pin: &'a mut (Option<Block>, Vec<u8>),
        expand: impl FnOnce(&[u8]) -> Result<Vec<u8>, FileError>,
    ) -> Result<&'a [u8], FileError> {
        let stored = self.lend(block.range());
        if !block.is_compressed() {
            return Ok(stored);
        }
        if pin.0 != Some(block) {
            let mut stored = stored.to_vec();
            if stored.len() >= 4 {
                seal(self.file_id, block.range().start, &mut stored);
            }
            *pin = (Some(block), expand(&stored)?);
        }
        Ok(&pin.1)
    }

    #[inline(never)]
    fn lend(&self, at: Range<u64>) -> &[u8] {
        assert!(self.reads.replace(self.reads.get() + 1) < MOST_READS, "the reads do not end");
        let end = at.end.min(self.bytes.len() as u64);
        &self.bytes[at.start.min(end) as usize..end as usize]
    }
}

impl BlockSource for Unchecked {
    type Error = Infallible;
    /// The block last expanded.
    type Pin = (Option<Block>, Vec<u8>);

    fn read<'a>(&'a self, at: Range<u64>, _: &'a mut Self::Pin) -> Result<&'a [u8], Infallible> {
        Ok(self.lend(at))
    }

    #[inline(never)]
    fn read_block<'a>(
        &'a self,
        block: Block,
        pin: &'a mut Self::Pin,
    ) -> Result<&'a [u8], FileError> {
        self.lend_block(block, pin, |stored| block.expand(stored))
    }

    fn read_block_with<'a>(
        &'a self,
        block: Block,
        dictionary: &Dictionary,
        pin: &'a mut Self::Pin,
    ) -> Result<&'a [u8], FileError> {
        self.lend_block(block, pin, |stored| block.expand_with(stored, dictionary))
    }
}
