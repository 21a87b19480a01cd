//! Compression of a table's data blocks, one at a time.

use core::fmt;

#[cfg(feature = "alloc")]
pub(crate) use codec::{compress, expand};

/// How a table's data blocks are compressed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Compression {
    /// Blocks are stored as they are, and read in place.
    #[default]
    None,
    /// LZ4: quick to read. Needs the Cargo feature `lz4`.
    Lz4,
    /// Zstandard: smaller, and slower to read. Needs the Cargo feature `zstd`.
    Zstd,
}

impl Compression {
    /// Whether this build has the codec.
    pub fn is_available(self) -> bool {
        match self {
            Self::None => true,
            Self::Lz4 => cfg!(feature = "lz4"),
            Self::Zstd => cfg!(feature = "zstd"),
        }
    }

    /// The number that stands for the codec in stored data.
    pub fn code(self) -> u8 {
        match self {
            Self::None => 0,
            Self::Lz4 => 1,
            Self::Zstd => 2,
        }
    }

    /// The codec with this [`code`](Self::code), if this release knows it.
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::None, Self::Lz4, Self::Zstd].into_iter().find(|codec| codec.code() == code)
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::None => "none",
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
        })
    }
}

#[cfg(feature = "alloc")]
mod codec {
    use alloc::vec;
    use alloc::vec::Vec;

    use zerocopy::little_endian::U32;
    use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

    use super::Compression;
    use crate::source::CHECKSUM_BYTES;
    use crate::{Corruption, Damage, FileError};

    #[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
    #[repr(C)]
    struct Header {
        checksum: [u8; CHECKSUM_BYTES],
        codec: u8,
        body_bytes: U32,
    }

    const _: () = assert!(size_of::<Header>() == 9);

    /// Appends the stored form, not yet sealed, of a block whose bytes after the checksum are
    /// `body`. A block that would not shrink is stored as it is.
    pub(crate) fn compress(codec: Compression, body: &[u8], out: &mut Vec<u8>) {
        let packed: Option<Vec<u8>> = match codec {
            #[cfg(feature = "lz4")]
            Compression::Lz4 => {
                let mut packed = vec![0; lz4_flex::block::get_maximum_output_size(body.len())];
                lz4_flex::block::compress_into(body, &mut packed).ok().map(|bytes| {
                    packed.truncate(bytes);
                    packed
                })
            }
            #[cfg(feature = "zstd")]
            Compression::Zstd => zstd::bulk::compress(body, zstd::DEFAULT_COMPRESSION_LEVEL).ok(),
            _ => None,
        };
        let (codec, payload) = match &packed {
            Some(packed) if packed.len() < body.len() => (codec, &packed[..]),
            _ => (Compression::None, body),
        };
        let header = Header {
            checksum: [0; CHECKSUM_BYTES],
            codec: codec.code(),
            body_bytes: U32::new(body.len() as u32),
        };
        out.extend_from_slice(header.as_bytes());
        out.extend_from_slice(payload);
    }

    /// The most that one stored byte can stand for, so that a few cannot claim a large buffer.
    fn greatest_ratio(codec: Compression) -> usize {
        match codec {
            Compression::None => 1,
            // Each further byte of a match's length adds 255.
            Compression::Lz4 => 255,
            // A run of one byte takes 4 bytes, and has at most 128 KiB.
            Compression::Zstd => 32 << 10,
        }
    }

    /// Restores a block of at most `limit` bytes, with zeros in the place of its checksum.
    pub(crate) fn expand(stored: &[u8], limit: usize, offset: u64) -> Result<Vec<u8>, FileError> {
        let damaged = || Corruption::new(offset, Damage::DataBlock);
        let (header, payload) = Header::ref_from_prefix(stored).map_err(|_| damaged())?;
        let codec = Compression::from_code(header.codec).ok_or(FileError::NewerFormat)?;
        if !codec.is_available() {
            return Err(FileError::MissingCodec(codec));
        }
        let body_bytes = header.body_bytes.get() as usize;
        let most_bytes = payload.len().saturating_mul(greatest_ratio(codec));
        if body_bytes > most_bytes.min(limit.saturating_sub(CHECKSUM_BYTES)) {
            return Err(damaged().into());
        }
        let mut block = vec![0; CHECKSUM_BYTES + body_bytes];
        let body = &mut block[CHECKSUM_BYTES..];
        let written = match codec {
            #[cfg(feature = "lz4")]
            Compression::Lz4 => lz4_flex::block::decompress_into(payload, body).ok(),
            #[cfg(feature = "zstd")]
            Compression::Zstd => zstd::bulk::decompress_to_buffer(payload, body).ok(),
            _ => (payload.len() == body_bytes).then(|| {
                body.copy_from_slice(payload);
                body_bytes
            }),
        };
        if written == Some(body_bytes) { Ok(block) } else { Err(damaged().into()) }
    }
}
