//! The formats that `load` reads and `dump` writes. Each can hold any bytes.
//!
//! This module uses nothing else of the command, so that the fuzz target can build it alone.

mod detect;
pub(crate) mod json;
mod ldb;
mod lines;
mod mdb;
pub(crate) mod notation;
mod oddities;
mod options;
mod reader;
mod record;
mod table;
mod utf16;
mod writer;

#[cfg(test)]
mod tests;

pub(crate) use mdb::MapSize;
pub(crate) use options::{Format, ReadOptions, WriteOptions};
pub(crate) use reader::{Reader, check_limits};
pub(crate) use record::{Item, Record};
pub(crate) use table::TableWriter;
pub(crate) use writer::Writer;
