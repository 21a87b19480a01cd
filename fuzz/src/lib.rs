//! The fuzz targets. `docs/reliability.md` tells how to run them.
//!
//! Each target is a module with two functions. `run` feeds an input to the parser, panics on a
//! fault, and returns `None` if the input was refused. `seeds` makes inputs with our own writers.
//!
//! A fuzzer cannot guess a checksum, so `run` computes or skips them. The formats are restated here
//! from the documents, and the code under test is built as it ships.

pub mod backup;
pub mod block;
pub mod bucket;
pub mod load;
pub mod log;
pub mod manifest;
pub mod remix;
pub mod table;
pub mod values;
pub mod whole_store;

mod exercise;
mod files;
mod forged;
#[path = "../../remix-cli/src/format/mod.rs"]
#[expect(dead_code, unused_imports, reason = "the `load` target needs only part of it")]
mod format;
mod input;
mod objects;
mod store;
