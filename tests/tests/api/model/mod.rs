//! Random operations on a store and on `BTreeMap`s, which must agree.
//!
//! A seed decides whether the default keyspace has a merge operator, keys that expire or a filter. It
//! gives the same operations under every configuration, until a filter or a sweep has come sooner in one.
//! `REMIX_SEED` chooses the first seed and `REMIX_SEEDS` how many are run.

mod atomic;
mod input;
mod oracle;
mod reads;
mod rules;
mod run;
mod transactions;
mod undefined;
mod writes;

use std::panic::{self, AssertUnwindSafe};

use remix_db::{Access, Compression, SegmentSize};
use remix_tests::setting;

use rules::ALL_RULES;
use run::{Run, Work};

const DEFAULT_SEEDS: u64 = ALL_RULES.len() as u64;
const OPERATIONS: usize = 1500;

#[derive(Clone, Copy, Debug)]
enum Medium {
    SimulatedDisk,
    RealDisk,
    ObjectStore,
}

#[derive(Clone, Copy, Debug)]
struct Configuration {
    segment_size: SegmentSize,
    compression: Compression,
    large_value_bytes: Option<u64>,
    access: Access,
    medium: Medium,
    background_threads: usize,
    memtable_bytes: u64,
    table_bytes: u64,
    cache_bytes: u64,
    /// How many more keys each opening puts after each of the usual ones.
    ballast: u8,
}

const PLAIN: Configuration = Configuration {
    segment_size: SegmentSize::D32,
    compression: Compression::None,
    large_value_bytes: None,
    access: Access::Map,
    medium: Medium::SimulatedDisk,
    background_threads: 0,
    memtable_bytes: 16 << 10,
    table_bytes: 4 << 10,
    cache_bytes: 1 << 20,
    ballast: 0,
};

fn check(configuration: Configuration) {
    let first = setting("REMIX_SEED");
    let count = setting("REMIX_SEEDS").unwrap_or(if first.is_some() { 1 } else { DEFAULT_SEEDS });
    let mut work = Work::default();
    for seed in (first.unwrap_or(0)..).take(count as usize) {
        let mut done = 0;
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
            let mut run = Run::new(configuration, seed, &mut work).unwrap();
            while done < OPERATIONS {
                run.operate().unwrap();
                done += 1;
            }
            run.finish().unwrap();
        }));
        assert!(outcome.is_ok(), "REMIX_SEED={seed} fails at operation {done}: {configuration:?}");
    }
    // One seed alone need not reach everything.
    if count >= DEFAULT_SEEDS {
        assert!(work.minor > 0 && work.major > 0 && work.split > 0 && work.manual > 0, "{work:?}");
        assert!(work.staged > 0 && work.aborted > 0 && work.most_staged_runs > 1, "{work:?}");
        assert!(work.value_bytes > 0 && work.collected > 0, "{work:?}");
        assert!(configuration.large_value_bytes.is_none() || work.moved_bytes > 0, "{work:?}");
        assert!(work.cleanings > 0 && work.joins > 0, "{work:?}");
        let levels = if configuration.ballast > 0 { 3 } else { 2 };
        assert!(work.drains > 0 && work.most_levels >= levels, "{work:?}");
        let is_bucket = matches!(configuration.medium, Medium::ObjectStore);
        assert!(is_bucket || (work.edits > 0 && work.snapshots > 0), "{work:?}");
        assert!(work.most_partitions > 3 && work.conflicts > 0, "{work:?}");
        assert!(configuration.background_threads > 0 || work.frozen_reads > 0, "{work:?}");
        assert!(work.expired > 0 && work.revived > 0 && work.filtered > 0, "{work:?}");
        assert!(work.conflicts_by_expiry > 0 && work.expiries_beside_reads > 0, "{work:?}");
        assert!(work.conflicts_by_filter > 0 && work.racing_merges > 0, "{work:?}");
        assert!(work.operands_in_levels > 0 && work.expired_in_levels > 0, "{work:?}");
        assert!(work.undefined_reads > 0, "{work:?}");
    }
}

#[test]
fn agrees_when_stepped_by_hand() {
    check(PLAIN);
}

#[test]
fn agrees_with_the_smallest_tables_and_segments_and_no_cache() {
    check(Configuration {
        segment_size: SegmentSize::D16,
        access: Access::Pread,
        memtable_bytes: 8 << 10,
        table_bytes: 1 << 10,
        cache_bytes: 0,
        ..PLAIN
    });
}

#[test]
fn agrees_when_the_store_dwarfs_the_memtables() {
    check(Configuration { memtable_bytes: 4 << 10, table_bytes: 8 << 10, ..PLAIN });
}

#[test]
fn agrees_in_a_store_of_three_levels() {
    check(Configuration { memtable_bytes: 1 << 10, table_bytes: 2 << 10, ballast: 3, ..PLAIN });
}

#[test]
fn agrees_when_half_of_all_values_are_stored_apart() {
    check(Configuration { large_value_bytes: Some(20), memtable_bytes: 8 << 10, ..PLAIN });
}

#[test]
fn agrees_with_zstd_and_background_threads() {
    check(Configuration {
        segment_size: SegmentSize::D64,
        compression: Compression::Zstd,
        large_value_bytes: Some(200),
        access: Access::Pread,
        background_threads: 3,
        cache_bytes: 64 << 10,
        ..PLAIN
    });
}

#[test]
fn agrees_with_lz4_in_a_real_folder() {
    check(Configuration {
        compression: Compression::Lz4,
        large_value_bytes: Some(300),
        medium: Medium::RealDisk,
        background_threads: 2,
        memtable_bytes: 32 << 10,
        table_bytes: 2 << 10,
        ..PLAIN
    });
}

#[test]
fn agrees_in_a_bucket_on_any_server() {
    check(Configuration {
        medium: Medium::ObjectStore,
        large_value_bytes: Some(300),
        background_threads: 2,
        cache_bytes: 8 << 20,
        ..PLAIN
    });
}
