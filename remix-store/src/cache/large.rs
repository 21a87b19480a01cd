//! Blocks that would crowd a shard or not fit one, which are kept together under one lock.
//!
//! They borrow their capacity from all the shards alike, so either kind of block can fill the cache.
//! A large block goes when newer large ones need its room, or when the cache has taken in its whole
//! capacity since that block's last use.

use std::collections::HashMap;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::shards::Shards;
use super::{Entry, Key};

/// Once the shards have had a block, they keep one part in so many of their capacity.
const KEPT_SHARE: u64 = 8;

/// How often unused large blocks are looked for, while the cache takes in its capacity.
const EXPIRY_CHECKS: u64 = 16;

pub(super) struct LargeBlocks {
    state: RwLock<State>,
    /// Any heavier block is large. A lighter one fits what a shard keeps.
    threshold_bytes: u64,
    capacity_bytes: u64,
    /// Spares a cache that has no large block from taking the lock.
    is_empty: AtomicBool,
    /// Whether the shards' own share is set aside. It changes once, under the write lock.
    shards_are_used: AtomicBool,
    /// The bytes that the cache has taken in while it had large blocks.
    clock: AtomicU64,
    hits: AtomicU64,
}

#[derive(Default)]
struct State {
    blocks: HashMap<Key, Held>,
    bytes: u64,
    /// What each shard has lent. Together, that is at least `bytes`.
    ballast_bytes: u64,
}

struct Held {
    entry: Arc<Entry>,
    /// By the clock.
    last_use: AtomicU64,
}

impl State {
    fn remove(&mut self, key: &Key) {
        self.bytes -= self.blocks.remove(key).map_or(0, |held| held.entry.weight());
    }

    /// A search will do: there are at most about eight blocks for each shard.
    fn evict_down_to(&mut self, bytes: u64) {
        while self.bytes > bytes
            && let Some((&oldest, _)) =
                self.blocks.iter().min_by_key(|(_, held)| held.last_use.load(Relaxed))
        {
            self.remove(&oldest);
        }
    }
}

impl LargeBlocks {
    pub(super) fn new(shards: &Shards) -> Self {
        let threshold_bytes = match shards.count() {
            // A lone shard takes any block of up to 97% of the capacity.
            1 => u64::MAX,
            _ => shards.shard_bytes() / KEPT_SHARE,
        };
        Self {
            state: RwLock::default(),
            threshold_bytes,
            capacity_bytes: shards.shard_bytes() * shards.count(),
            is_empty: AtomicBool::new(true),
            shards_are_used: AtomicBool::new(false),
            clock: AtomicU64::new(0),
            hits: AtomicU64::new(0),
        }
    }

    pub(super) fn takes(&self, entry: &Entry) -> bool {
        entry.weight() > self.threshold_bytes
    }

    pub(super) fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }

    /// Of the whole cache.
    pub(super) fn used_bytes(&self, shards: &Shards) -> u64 {
        let state = self.read();
        shards.used_bytes() - state.ballast_bytes * shards.count() + state.bytes
    }

    pub(super) fn get(&self, key: &Key) -> Option<Arc<Entry>> {
        self.find(key, |held| {
            held.last_use.store(self.clock.load(Relaxed), Relaxed);
            self.hits.fetch_add(1, Relaxed);
        })
    }

    pub(super) fn peek(&self, key: &Key) -> Option<Arc<Entry>> {
        self.find(key, |_| {})
    }

    fn find(&self, key: &Key, on_hit: impl FnOnce(&Held)) -> Option<Arc<Entry>> {
        if self.is_empty.load(Relaxed) {
            return None;
        }
        let state = self.read();
        let held = state.blocks.get(key)?;
        on_hit(held);
        Some(Arc::clone(&held.entry))
    }

    pub(super) fn insert(&self, key: Key, entry: Arc<Entry>, shards: &Shards) {
        let (mut state, weight) = (self.write(), entry.weight());
        let Some(room) = self.limit_bytes(shards).checked_sub(weight) else { return };
        state.remove(&key);
        state.evict_down_to(room);
        let last_use = AtomicU64::new(self.clock.fetch_add(weight, Relaxed));
        state.blocks.insert(key, Held { entry, last_use });
        state.bytes += weight;
        self.settle(&mut state, shards);
    }

    /// Must precede the insert of `entry` into the shards. It returns to them what is due.
    pub(super) fn make_way_for(&self, entry: &Entry, shards: &Shards) {
        if !self.shards_are_used.load(Acquire) {
            let mut state = self.write();
            state.evict_down_to(self.shared_limit_bytes(shards));
            self.settle(&mut state, shards);
            self.shards_are_used.store(true, Release);
        }
        if self.is_empty.load(Relaxed) {
            return;
        }
        let before = self.clock.fetch_add(entry.weight(), Relaxed);
        let (now, period) = (before + entry.weight(), self.capacity_bytes.div_ceil(EXPIRY_CHECKS));
        if before / period != now / period {
            let mut state = self.write();
            let oldest_kept = now.saturating_sub(self.capacity_bytes);
            state.blocks.retain(|_, held| *held.last_use.get_mut() >= oldest_kept);
            state.bytes = state.blocks.values().map(|held| held.entry.weight()).sum();
            self.settle(&mut state, shards);
        }
    }

    /// The most that large blocks may take. The caller holds the write lock.
    fn limit_bytes(&self, shards: &Shards) -> u64 {
        match self.shards_are_used.load(Relaxed) {
            true => self.shared_limit_bytes(shards),
            false => self.capacity_bytes,
        }
    }

    fn shared_limit_bytes(&self, shards: &Shards) -> u64 {
        self.capacity_bytes - shards.shard_bytes() / KEPT_SHARE * shards.count()
    }

    /// Brings the ballast into line with the blocks.
    fn settle(&self, state: &mut State, shards: &Shards) {
        let ballast_bytes = state.bytes.div_ceil(shards.count());
        if ballast_bytes != state.ballast_bytes {
            shards.set_ballast(ballast_bytes);
            state.ballast_bytes = ballast_bytes;
        }
        self.is_empty.store(state.blocks.is_empty(), Relaxed);
    }

    fn read(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }
}
