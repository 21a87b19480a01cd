//! Tables, indexes and value files whose checksums all pass, whatever they hold.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;

use remix_index::{Block, BlockSource, Compression, Dictionary, FileError, PAGE_BYTES, Table};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::input::{Fields, PART};

pub(crate) const CODECS: [Compression; 3] =
    [Compression::None, Compression::Lz4, Compression::Zstd];

pub(crate) const CHECKSUM_BYTES: usize = 4;
const FOOTER_BYTES: usize = 24;

/// An empty part stands for a page, so without a limit a small input could make a huge file.
const MAX_PAGES: usize = 64;

/// Far more than any input has cause for. It finds an endless loop sooner than a timeout does.
const MAX_READS: u32 = 5_000_000;

/// A source that lends plain blocks unchecked, and repairs the checksums of the rest.
pub(crate) struct Forged {
    bytes: Arc<[u8]>,
    file_id: u64,
    reads: Cell<u32>,
}

impl Forged {
    /// Repairs the trailer's checksum.
    pub(crate) fn new(mut file: Vec<u8>) -> Self {
        let (file_id, trailer) = footer(&file);
        seal(file_id, trailer as u64, &mut file[trailer..]);
        Self::intact(file.into())
    }

    pub(crate) fn intact(bytes: Arc<[u8]>) -> Self {
        Self { file_id: footer(&bytes).0, bytes, reads: Cell::new(0) }
    }

    pub(crate) fn unpack(input: &[u8]) -> Self {
        Self::new(unpack(input))
    }

    pub(crate) fn file_bytes(&self) -> u64 {
        self.bytes.len() as u64
    }

    pub(crate) fn open_table(self) -> Option<Table<Self>> {
        let file_bytes = self.file_bytes();
        Table::open(self, file_bytes).ok()
    }

    fn lend_block<'a>(
        &'a self,
        block: Block,
        pin: &'a mut Option<(Block, Vec<u8>)>,
        expand: impl FnOnce(&[u8]) -> Result<Vec<u8>, FileError>,
    ) -> Result<&'a [u8], FileError> {
        let (range, stored) = (block.range(), self.lend(block.range()));
        if (stored.len() as u64) < (range.end - range.start).max(CHECKSUM_BYTES as u64) {
            return Err(block.check(stored).expect_err("a short block passed its check").into());
        }
        if !block.is_compressed() {
            return Ok(stored);
        }
        let held = match pin.take() {
            Some(held) if held.0 == block => held,
            _ => {
                let mut stored = stored.to_vec();
                seal(self.file_id, range.start, &mut stored);
                (block, expand(&stored)?)
            }
        };
        Ok(&pin.insert(held).1)
    }

    fn lend(&self, at: Range<u64>) -> &[u8] {
        assert!(self.reads.replace(self.reads.get() + 1) < MAX_READS, "the reads do not end");
        let end = at.end.min(self.file_bytes());
        &self.bytes[at.start.min(end) as usize..end as usize]
    }
}

impl BlockSource for Forged {
    type Error = Infallible;
    /// The block last expanded.
    type Pin = Option<(Block, Vec<u8>)>;

    #[inline(never)]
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

    #[inline(never)]
    fn read_block_with<'a>(
        &'a self,
        block: Block,
        dictionary: &Dictionary,
        pin: &'a mut Self::Pin,
    ) -> Result<&'a [u8], FileError> {
        self.lend_block(block, pin, |stored| block.expand_with(stored, dictionary))
    }
}

/// A source that gives a good checksum to each range that it lends, for a check of stored blocks.
pub(crate) struct Resealed<'a> {
    file: &'a Forged,
    lent: RefCell<HashSet<Range<u64>>>,
}

impl<'a> Resealed<'a> {
    pub(crate) fn new(file: &'a Forged) -> Self {
        Self { file, lent: RefCell::default() }
    }

    pub(crate) fn has_lent(&self, at: Range<u64>) -> bool {
        self.lent.borrow().contains(&at)
    }
}

impl BlockSource for Resealed<'_> {
    type Error = Infallible;
    type Pin = Vec<u8>;

    fn read<'a>(&'a self, at: Range<u64>, pin: &'a mut Vec<u8>) -> Result<&'a [u8], Infallible> {
        self.file.lend(at.clone()).clone_into(pin);
        seal(self.file.file_id, at.start, pin);
        self.lent.borrow_mut().insert(at);
        Ok(pin)
    }
}

/// The file that an input stands for. Each part but the last is padded with zeros to whole pages, so
/// that mutations are not spent on padding, and an insertion moves no other page.
fn unpack(input: &[u8]) -> Vec<u8> {
    let (mut file, mut pages_end) = (Vec::new(), 0);
    for part in PART.split(input).take(MAX_PAGES) {
        file.resize(pages_end, 0);
        file.extend_from_slice(part);
        pages_end += part.len().max(1).next_multiple_of(PAGE_BYTES);
    }
    file
}

/// The file that an input stands for, as long as `original`, for a reader that checks its blocks.
/// A page that was a block there gets its checksum; so compressed blocks cannot be forged.
pub(crate) fn forge_in_place_of(original: &[u8], input: &[u8]) -> Vec<u8> {
    let mut file = unpack(input);
    let trailer = file.split_off(footer(&file).1);
    file.resize(original.len().saturating_sub(trailer.len()), 0);
    let (old_id, (file_id, _), trailer_offset) = (footer(original).0, footer(&trailer), file.len());
    let pages = file.chunks_exact_mut(PAGE_BYTES).zip(original.chunks_exact(PAGE_BYTES));
    for (offset, (page, old_page)) in (0..).step_by(PAGE_BYTES).zip(pages) {
        let mut resealed = old_page.to_vec();
        seal(old_id, offset, &mut resealed);
        if resealed == old_page {
            seal(file_id, offset, page);
        }
    }
    file.extend(trailer);
    seal(file_id, trailer_offset as u64, &mut file[trailer_offset..]);
    file
}

/// The input that [`unpack`] makes `file` of.
pub(crate) fn pack(file: &[u8]) -> Vec<u8> {
    let (pages, trailer) = file.split_at(footer(file).1);
    let parts = pages.chunks(PAGE_BYTES).map(without_padding).chain([trailer]);
    PART.join(&parts.map(<[u8]>::to_vec).collect::<Vec<_>>())
}

pub(crate) fn without_padding(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

/// The file's id, and where its trailer starts.
fn footer(file: &[u8]) -> (u64, usize) {
    let mut footer = Fields(&file[file.len().saturating_sub(FOOTER_BYTES)..]);
    (footer.number(8), file.len().saturating_sub(footer.number(2) as usize))
}

fn seal(file_id: u64, offset: u64, block: &mut [u8]) {
    if let Some((checksum, rest)) = block.split_first_chunk_mut() {
        let seed = file_id.wrapping_mul(0x9E37_79B9_7F4A_7C15).wrapping_add(offset);
        *checksum = (xxh3_64_with_seed(rest, seed) as u32).to_le_bytes();
    }
}
