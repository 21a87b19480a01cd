//! Tables and the sorted view, through the public API. Compressed tables are covered when the
//! features `lz4` and `zstd` are on.

#![cfg(feature = "alloc")]

#[path = "../support/mod.rs"]
mod support;

mod annex;
mod compression;
mod conformance;
mod damage;
mod edge_cases;
mod errors;
mod failing_reads;
mod format;
mod hints;
mod in_place;
mod kinds;
mod padding;
mod properties;
mod reads;
mod rebuild;
mod seek_paths;
mod sizes;
mod snapshots;
mod table_builder;
mod table_format;
mod value_files;
