//! Reading the blocks of a table that has a dictionary, which is loaded with the first of them.

use super::Table;
use super::lazy_dictionary::LazyDictionary;
use crate::frame::Trailer;
use crate::frame::counted_bytes;
use crate::table::layout::{DICTIONARY, DICTIONARY_HEADER_BYTES, MAX_DICTIONARY_BYTES};
use crate::{
    Block, BlockSource, Compression, Corruption, Damage, Dictionary, FileError, PAGE_BYTES,
};

const MAX_BLOCK_BYTES: usize =
    (DICTIONARY_HEADER_BYTES + MAX_DICTIONARY_BYTES).next_multiple_of(PAGE_BYTES);

/// The dictionary that a table's trailer lists, if any.
pub(super) fn find(
    trailer: &Trailer<'_>,
    compression: Compression,
) -> Result<Option<LazyDictionary>, Corruption> {
    let section = trailer.section(DICTIONARY);
    match section.end - section.start {
        0 => Ok(None),
        bytes if bytes <= MAX_BLOCK_BYTES as u64 && compression == Compression::Zstd => Ok(Some(
            LazyDictionary::new(Block::plain(trailer.file_id, section.start, bytes as u32)),
        )),
        _ => Err(trailer.invalid()),
    }
}

impl<S: BlockSource> Table<S> {
    #[inline(never)]
    pub(super) fn read_with<'a>(
        &'a self,
        block: Block,
        lazy: &LazyDictionary,
        pin: &'a mut S::Pin,
    ) -> Result<&'a [u8], FileError<S::Error>> {
        let dictionary = match lazy.get() {
            Some(dictionary) => dictionary,
            None => self.load_dictionary(lazy)?,
        };
        self.source.read_block_with(block, dictionary, pin)
    }

    #[cold]
    fn load_dictionary<'d>(
        &self,
        lazy: &'d LazyDictionary,
    ) -> Result<&'d Dictionary, FileError<S::Error>> {
        let mut pin = S::Pin::default();
        let stored = self.source.read_block(lazy.block, &mut pin)?;
        let bytes = counted_bytes(stored).ok_or_else(|| lazy.block.damaged(Damage::Dictionary))?;
        lazy.prepare(bytes).map_err(FileError::widen)
    }
}
