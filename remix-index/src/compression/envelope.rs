//! The stored form of a compressed block: a checksum, a codec and a form, a size, and the payload.

use alloc::vec;
use alloc::vec::Vec;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Compression, Dictionary};
use crate::data_block::columns;
use crate::page::CHECKSUM_BYTES;
use crate::{Corruption, Damage, FileError};

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Header {
    checksum: [u8; CHECKSUM_BYTES],
    /// The form in the high four bits, and the codec in the low four.
    coding: u8,
    body_bytes: U32,
}

const _: () = assert!(size_of::<Header>() == 9);

/// What the payload decompresses to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// The block as it is read, less its checksum.
    Opaque = 0,
    /// The [`columns`] of an ordinary data block.
    Columns = 1,
}

pub(super) fn write(
    form: Form,
    codec: Compression,
    body_bytes: usize,
    payload: &[u8],
    out: &mut Vec<u8>,
) {
    let header = Header {
        checksum: [0; CHECKSUM_BYTES],
        coding: (form as u8) << 4 | codec.code(),
        body_bytes: U32::new(body_bytes as u32),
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
pub(crate) fn expand(
    stored: &[u8],
    limit: usize,
    offset: u64,
    dictionary: Option<&Dictionary>,
) -> Result<Vec<u8>, FileError> {
    let damaged = || FileError::from(Corruption::new(offset, Damage::DataBlock));
    let (header, payload) = Header::ref_from_prefix(stored).map_err(|_| damaged())?;
    let (form, body_limit) = match header.coding >> 4 {
        0 => (Form::Opaque, limit.saturating_sub(CHECKSUM_BYTES)),
        1 => (Form::Columns, columns::most_bytes(limit)),
        _ => return Err(FileError::NewerFormat),
    };
    let codec = Compression::from_code(header.coding & 0xF).ok_or(FileError::NewerFormat)?;
    if !codec.is_available() {
        return Err(FileError::MissingCodec(codec));
    }
    let body_bytes = header.body_bytes.get() as usize;
    if body_bytes > payload.len().saturating_mul(greatest_ratio(codec)).min(body_limit) {
        return Err(damaged());
    }
    let mut block = vec![0; CHECKSUM_BYTES + body_bytes];
    let body = &mut block[CHECKSUM_BYTES..];
    if decompress(codec, payload, dictionary, body) != Some(body_bytes) {
        return Err(damaged());
    }
    match form {
        Form::Opaque => Ok(block),
        Form::Columns => columns::expand(body, limit).ok_or_else(damaged),
    }
}

/// Returns how many bytes it wrote.
#[cfg_attr(
    not(feature = "zstd"),
    expect(unused_variables, reason = "only Zstandard has dictionaries")
)]
fn decompress(
    codec: Compression,
    payload: &[u8],
    dictionary: Option<&Dictionary>,
    body: &mut [u8],
) -> Option<usize> {
    match codec {
        #[cfg(feature = "lz4")]
        Compression::Lz4 => lz4_flex::block::decompress_into(payload, body).ok(),
        #[cfg(feature = "zstd")]
        Compression::Zstd => super::zstandard::decompress(payload, dictionary, body),
        _ => (payload.len() == body.len()).then(|| {
            body.copy_from_slice(payload);
            body.len()
        }),
    }
}
