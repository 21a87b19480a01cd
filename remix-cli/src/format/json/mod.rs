//! JSON, as `load` reads it and as the commands print it.

mod read;
mod write;

pub(super) use read::{is_whole, read, starts_file};
pub(super) use write::write_string;
pub(crate) use write::{Shown, insert_bytes, write_line, write_pair};

/// A JSON string cannot hold any bytes, so a field with this after its name has them in hex.
const HEX_SUFFIX: &str = "_hex";

/// When the field `key` expires. Files have fields such as `expires` for their own ends, and a load
/// must not lose their pairs for that.
const EXPIRY_FIELD: &str = "key_expiry";
