//! Compression of a table's data blocks, one at a time.

#[cfg(feature = "alloc")]
mod compressor;
mod dictionary;
#[cfg(feature = "alloc")]
mod envelope;
#[cfg(feature = "zstd")]
mod zstandard;

use core::fmt;

#[cfg(feature = "alloc")]
pub(crate) use compressor::Compressor;
pub use dictionary::Dictionary;
#[cfg(feature = "alloc")]
pub(crate) use envelope::{Form, expand};
#[cfg(feature = "zstd")]
pub(crate) use zstandard::train;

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
    /// The level that Zstandard works at unless another is chosen.
    pub const DEFAULT_LEVEL: i32 = 3;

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
