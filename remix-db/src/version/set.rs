//! The current version, and how a successor is installed.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use super::{Layers, Memtables, Version};
use crate::Options;
use crate::catalog::{Catalog, KeyspaceEntry};
use crate::clock::{Clock, Time};
use crate::functions::Definitions;
use crate::memo::Epoch;
use crate::memtable::{Memtable, Sequence};
use crate::operation::{DefaultExpiries, KeyspaceId};
use crate::options::Setting;
use crate::range::Span;
use crate::storage::Replay;
use crate::sync::{ArcSwap, Mutex};

pub(crate) struct VersionSet {
    /// Readers load it, and take no lock.
    pub(crate) current: ArcSwap<Version>,
    /// Memtables that have left the store, in case a reader still holds them.
    retired: Mutex<Vec<Weak<Memtable>>>,
    pub(crate) clock: Arc<Clock>,
    definitions: Definitions,
    /// Whether any keyspace has a time to live. It spares other stores' puts a look at the version.
    has_time_to_live: AtomicBool,
}

impl VersionSet {
    /// For a store that has just been read.
    pub(crate) fn new(options: &Options, catalog: Arc<Catalog>, replay: &Replay) -> Self {
        let set = Self {
            current: ArcSwap::new(Arc::new(Version::closed())),
            retired: Mutex::default(),
            clock: Arc::new(Clock::new(options.time_source.clone())),
            definitions: options.definitions.clone(),
            has_time_to_live: AtomicBool::new(false),
        };
        set.install_replayed(&Version::closed(), catalog, replay);
        set
    }

    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        Arc::clone(&self.current.load().catalog)
    }

    /// The expiry of a key that is put into a keyspace now, with none of its own.
    #[inline]
    pub(crate) fn default_expiry(&self, id: KeyspaceId) -> Time {
        if !self.has_time_to_live.load(Ordering::Acquire) {
            return Time::NEVER;
        }
        self.current.load().layers(id).map_or(Time::NEVER, |layers| layers.default_expiry())
    }

    /// The same for each of some keyspaces.
    #[inline]
    pub(crate) fn default_expiries(
        &self,
        ids: impl Iterator<Item = KeyspaceId>,
    ) -> DefaultExpiries {
        let all = ids.map(|id| (id, self.default_expiry(id)));
        DefaultExpiries(all.filter(|&(_, expiry)| expiry != Time::NEVER).collect())
    }

    /// Makes a successor of `old` current, and returns it. `memtables` gives each keyspace's
    /// memtables from its old layers, and `filtered` tells where filters have dropped pairs.
    /// The caller must keep out all writes and other installs.
    pub(crate) fn install(
        &self,
        old: &Version,
        catalog: Arc<Catalog>,
        visible: Sequence,
        filtered: &[(KeyspaceId, Span)],
        memtables: impl Fn(&Layers) -> Memtables,
    ) -> Arc<Version> {
        let layers = |keyspace: &KeyspaceEntry| {
            let before = old.layers(keyspace.id).map(|it| &**it);
            let memtables = before.map_or_else(Memtables::default, &memtables);
            self.layers(keyspace, memtables, before, filtered.iter().any(|it| it.0 == keyspace.id))
        };
        self.replace(old, Version::new(catalog, visible, layers))
    }

    /// As [`install`](Self::install), with the memtables of a replay.
    pub(crate) fn install_replayed(&self, old: &Version, catalog: Arc<Catalog>, replay: &Replay) {
        let layers = |keyspace: &KeyspaceEntry| {
            let (active, frozen) = replay.memtables(keyspace.id);
            let memtables = (active.cloned().unwrap_or_default(), frozen.cloned());
            let before = old.layers(keyspace.id).map(|it| &**it);
            // A follower is not told what a filter drops, and the writer's clock may be ahead of its own.
            let has_filtered = keyspace.options.compaction_filter != Setting::Unnamed;
            let may_have_dropped = before.is_some_and(|before| {
                (has_filtered || before.has_expiring()) && !before.levels.is_same(&keyspace.levels)
            });
            self.layers(keyspace, memtables, before, may_have_dropped)
        };
        self.replace(old, Version::new(catalog, replay.sequence, layers));
    }

    /// A keyspace's layers in a new version, which follow those from `before`.
    fn layers(
        &self,
        KeyspaceEntry { options, levels, .. }: &KeyspaceEntry,
        (active, frozen): Memtables,
        before: Option<&Layers>,
        starts_epoch: bool,
    ) -> Layers {
        let (floor, Epoch(epoch)) = before.map(|it| (it.floor, it.epoch)).unwrap_or_default();
        Layers {
            has_older_expiring: levels.has_expiring() || frozen.iter().any(|it| it.has_expiring()),
            active,
            frozen,
            levels: levels.clone(),
            operator: options.merge_operator.as_ref().map(|name| self.definitions.operator(name)),
            time_to_live: options.get_time_to_live(),
            clock: Arc::clone(&self.clock),
            floor: if before.is_some_and(Layers::has_expiring) {
                self.clock.floor()
            } else {
                floor
            },
            epoch: Epoch(epoch + u64::from(starts_epoch)),
        }
    }

    /// As [`install`](Self::install), for a version that is already made.
    pub(crate) fn replace(&self, old: &Version, new: Version) -> Arc<Version> {
        let (new, mut retired) = (Arc::new(new), self.retired.lock());
        retired.retain(|memtable| memtable.strong_count() > 0);
        for (keyspace, layers) in old.keyspaces() {
            let kept = || new.layers(keyspace.id).into_iter().flat_map(|it| it.memtables());
            let gone = layers.memtables().filter(|old| !kept().any(|new| Arc::ptr_eq(old, new)));
            retired.extend(gone.map(Arc::downgrade));
        }
        drop(retired);
        let has_time_to_live = new.keyspaces().any(|(_, layers)| layers.time_to_live.is_some());
        self.has_time_to_live.store(has_time_to_live, Ordering::Release);
        self.current.store(Arc::clone(&new));
        new
    }

    /// The size of the memtables that only snapshots, views and cursors still hold.
    pub(crate) fn held_memory_bytes(&self) -> u64 {
        let held = Vec::from_iter(self.retired.lock().iter().filter_map(Weak::upgrade));
        held.iter().map(|memtable| memtable.bytes() as u64).sum()
    }
}
