//! Cutting a store's unflushed writes into batches, most of which the next backup finds again.
//!
//! The writes come in order of key, and each decides by its own hash whether a batch ends with it.
//! So one more write changes its own batch, and seldom any other.

use std::mem;

use xxhash_rust::xxh3::xxh3_64;

use crate::Result;
use crate::instance::Image;

/// A batch has at least this much, and on average twice as much. A larger write has one to itself.
const LEAST_BYTES: usize = 64 << 10;

/// A batch ends here even if no hash says so.
const MOST_BYTES: usize = 512 << 10;

/// Gives `add` each batch, in the order of replay.
pub(super) fn cut(image: &Image, mut add: impl FnMut(Vec<u8>) -> Result<()>) -> Result<()> {
    let mut batch = Vec::new();
    image.visit_unflushed(|operation| {
        if operation.change.bytes() >= LEAST_BYTES && !batch.is_empty() {
            add(mem::take(&mut batch))?;
        }
        let start = batch.len();
        operation.encode(&mut batch);
        let encoded = &batch[start..];
        let is_chosen = || xxh3_64(encoded) % (LEAST_BYTES as u64) < encoded.len() as u64;
        let ends = batch.len() >= MOST_BYTES || (batch.len() >= LEAST_BYTES && is_chosen());
        if ends { add(mem::take(&mut batch)) } else { Ok(()) }
    })?;
    if batch.is_empty() { Ok(()) } else { add(batch) }
}
