//! index
#![no_std]
#[cfg(feature = "alloc")]
extern crate alloc;
mod compression;
mod error;
mod source;
pub use compression::Compression;
pub use error::*;
pub use source::{Block, BlockSource, CheckOnce, InMemory, PAGE_BYTES};
