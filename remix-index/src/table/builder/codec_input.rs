//! What a codec is given: the settings of a table, and its blocks.

use crate::Compression;
use crate::compression::Form;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) codec: Compression,
    pub(super) level: i32,
    pub(super) block_bytes: usize,
    pub(super) dictionary_bytes: usize,
}

/// A block that is ready for the codec.
#[derive(Clone, Copy)]
pub(super) struct Body<'a> {
    pub(super) form: Form,
    pub(super) bytes: &'a [u8],
    /// How many pages the block takes when it is expanded.
    pub(super) pages: usize,
}
