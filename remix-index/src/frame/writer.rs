//! Writing a file's sections and its trailer.

use alloc::vec::Vec;

use zerocopy::{Immutable, IntoBytes};

use super::{Array, Footer, Format, REQUIRED, Section};
use crate::PAGE_BYTES;
use crate::page::CHECKSUM_BYTES;
use crate::source::{pad_to_page, seal};

/// Takes a file piece by piece.
pub(crate) type Sink<'a, W> = &'a mut dyn FnMut(&[u8]) -> Result<(), W>;

/// A sink is given at least this much at a time, except at the end.
const PIECE_BYTES: usize = 16 << 10;

/// Lays out the sections of a file as they are appended, and ends it with the trailer.
pub(crate) struct FrameWriter {
    file_id: u64,
    /// The part of the file that has not been handed out.
    out: Vec<u8>,
    out_offset: u64,
    sections: Vec<Section>,
}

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
        let payload = array.page_bytes();
        for page in items.chunks(payload) {
            let (start, offset) = (self.out.len(), self.end());
            self.out.resize(start + PAGE_BYTES - payload, 0);
            self.out.extend_from_slice(page);
            self.out.resize(start + PAGE_BYTES, 0);
            seal(self.file_id, offset, &mut self.out[start..]);
        }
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
        pad_to_page(&mut self.out, start);
        seal(self.file_id, offset, &mut self.out[start..]);
    }

    /// Appends a section of one block: a count, and then `body`.
    pub(crate) fn counted_section(&mut self, kind: u16, count: u32, body: &[u8]) {
        let start = self.end();
        self.block(&[&[0; CHECKSUM_BYTES], &count.to_le_bytes(), body].concat());
        self.close_section(kind, start);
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
        seal(self.file_id, offset, &mut self.out[start..]);
        self.out
    }
}
