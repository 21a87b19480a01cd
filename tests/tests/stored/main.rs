//! Stores as they are found on disk: damaged ones, and those of earlier formats.

#![forbid(unsafe_code)]

mod annex;
mod contents;
mod fixture;
mod forge;
mod forged_logs;
mod forged_manifests;
mod migration;
mod old_buckets;
mod old_formats;
mod repair;
mod salvaged_rules;
