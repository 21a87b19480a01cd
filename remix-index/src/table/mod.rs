//! Tables: sorted entries in blocks, with a count for each block, and no index or filter.

mod block_rest;
#[cfg(feature = "alloc")]
mod builder;
mod layout;
mod reader;

pub(crate) use block_rest::BlockRest;
#[cfg(feature = "alloc")]
pub use builder::TableBuilder;
pub use layout::{MAX_KEY_BYTES, MAX_OPERANDS_BYTES, MAX_VALUE_BYTES};
pub use reader::{Table, TableState};
