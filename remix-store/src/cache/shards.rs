//! The part of the cache that threads share without waiting: shards of equal, fixed capacity.
//!
//! Capacity is lent to large blocks by *ballast*, an entry in each shard that has weight but no
//! bytes, and is never evicted. `quick_cache`'s own `set_capacity` rounds its inner proportions down
//! at each call, and so would wear them away.

use std::sync::Arc;

use quick_cache::{DefaultHashBuilder, Lifecycle, OptionsBuilder, Weighter};
use remix_index::PAGE_BYTES;

use super::{Entry, FileNumber, Key};

/// No file is ever given this number.
const BALLAST_FILE: FileNumber = FileNumber(u64::MAX);

#[derive(Clone)]
enum Item {
    Block(Arc<Entry>),
    Ballast(u64),
}

impl Item {
    fn into_block(self) -> Option<Arc<Entry>> {
        match self {
            Self::Block(entry) => Some(entry),
            Self::Ballast(_) => None,
        }
    }
}

#[derive(Clone)]
struct Policy;

impl Weighter<Key, Item> for Policy {
    fn weight(&self, _: &Key, item: &Item) -> u64 {
        match item {
            Item::Block(entry) => entry.weight(),
            Item::Ballast(bytes) => *bytes,
        }
    }
}

impl Lifecycle<Key, Item> for Policy {
    /// Evicted items, which are freed once the shard's lock is released. Most inserts evict at
    /// most two, and any more are freed at once.
    type RequestState = [Option<Item>; 2];

    fn is_pinned(&self, _: &Key, item: &Item) -> bool {
        matches!(item, Item::Ballast(_))
    }

    fn begin_request(&self) -> Self::RequestState {
        [None, None]
    }

    fn on_evict(&self, evicted: &mut Self::RequestState, _: Key, item: Item) {
        evicted[usize::from(evicted[0].is_some())] = Some(item);
    }
}

pub(super) struct Shards {
    items: quick_cache::sync::Cache<Key, Item, Policy, DefaultHashBuilder, Policy>,
    /// One key for each shard.
    ballast_keys: Vec<Key>,
}

impl Shards {
    pub(super) fn new(capacity_bytes: u64, shards: u64) -> Self {
        let pages = usize::try_from(capacity_bytes / PAGE_BYTES as u64).unwrap_or(usize::MAX);
        let options = OptionsBuilder::new()
            .shards(shards as usize)
            .estimated_items_capacity(pages.max(1))
            // Each shard's share would otherwise be rounded up, past the capacity.
            .weight_capacity(capacity_bytes / shards * shards)
            .build()
            .expect("both required options are set");
        let items = quick_cache::sync::Cache::with_options(options, Policy, <_>::default(), Policy);

        let mut keys = vec![None; items.num_shards()];
        let (mut key, mut missing) = ((BALLAST_FILE, 0), keys.len());
        while missing > 0 {
            missing -= usize::from(keys[items.shard_index(&key)].replace(key).is_none());
            key.1 += 1;
        }
        let shards = Self { items, ballast_keys: keys.into_iter().flatten().collect() };
        // In an empty shard the ballast counts as hot, and stays so. New blocks then keep their
        // share of the shard, in which they wait for a second use.
        shards.set_ballast(0);
        shards
    }

    pub(super) fn count(&self) -> u64 {
        self.ballast_keys.len() as u64
    }

    /// The capacity of each shard.
    pub(super) fn shard_bytes(&self) -> u64 {
        self.items.shard_capacity()
    }

    /// Takes so much of each shard's capacity, and evicts blocks to free it.
    pub(super) fn set_ballast(&self, bytes: u64) {
        self.ballast_keys.iter().for_each(|&key| self.items.insert(key, Item::Ballast(bytes)));
    }

    /// With the ballast.
    pub(super) fn used_bytes(&self) -> u64 {
        self.items.weight()
    }

    pub(super) fn hits(&self) -> u64 {
        self.items.hits()
    }

    pub(super) fn get(&self, key: &Key) -> Option<Arc<Entry>> {
        self.items.get(key)?.into_block()
    }

    pub(super) fn peek(&self, key: &Key) -> Option<Arc<Entry>> {
        self.items.peek(key)?.into_block()
    }

    pub(super) fn insert(&self, key: Key, entry: Arc<Entry>) {
        self.items.insert(key, Item::Block(entry));
    }
}
