//! Cutting entries into blocks of a chosen size, and storing them compressed.

use alloc::vec::Vec;

use zerocopy::IntoBytes;
use zerocopy::little_endian::U64;

use super::codec_input::{Body, Settings};
use super::data::{Data, Output};
#[cfg(feature = "zstd")]
use super::held_back::HeldBack;
use crate::PAGE_BYTES;
use crate::compression::{Compressor, Form};
use crate::data_block::{Encoded, columns};
use crate::frame::{FrameWriter, U64_ARRAY};
use crate::page::CHECKSUM_BYTES;
use crate::table::layout;

#[derive(Debug)]
pub(super) struct CompressedBlocks {
    block_bytes: usize,
    compressor: Compressor,
    /// Present until it is settled whether the table has a dictionary.
    #[cfg(feature = "zstd")]
    held_back: Option<HeldBack>,
    dictionary: Option<Vec<u8>>,
    /// For each page, the offset of its block.
    offsets: Vec<U64>,
    buffer: Vec<u8>,
}

impl CompressedBlocks {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            block_bytes: settings.block_bytes,
            compressor: Compressor::new(settings.codec, settings.level),
            #[cfg(feature = "zstd")]
            held_back: HeldBack::new(settings),
            dictionary: None,
            offsets: Vec::new(),
            buffer: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, entry: &Encoded<'_>, data: &mut Data) {
        if !data.open.fits(entry, self.block_bytes) {
            self.close_block(data);
        }
        if data.open.fits(entry, self.block_bytes.max(PAGE_BYTES)) {
            data.open.push(entry);
        } else {
            self.store_jumbo(|out| entry.write_jumbo(out), data);
        }
    }

    fn close_block(&mut self, data: &mut Data) {
        let pages = data.open.bytes().div_ceil(PAGE_BYTES);
        match data.open.entry_count() {
            0 => {}
            // A reader takes one entry in several pages for a jumbo block.
            1 if pages > 1 => {
                let mut open = core::mem::take(&mut data.open);
                let write =
                    |out: &mut _| open.entries().for_each(|it| Encoded::new(it).write_jumbo(out));
                self.store_jumbo(write, data);
                open.clear();
                data.open = open;
            }
            _ => {
                let mut buffer = core::mem::take(&mut self.buffer);
                buffer.clear();
                columns::write(&data.open, &mut buffer);
                data.count_open_block(pages);
                data.needs_version_2 = true;
                self.store(Body { form: Form::Columns, bytes: &buffer, pages }, data);
                self.buffer = buffer;
            }
        }
    }

    fn store_jumbo(&mut self, write: impl FnOnce(&mut Vec<u8>), data: &mut Data) {
        let mut block = Vec::new();
        write(&mut block);
        let pages = block.len().div_ceil(PAGE_BYTES);
        data.count_block(1, pages);
        self.store(Body { form: Form::Opaque, bytes: &block[CHECKSUM_BYTES..], pages }, data);
    }

    fn store(&mut self, body: Body<'_>, data: &mut Data) {
        #[cfg(feature = "zstd")]
        if let Some(held_back) = &mut self.held_back {
            if held_back.has_room(body) {
                return held_back.push(body, &mut self.compressor);
            }
            self.release(data);
        }
        self.write(body, &mut data.out);
    }

    fn write(&mut self, body: Body<'_>, out: &mut Output) {
        let start = out.bytes.len();
        self.offsets.resize(self.offsets.len() + body.pages, out.end().into());
        self.compressor.compress(body.form, body.bytes, &mut out.bytes);
        out.seal(start, out.bytes.len());
    }

    /// Settles the dictionary, and writes the blocks that waited for it.
    #[cfg(feature = "zstd")]
    fn release(&mut self, data: &mut Data) {
        let Some(held_back) = self.held_back.take() else { return };
        if let Some((dictionary, compressor)) = held_back.train() {
            (self.dictionary, self.compressor) = (Some(dictionary), compressor);
            data.needs_version_2 = true;
        }
        held_back.bodies().for_each(|body| self.write(body, &mut data.out));
    }

    /// About what the blocks that wait for a dictionary will take.
    pub(super) fn held_back_bytes(&self) -> u64 {
        #[cfg(feature = "zstd")]
        if let Some(held_back) = &self.held_back {
            return held_back.stored_bytes();
        }
        0
    }

    /// Writes all the entries so far.
    pub(super) fn flush(&mut self, data: &mut Data) {
        self.close_block(data);
        #[cfg(feature = "zstd")]
        self.release(data);
    }

    pub(super) fn write_sections(mut self, data_end: u64, frame: &mut FrameWriter) {
        self.offsets.push(data_end.into());
        frame.array(layout::BLOCK_OFFSETS, U64_ARRAY, self.offsets.as_bytes());
        if let Some(dictionary) = &self.dictionary {
            frame.counted_section(layout::DICTIONARY, dictionary.len() as u32, dictionary);
        }
    }
}
