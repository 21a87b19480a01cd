//! What tables, indexes and value files share: sections of pages, then a trailer that lists them.

#[cfg(feature = "alloc")]
mod writer;

use core::ops::Range;

use xxhash_rust::xxh3::xxh3_64;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

#[cfg(feature = "alloc")]
pub(crate) use self::writer::{FrameWriter, Sink};
use crate::page::CHECKSUM_BYTES;
use crate::{Block, BlockSource, Corruption, Damage, FileError, PAGE_BYTES};

/// A kind of file, and what this release knows of it.
pub(crate) struct Format {
    pub(crate) magic: [u8; 8],
    pub(crate) version: u32,
    /// Section kinds run from 1 to this.
    pub(crate) last_section: u16,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Footer {
    file_id: U64,
    trailer_bytes: U16,
    section_count: U16,
    version: U32,
    magic: [u8; 8],
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Section {
    kind: U16,
    flags: U16,
    offset: U64,
    bytes: U64,
}

const _: () = assert!(size_of::<Footer>() == 24 && size_of::<Section>() == 20);

/// A reader that does not know the section's kind must refuse the file.
const REQUIRED: u16 = 1;

/// The checked end of a file.
pub(crate) struct Trailer<'a> {
    pub(crate) file_id: u64,
    pub(crate) header: &'a [u8],
    bytes: &'a [u8],
    offset: u64,
    sections: &'a [Section],
}

impl<'a> Trailer<'a> {
    /// One read: a trailer starts the file's last page.
    pub(crate) fn read<S: BlockSource>(
        format: &Format,
        source: &'a S,
        file_bytes: u64,
        pin: &'a mut S::Pin,
    ) -> Result<Self, FileError<S::Error>> {
        let start = file_bytes.saturating_sub(1) / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        let tail = source.read(start..file_bytes, pin).map_err(FileError::Source)?;
        let footer_offset = file_bytes.saturating_sub(size_of::<Footer>() as u64);
        let at_footer = |damage| Corruption::new(footer_offset, damage);

        let (_, footer) = Footer::ref_from_suffix(tail)
            .ok()
            .filter(|_| tail.len() as u64 == file_bytes - start)
            .ok_or_else(|| at_footer(Damage::Truncated))?;
        if footer.magic != format.magic {
            return Err(at_footer(Damage::Magic).into());
        }
        let file_id = footer.file_id.get();
        let trailer_bytes = usize::from(footer.trailer_bytes.get());
        let skipped = tail.len().checked_sub(trailer_bytes).ok_or(at_footer(Damage::Header))?;
        let (bytes, offset) = (&tail[skipped..], start + skipped as u64);
        // The frame is the same in every version, so a flipped bit is never taken for a new one.
        Block::plain(file_id, offset, trailer_bytes as u32).check(bytes)?;
        if footer.version.get() > format.version {
            return Err(FileError::NewerFormat);
        }

        let invalid = Corruption::new(offset, Damage::Header);
        let body = bytes
            .get(CHECKSUM_BYTES..trailer_bytes.saturating_sub(size_of::<Footer>()))
            .ok_or(invalid)?;
        let (header, sections) =
            <[Section]>::ref_from_suffix_with_elems(body, footer.section_count.get().into())
                .map_err(|_| invalid)?;
        for section in sections {
            let is_known = (1..=format.last_section).contains(&section.kind.get());
            if !is_known && section.flags.get() & REQUIRED != 0 {
                return Err(FileError::NewerFormat);
            }
            let end = section.offset.get().checked_add(section.bytes.get());
            if end.is_none_or(|end| end > offset) {
                return Err(invalid.into());
            }
        }
        Ok(Self { file_id, header, bytes, offset, sections })
    }

    /// Where a section lies; empty if the file has none of this kind.
    pub(crate) fn section(&self, kind: u16) -> Range<u64> {
        let found = self.sections.iter().find(|section| section.kind.get() == kind);
        found.map_or(0..0, |section| {
            section.offset.get()..section.offset.get() + section.bytes.get()
        })
    }

    /// Where a section starts that must hold `items` items of an array.
    pub(crate) fn array(&self, kind: u16, array: Array, items: u32) -> Result<u64, Corruption> {
        let section = self.section(kind);
        let fits = section.end - section.start == array.pages(items) * PAGE_BYTES as u64;
        if fits && section.start.is_multiple_of(PAGE_BYTES as u64) {
            Ok(section.start)
        } else {
            Err(self.invalid())
        }
    }

    /// Tells this file from any with another id, header or directory. It is never zero.
    pub(crate) fn fingerprint(&self) -> u64 {
        xxh3_64(self.bytes) | 1
    }

    pub(crate) fn invalid(&self) -> Corruption {
        Corruption::new(self.offset, Damage::Header)
    }
}

/// Items of one size, in pages that are each a block.
///
/// The items of a page are packed against its end. That leaves the front for the checksum, and
/// aligns items whose size is a multiple of a word or a cache line.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Array {
    item_bytes: u32,
    per_page: u32,
}

impl Array {
    pub(crate) const fn of(item_bytes: usize) -> Self {
        let per_page = (PAGE_BYTES - CHECKSUM_BYTES) / item_bytes;
        Self { item_bytes: item_bytes as u32, per_page: per_page as u32 }
    }

    pub(crate) fn per_page(self) -> usize {
        self.per_page as usize
    }

    /// The size of the items of a full page.
    #[cfg(feature = "alloc")]
    pub(crate) fn page_bytes(self) -> usize {
        (self.item_bytes * self.per_page) as usize
    }

    /// How many pages so many items take.
    pub(crate) fn pages(self, items: u32) -> u64 {
        items.div_ceil(self.per_page).into()
    }

    /// The offset of an item from the start of its section.
    #[inline(always)]
    pub(crate) fn offset(self, index: u32) -> u64 {
        let (page, within) = (index / self.per_page, index % self.per_page);
        let from_end = (self.per_page - within) * self.item_bytes;
        (u64::from(page) + 1) * PAGE_BYTES as u64 - u64::from(from_end)
    }
}

/// Lends the checked bytes from `offset`, which lies in an [`Array`], to the end of its page.
#[inline(always)]
pub(crate) fn read_to_page_end<'a, S: BlockSource>(
    source: &'a S,
    file_id: u64,
    offset: u64,
    pin: &'a mut S::Pin,
) -> Result<&'a [u8], FileError<S::Error>> {
    let within = offset % PAGE_BYTES as u64;
    let block = Block::plain(file_id, offset - within, PAGE_BYTES as u32);
    let page = source.read_block(block, pin)?;
    Ok(page.get(within as usize..PAGE_BYTES).ok_or_else(|| block.damaged(Damage::Truncated))?)
}

/// Reads an item from an [`Array`] of 64-bit numbers that starts at `section`.
#[inline]
pub(crate) fn read_u64<S: BlockSource>(
    source: &S,
    file_id: u64,
    section: u64,
    index: u32,
    pin: &mut S::Pin,
) -> Result<u64, FileError<S::Error>> {
    let offset = section + U64_ARRAY.offset(index);
    let item = read_to_page_end(source, file_id, offset, pin)?.first_chunk();
    Ok(u64::from_le_bytes(*item.ok_or_else(|| Corruption::new(offset, Damage::Truncated))?))
}

pub(crate) const U64_ARRAY: Array = Array::of(8);

/// The body of a section whose one block starts with a count of its bytes.
pub(crate) fn counted_bytes(block: &[u8]) -> Option<&[u8]> {
    let (count, rest) = block.get(CHECKSUM_BYTES..)?.split_first_chunk()?;
    rest.get(..u32::from_le_bytes(*count) as usize)
}
