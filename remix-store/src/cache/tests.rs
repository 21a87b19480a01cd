//! Small and large blocks in one budget, with as many shards as a large machine would have.

use std::ops::Range;
use std::sync::Arc;

use super::{Cache, Entry, FileNumber, OVERHEAD_BYTES, Request};

const CAPACITY: u64 = 16 << 20;
const SHARDS: u64 = 64;
const FILE: FileNumber = FileNumber(0);

const SMALL: u64 = 4096;
/// Twice a shard.
const LARGE: u64 = 2 * CAPACITY / SHARDS;

fn cache() -> Cache {
    let cache = Cache::with_shards(CAPACITY, SHARDS);
    assert_eq!((cache.0.shards.count(), cache.used_bytes()), (SHARDS, 0));
    cache
}

fn put(cache: &Cache, offsets: Range<u64>, weight: u64) {
    for offset in offsets {
        let bytes = vec![0; (weight - OVERHEAD_BYTES) as usize].into();
        let entry = Entry { file: FILE, request: Request::Unchecked(0..0), bytes };
        cache.keep((FILE, offset), Arc::new(entry));
        assert!(cache.used_bytes() <= cache.capacity_bytes());
    }
}

/// The weight of those of the blocks that the cache holds.
fn held(cache: &Cache, offsets: Range<u64>) -> u64 {
    let find = |key| cache.0.shards.peek(&key).or_else(|| cache.0.large.peek(&key));
    offsets.filter_map(|offset| find((FILE, offset))).map(|entry| entry.weight()).sum()
}

#[test]
fn a_block_of_three_quarters_of_a_full_cache_is_kept() {
    for shards in [1, 2, 16, SHARDS] {
        let cache = Cache::with_shards(CAPACITY, shards);
        put(&cache, 1..5000, SMALL);
        put(&cache, 0..1, CAPACITY / 4 * 3);
        assert_eq!(held(&cache, 0..1), CAPACITY / 4 * 3, "{shards} shards");
        assert_eq!(cache.used_bytes(), held(&cache, 0..5000));
        assert!(cache.used_bytes() > CAPACITY / 100 * 97);
    }
}

#[test]
fn a_block_larger_than_the_cache_evicts_nothing() {
    let cache = cache();
    put(&cache, 1..3, LARGE);
    put(&cache, 0..1, CAPACITY + 1);
    assert_eq!((held(&cache, 0..1), cache.used_bytes()), (0, 2 * LARGE));
}

#[test]
fn blocks_of_either_size_fill_the_whole_cache() {
    for weight in [SMALL, LARGE] {
        let (cache, offsets) = (cache(), 0..3 * CAPACITY / weight);
        put(&cache, offsets.clone(), weight);
        assert_eq!((held(&cache, offsets), cache.used_bytes()), (CAPACITY, CAPACITY));
    }
}

#[test]
fn small_blocks_take_the_cache_back_from_large_ones_that_are_not_used() {
    let cache = cache();
    put(&cache, 0..32, LARGE);
    for round in 1..30 {
        assert!(cache.0.large.get(&(FILE, 20)).is_some());
        put(&cache, round * 500..(round + 1) * 500, SMALL);
    }
    assert_eq!((held(&cache, 0..32), cache.hits()), (LARGE, 29));
    assert_eq!(held(&cache, 500..15_000), CAPACITY - LARGE);
}

#[test]
fn large_blocks_go_in_order_of_use_and_leave_small_ones_a_share() {
    let cache = cache();
    put(&cache, 1000..9000, SMALL);
    for offset in 0..100 {
        put(&cache, offset..offset + 1, LARGE);
        assert!(cache.0.large.get(&(FILE, 0)).is_some());
    }
    assert_eq!((held(&cache, 1..73), held(&cache, 73..100)), (0, 27 * LARGE));
    assert_eq!(held(&cache, 1000..9000), CAPACITY / 8);
}

#[test]
fn threads_that_insert_any_sizes_stay_within_the_capacity() {
    let cache = &cache();
    std::thread::scope(|scope| {
        for seed in 0..4 {
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for _ in 0..2000 {
                    let (offset, most_bits) = (random.u64(..1000), random.u32(9..23));
                    // A block always has the same size, as in a file.
                    let (offset, weight) = (offset << 5 | u64::from(most_bits), 1 << most_bits);
                    put(cache, offset..offset + 1, weight - offset % 200);
                }
            });
        }
    });
    assert_eq!(cache.used_bytes(), held(cache, 0..32_000));
}
