//! What table and index files share: sections of pages, then a trailer that lists them.

#[cfg(feature = "alloc")]
use alloc::vec::Vec;
use core::ops::Range;

use xxhash_rust::xxh3::xxh3_64;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::source::CHECKSUM_BYTES;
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

    /// Appends `items` as sealed pages to `out`, whose first byte lies at `out_offset`.
    #[cfg(feature = "alloc")]
    pub(crate) fn write(self, items: &[u8], file_id: u64, out_offset: u64, out: &mut Vec<u8>) {
        let payload = self.page_bytes();
        for page in items.chunks(payload) {
            let start = out.len();
            out.resize(start + PAGE_BYTES - payload, 0);
            out.extend_from_slice(page);
            out.resize(start + PAGE_BYTES, 0);
            crate::source::seal(file_id, out_offset + start as u64, &mut out[start..]);
        }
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

/// Takes a file piece by piece.
#[cfg(feature = "alloc")]
pub(crate) type Sink<'a, W> = &'a mut dyn FnMut(&[u8]) -> Result<(), W>;

/// A sink is given at least this much at a time, except at the end.
#[cfg(feature = "alloc")]
const PIECE_BYTES: usize = 16 << 10;

/// Lays out the sections of a file as they are appended, and ends it with the trailer.
#[cfg(feature = "alloc")]
pub(crate) struct FrameWriter {
    file_id: u64,
    /// The part of the file that has not been handed out.
    out: Vec<u8>,
    out_offset: u64,
    sections: Vec<Section>,
}

#[cfg(feature = "alloc")]
impl FrameWriter {
    /// Continues a file whose bytes from `out_offset` on are in `out`.
    pub(crate) fn new(file_id: u64, out: Vec<u8>, out_offset: u64) -> Self {
        Self { file_id, out, out_offset, sections: Vec::new() }
    }

    pub(crate) fn end(&self) -> u64 {
        self.out_offset + self.out.len() as u64
    }

    /// Lists all that the file holds from `start` on as a section, and pads it to a page.
    pub(crate) fn close_section(&mut self, kind: u16, start: u64) {
        let end = self.end();
        if end > start {
            self.sections.push(Section {
                kind: kind.into(),
                flags: REQUIRED.into(),
                offset: start.into(),
                bytes: (end - start).into(),
            });
        }
        let padded = end.next_multiple_of(PAGE_BYTES as u64) - self.out_offset;
        self.out.resize(padded as usize, 0);
    }

    /// Appends items of an array, starting on a new page.
    pub(crate) fn pages(&mut self, array: Array, items: &[u8]) {
        array.write(items, self.file_id, self.out_offset, &mut self.out);
    }

    pub(crate) fn array(&mut self, kind: u16, array: Array, items: &[u8]) {
        let start = self.end();
        self.pages(array, items);
        self.close_section(kind, start);
    }

    /// As [`array`](Self::array), and hands its pages on as they fill.
    pub(crate) fn stream_array<'i, T: IntoBytes + Immutable + 'i, W>(
        &mut self,
        kind: u16,
        array: Array,
        items: impl IntoIterator<Item = &'i T>,
        sink: Sink<'_, W>,
    ) -> Result<(), W> {
        let (start, mut page) = (self.end(), Vec::new());
        for item in items {
            page.extend_from_slice(item.as_bytes());
            if page.len() == array.page_bytes() {
                self.pages(array, &page);
                self.flush_if_due(sink)?;
                page.clear();
            }
        }
        self.pages(array, &page);
        self.close_section(kind, start);
        Ok(())
    }

    /// Appends a block, which begins with room for its checksum.
    pub(crate) fn block(&mut self, block: &[u8]) {
        let (start, offset) = (self.out.len(), self.end());
        self.out.extend_from_slice(block);
        crate::source::pad_to_page(&mut self.out, start);
        crate::source::seal(self.file_id, offset, &mut self.out[start..]);
    }

    /// Hands on what has been appended, once that is worth a call.
    pub(crate) fn flush_if_due<W>(&mut self, sink: Sink<'_, W>) -> Result<(), W> {
        if self.out.len() >= PIECE_BYTES {
            sink(&self.out)?;
            self.out_offset = self.end();
            self.out.clear();
        }
        Ok(())
    }

    /// Hands on the rest with the trailer, and returns the size of the file.
    pub(crate) fn finish_into<W>(
        self,
        format: &Format,
        header: &[u8],
        sink: Sink<'_, W>,
    ) -> Result<u64, W> {
        let (offset, rest) = (self.out_offset, self.finish(format, header));
        sink(&rest).map(|()| offset + rest.len() as u64)
    }

    pub(crate) fn finish(mut self, format: &Format, header: &[u8]) -> Vec<u8> {
        let (start, offset) = (self.out.len(), self.end());
        self.out.extend_from_slice(&[0; CHECKSUM_BYTES]);
        self.out.extend_from_slice(header);
        self.out.extend_from_slice(self.sections.as_bytes());
        let trailer_bytes = self.out.len() - start + size_of::<Footer>();
        debug_assert!(trailer_bytes <= PAGE_BYTES);
        let footer = Footer {
            file_id: self.file_id.into(),
            trailer_bytes: (trailer_bytes as u16).into(),
            section_count: (self.sections.len() as u16).into(),
            version: format.version.into(),
            magic: format.magic,
        };
        self.out.extend_from_slice(footer.as_bytes());
        crate::source::seal(self.file_id, offset, &mut self.out[start..]);
        self.out
    }
}
