//! Lines of `key<TAB>value`, in which any bytes can be written.

mod escape;
mod reader;
mod utf16;

pub(crate) use escape::{unescape, write_field, write_pair};
pub(crate) use reader::{Dialect, Reader};
