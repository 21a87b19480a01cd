//! The sizes that every kind of file shares.

/// The unit in which files are laid out, and the size of most blocks.
pub const PAGE_BYTES: usize = 4096;

/// Each block starts with the checksum of its other bytes.
pub(crate) const CHECKSUM_BYTES: usize = 4;
