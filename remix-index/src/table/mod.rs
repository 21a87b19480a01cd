//! Tables: sorted entries in blocks, with a count for each block, and no index or filter.

#[cfg(feature = "alloc")]
mod builder;
mod data_block;
mod layout;
mod reader;

#[cfg(feature = "alloc")]
pub use builder::TableBuilder;
pub use layout::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
pub use reader::{Table, TableState};
