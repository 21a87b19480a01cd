//! A table's first blocks, which wait uncompressed until a dictionary has been trained on them.
//!
//! Neighbouring keys are alike, so far more is held than is trained on, and the samples are spread
//! over all of it. Some blocks are *probes*, which are never trained on. They are compressed with
//! and without the dictionary, to tell what the blocks will take and whether the dictionary pays.

use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

use super::codec_input::{Body, Settings};
use crate::compression::{self, Compressor, Form};
use crate::table::layout::DICTIONARY_HEADER_BYTES;
use crate::{Compression, PAGE_BYTES};

/// For each byte of the dictionary: how many are held at most, and at least, and trained on.
const MOST_HELD: usize = 512;
const LEAST_HELD: usize = 32;
const SAMPLED: usize = 32;

const MAX_HELD_BYTES: usize = 32 << 20;

/// Zstandard trains no smaller dictionary.
const MIN_DICTIONARY_BYTES: usize = 256;

/// A large block is sampled in pieces, so that the samples are many.
const SAMPLE_BYTES: usize = 8 << 10;

/// One block in so many is a probe.
const PROBE_STRIDE: usize = 16;

pub(super) struct HeldBack {
    settings: Settings,
    bytes: Vec<u8>,
    blocks: Vec<Held>,
    /// The size of the probes as they are, and as they would be stored with no dictionary.
    probe_bytes: u64,
    stored_probe_bytes: u64,
    /// What all the blocks would take at the probes' ratio.
    stored_bytes: u64,
}

struct Held {
    form: Form,
    at: Range<usize>,
    pages: usize,
}

impl HeldBack {
    /// `None` if the table is to have no dictionary.
    pub(super) fn new(settings: Settings) -> Option<Self> {
        let is_wanted = settings.codec == Compression::Zstd
            && settings.dictionary_bytes >= MIN_DICTIONARY_BYTES;
        is_wanted.then(|| Self {
            settings,
            bytes: Vec::new(),
            blocks: Vec::new(),
            probe_bytes: 0,
            stored_probe_bytes: 0,
            stored_bytes: 0,
        })
    }

    fn most_bytes(&self) -> usize {
        (self.settings.dictionary_bytes * MOST_HELD).min(MAX_HELD_BYTES)
    }

    pub(super) fn has_room(&self, body: Body<'_>) -> bool {
        self.bytes.len() + body.bytes.len() <= self.most_bytes()
    }

    /// The compressor must have no dictionary.
    pub(super) fn push(&mut self, body: Body<'_>, compressor: &mut Compressor) {
        if self.blocks.len().is_multiple_of(PROBE_STRIDE) {
            self.probe_bytes += body.bytes.len() as u64;
            self.stored_probe_bytes += stored_bytes(body, compressor);
        }
        let at = self.bytes.len()..self.bytes.len() + body.bytes.len();
        if at.end > self.bytes.capacity() {
            // A vector's own doubling could pass the limit.
            self.bytes.reserve_exact((2 * at.end).min(self.most_bytes()) - at.start);
        }
        self.bytes.extend_from_slice(body.bytes);
        self.blocks.push(Held { form: body.form, at, pages: body.pages });
        self.stored_bytes = self.scale(self.stored_probe_bytes);
    }

    /// About what the blocks would take with no dictionary.
    pub(super) fn stored_bytes(&self) -> u64 {
        self.stored_bytes
    }

    /// From a figure for the probes to one for all the blocks.
    fn scale(&self, bytes: u64) -> u64 {
        bytes * self.bytes.len() as u64 / self.probe_bytes.max(1)
    }

    pub(super) fn bodies(&self) -> impl Iterator<Item = Body<'_>> {
        self.blocks.iter().map(|held| Body {
            form: held.form,
            bytes: &self.bytes[held.at.clone()],
            pages: held.pages,
        })
    }

    /// A dictionary and a compressor that uses it, if that clearly saves more than it takes.
    pub(super) fn train(&self) -> Option<(Vec<u8>, Compressor)> {
        let most_bytes = self.dictionary_bytes()?;
        let (samples, sizes) = self.samples(most_bytes * SAMPLED);
        let dictionary = compression::train(&samples, &sizes, most_bytes)?;
        let mut compressor = Compressor::with_dictionary(self.settings.level, &dictionary)?;

        let probes = self.bodies().step_by(PROBE_STRIDE);
        let stored: u64 = probes.map(|body| stored_bytes(body, &mut compressor)).sum();
        let saved = self.scale(self.stored_probe_bytes.saturating_sub(stored));
        let cost = (DICTIONARY_HEADER_BYTES + dictionary.len()).next_multiple_of(PAGE_BYTES) as u64;
        // The margin is for the error of a few probes.
        (saved > cost + cost / 4).then_some((dictionary, compressor))
    }

    /// The size that suits these blocks. A dictionary is padded to pages, so it may as well fill them.
    fn dictionary_bytes(&self) -> Option<usize> {
        let bytes = self.settings.dictionary_bytes.min(self.bytes.len() / LEAST_HELD);
        match bytes / PAGE_BYTES {
            0 => (bytes == self.settings.dictionary_bytes).then_some(bytes),
            pages => Some(pages * PAGE_BYTES - DICTIONARY_HEADER_BYTES),
        }
    }

    /// About `wanted` bytes from all over the blocks, and the size of each sample.
    fn samples(&self, wanted: usize) -> (Vec<u8>, Vec<usize>) {
        let others = self.bodies().enumerate().filter(|(number, _)| number % PROBE_STRIDE != 0);
        let pool_bytes = self.bytes.len() as u64 - self.probe_bytes;
        let (mut chosen, mut passed, mut taken) = (Vec::new(), 0, 0);
        for piece in others.flat_map(|(_, body)| body.bytes.chunks(SAMPLE_BYTES)) {
            passed += piece.len() as u64;
            if taken * pool_bytes < passed * wanted as u64 {
                taken += piece.len() as u64;
                chosen.push(piece);
            }
        }
        // The trainer learns from the first three quarters and judges by the last, so each quarter
        // has to cover the whole range of keys.
        let quarters = (0..4).flat_map(|quarter| chosen.iter().skip(quarter).step_by(4));
        let chosen: Vec<&[u8]> = quarters.copied().collect();
        (chosen.concat(), chosen.iter().map(|piece| piece.len()).collect())
    }
}

fn stored_bytes(body: Body<'_>, compressor: &mut Compressor) -> u64 {
    let mut stored = Vec::new();
    compressor.compress(body.form, body.bytes, &mut stored);
    stored.len() as u64
}

impl fmt::Debug for HeldBack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HeldBack").field("bytes", &self.bytes.len()).finish_non_exhaustive()
    }
}
