//! Value files: RemixDB's large values, to which its tables [refer](crate::Kind::Reference).
//!
//! They are here for the frame that they share with tables. The index does not use them.

mod builder;
mod layout;
mod reader;

pub use builder::ValueFileBuilder;
pub use layout::{MAX_VALUE_FILE_BYTES, ValueId};
pub use reader::{ValueFile, ValuePlace};
