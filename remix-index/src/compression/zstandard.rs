//! The calls into Zstandard, whose contexts cost more to make than a small block does to code.

use alloc::vec::Vec;
use core::cell::Cell;

use zstd::zstd_safe::{self, CCtx, CParameter, DCtx};

use super::Dictionary;

std::thread_local! {
    static DECODER: Cell<Option<DCtx<'static>>> = const { Cell::new(None) };
}

/// Returns how many bytes it wrote, or `None` if `frame` is malformed or too large for `out`.
pub(super) fn decompress(
    frame: &[u8],
    dictionary: Option<&Dictionary>,
    out: &mut [u8],
) -> Option<usize> {
    // A thread that is ending may have lost its context already.
    let mut context = DECODER.try_with(Cell::take).ok().flatten().unwrap_or_default();
    let written = match dictionary {
        Some(dictionary) => context.decompress_using_ddict(out, frame, &dictionary.prepared),
        None => context.decompress(out, frame),
    };
    let _ = DECODER.try_with(|decoder| decoder.set(Some(context)));
    written.ok()
}

/// A compression context, with its level and dictionary.
pub(super) struct Encoder(CCtx<'static>);

impl Encoder {
    /// An empty dictionary is none.
    pub(super) fn new(level: i32, dictionary: &[u8]) -> Option<Self> {
        let mut context = CCtx::try_create()?;
        let level = level.clamp(zstd_safe::min_c_level(), zstd_safe::max_c_level());
        context.set_parameter(CParameter::CompressionLevel(level)).ok()?;
        // A table has one dictionary, so its frames need not name it.
        context.set_parameter(CParameter::DictIdFlag(false)).ok()?;
        context.load_dictionary(dictionary).ok()?;
        Some(Self(context))
    }

    /// Replaces the contents of `frame`, and returns its size.
    pub(super) fn compress(&mut self, body: &[u8], frame: &mut Vec<u8>) -> Option<usize> {
        frame.clear();
        frame.reserve(zstd_safe::compress_bound(body.len()));
        self.0.compress2(frame, body).ok()
    }
}

/// Trains a dictionary on samples of the given sizes, which lie one after another. It is `None` if
/// they are too few.
pub(crate) fn train(samples: &[u8], sizes: &[usize], most_bytes: usize) -> Option<Vec<u8>> {
    let mut dictionary = alloc::vec![0; most_bytes];
    let bytes = zstd_safe::train_from_buffer(&mut dictionary[..], samples, sizes).ok()?;
    dictionary.truncate(bytes);
    Some(dictionary)
}
