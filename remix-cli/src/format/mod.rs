//! The formats that `load` reads and `dump` writes. Each can hold any bytes.
//!
//! A file is read as its author meant. Where that is in doubt, the reading stops with an error that
//! names the option that settles it.
//!
//! This module uses nothing else of the command, so that the fuzz target can build it alone.

mod detect;
pub(crate) mod expiry;
mod item;
pub(crate) mod json;
mod ldb;
mod lines;
mod mdb;
pub(crate) mod notation;
mod options;
mod reader;
mod table;
mod writer;

#[cfg(test)]
mod tests;

pub(crate) use item::{Item, Pair};
pub(crate) use mdb::MapSize;
pub(crate) use options::{Format, ReadOptions, WriteOptions};
pub(crate) use reader::{check_limits, read};
pub(crate) use table::TableWriter;
pub(crate) use writer::Writer;
