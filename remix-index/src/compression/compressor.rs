//! Compressing one block after another with the same context and buffer.

use alloc::vec::Vec;
use core::fmt;

use super::Compression;
use super::envelope::{self, Form};
#[cfg(feature = "zstd")]
use super::zstandard::Encoder;

pub(crate) struct Compressor {
    codec: Compression,
    level: i32,
    /// Made on first use, unless it has a dictionary.
    #[cfg(feature = "zstd")]
    encoder: Option<Encoder>,
    packed: Vec<u8>,
}

impl Compressor {
    /// Only Zstandard has a use for the level.
    pub(crate) fn new(codec: Compression, level: i32) -> Self {
        Self {
            codec,
            level,
            #[cfg(feature = "zstd")]
            encoder: None,
            packed: Vec::new(),
        }
    }

    /// A Zstandard compressor whose blocks only `dictionary` restores.
    #[cfg(feature = "zstd")]
    pub(crate) fn with_dictionary(level: i32, dictionary: &[u8]) -> Option<Self> {
        let encoder = Some(Encoder::new(level, dictionary)?);
        Some(Self { encoder, ..Self::new(Compression::Zstd, level) })
    }

    /// Appends an envelope, not yet sealed. A body that would not shrink is stored as it is.
    pub(crate) fn compress(&mut self, form: Form, body: &[u8], out: &mut Vec<u8>) {
        let (codec, payload) = match self.pack(body) {
            Some(bytes) if bytes < body.len() => (self.codec, &self.packed[..bytes]),
            _ => (Compression::None, body),
        };
        envelope::write(form, codec, body.len(), payload, out);
    }

    /// Compresses into the start of `self.packed`, and returns the size.
    #[cfg_attr(
        not(any(feature = "lz4", feature = "zstd")),
        expect(unused_variables, reason = "there is no codec to give it to")
    )]
    fn pack(&mut self, body: &[u8]) -> Option<usize> {
        match self.codec {
            #[cfg(feature = "lz4")]
            Compression::Lz4 => {
                let most_bytes = lz4_flex::block::get_maximum_output_size(body.len());
                self.packed.resize(most_bytes.max(self.packed.len()), 0);
                lz4_flex::block::compress_into(body, &mut self.packed).ok()
            }
            #[cfg(feature = "zstd")]
            Compression::Zstd => {
                if self.encoder.is_none() {
                    self.encoder = Encoder::new(self.level, &[]);
                }
                self.encoder.as_mut()?.compress(body, &mut self.packed)
            }
            _ => None,
        }
    }
}

impl fmt::Debug for Compressor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Compressor")
            .field("codec", &self.codec)
            .field("level", &self.level)
            .finish_non_exhaustive()
    }
}
