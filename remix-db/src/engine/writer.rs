//! What the `writer` lock guards.

use std::ops::Range;
use std::sync::{Arc, Weak};

use super::shortage::Shortage;
use super::throttle::Throttle;
use super::{History, Reserve};
use crate::catalog::Catalog;
use crate::log::{LogExtent, LogFile, LogWriter};
use crate::memtable::{Memtable, Sequence};
use crate::operation::{Change, Operation};
use crate::range::Span;
use crate::sync::ArcSwap;
use crate::version::{Layers, Version};
use crate::{Error, Result};

pub(super) struct Logs {
    pub(super) active: LogWriter,
    /// `None` from a switch until the frozen memtables have been flushed.
    pub(super) next: Option<LogWriter>,
    /// The length of the frozen memtables' log; zero if there is none.
    pub(super) sealed_bytes: u64,
}

impl Logs {
    /// What recovery would have to copy.
    pub(super) fn bytes(&self) -> u64 {
        self.sealed_bytes + self.active.bytes()
    }

    /// What a commit should say in the place of `recorded`: as much of each log as is synced by
    /// now. A flush retires the frozen memtables' log, and brings the next.
    pub(super) fn extent(&self, recorded: LogExtent, flushed: Option<&LogWriter>) -> LogExtent {
        let is_frozen = self.next.is_none() && flushed.is_none();
        match recorded {
            LogExtent::Files([earlier, _]) if is_frozen => LogExtent::Files([
                LogFile { synced_bytes: self.sealed_bytes, ..earlier },
                self.active.file(),
            ]),
            LogExtent::Files([_, later]) => {
                LogExtent::Files([self.active.file(), flushed.map_or(later, LogWriter::file)])
            }
            LogExtent::Objects { floor, .. } => {
                let Range { start, end } = self.active.objects();
                LogExtent::Objects { floor: if is_frozen { floor } else { start }, end }
            }
        }
    }
}

pub(super) struct Writer {
    /// Or why the store takes no writes.
    logs: Result<Logs>,
    pub(super) version: Arc<Version>,
    pub(super) sequence: Sequence,
    /// The size of all active memtables.
    pub(super) memtable_bytes: u64,
    /// The size of the tables that their range deletes cover, some perhaps more than once.
    pub(super) covered_bytes: u64,
    /// Whether the active log has yet to get its [early sync](super::Engine::sync_early).
    pub(super) awaits_early_sync: bool,
    /// Whether an ingest is being committed.
    pub(super) is_paused: bool,
    pub(super) reserve: Reserve,
    pub(super) shortage: Option<Shortage>,
    pub(super) throttle: Throttle,
    pub(super) history: History,
    /// Memtables that have left the store, in case a reader still holds them.
    pub(super) retired: Vec<Weak<Memtable>>,
}

impl Writer {
    pub(super) fn new(version: Arc<Version>, logs: Result<Logs>) -> Self {
        Self {
            logs,
            sequence: version.visible(),
            memtable_bytes: active_bytes(&version),
            covered_bytes: covered_bytes(&version),
            version,
            awaits_early_sync: true,
            is_paused: false,
            reserve: Reserve::default(),
            shortage: None,
            throttle: Throttle::default(),
            history: History::default(),
            retired: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn logs(&mut self) -> Result<&mut Logs> {
        self.logs.as_mut().map_err(|error| error.clone())
    }

    /// What counts toward the next flush.
    #[inline]
    pub(super) fn used_bytes(&mut self) -> Result<u64> {
        Ok(self.memtable_bytes.max(self.logs()?.active.bytes()))
    }

    /// Does I/O on the active log. A failure leaves its state unknown, and so ends all writing.
    #[inline]
    pub(super) fn with_log<T>(
        &mut self,
        io: impl FnOnce(&mut LogWriter) -> Result<T>,
    ) -> Result<T> {
        io(&mut self.logs()?.active).map_err(|error| self.fail(error))
    }

    /// Refuses all writes from now on, and gives `error` back.
    #[cold]
    pub(super) fn fail(&mut self, error: Error) -> Error {
        if self.logs.is_ok() {
            self.covered_bytes = 0;
            tracing::error!(%error, "the store takes no more writes");
            self.logs = Err(match &error {
                Error::Fenced => Error::Fenced,
                cause => Error::WritesRefused { cause: Arc::new(cause.clone()) },
            });
        }
        error
    }

    /// Starts on a batch's first insert, whose cache miss then passes during the log's write.
    #[inline]
    pub(super) fn prepare<'a>(&self, mut operations: impl Iterator<Item = Operation<'a>>) {
        if let Some(Operation { keyspace, change: Change::Set(key, _) }) = operations.next()
            && let Some(layers) = self.version.layers(keyspace)
        {
            layers.active.prepare_insert(key);
        }
    }

    /// Adds a batch to the memtables, and shows all of it to readers at once.
    #[inline]
    pub(super) fn apply<'a>(&mut self, operations: impl Iterator<Item = Operation<'a>>) {
        for Operation { keyspace, change } in operations {
            let Some(layers) = self.version.layers(keyspace) else { continue };
            let before = layers.active.bytes();
            self.sequence += 1;
            change.apply(&layers.active, self.sequence);
            if let Change::DeleteRange(start, end) = change {
                let covered = layers.views.bytes_within(&Span::new(start, end));
                self.covered_bytes = self.covered_bytes.saturating_add(covered);
            }
            self.memtable_bytes += (layers.active.bytes() - before) as u64;
        }
        self.version.publish(self.sequence);
    }

    /// Replaces the version. `memtables` gives each keyspace's new active and frozen one.
    ///
    /// Returns the old version, which may be slow to drop: let go of the lock first.
    #[must_use]
    pub(super) fn install(
        &mut self,
        current: &ArcSwap<Version>,
        catalog: Arc<Catalog>,
        memtables: impl Fn(&Layers) -> (Arc<Memtable>, Option<Arc<Memtable>>),
    ) -> Arc<Version> {
        let old = Arc::clone(&self.version);
        self.version = Arc::new(Version::new(catalog, self.sequence, |id| {
            old.layers(id).map_or_else(Default::default, |layers| memtables(layers))
        }));
        self.memtable_bytes = active_bytes(&self.version);
        current.store(Arc::clone(&self.version));

        self.retired.retain(|memtable| memtable.strong_count() > 0);
        for (keyspace, layers) in old.catalog.keyspaces.iter().zip(&old.keyspaces) {
            let kept =
                || self.version.layers(keyspace.id).into_iter().flat_map(|new| new.memtables());
            let gone = layers.memtables().filter(|old| !kept().any(|new| Arc::ptr_eq(old, new)));
            self.retired.extend(gone.map(Arc::downgrade));
        }
        old
    }
}

fn active_bytes(version: &Version) -> u64 {
    version.keyspaces.iter().map(|layers| layers.active.bytes() as u64).sum()
}

/// For the range deletes that an opening has replayed.
fn covered_bytes(version: &Version) -> u64 {
    let of_keyspace = |layers: &Layers| {
        let ranges = layers.active.deleted_ranges(Sequence::MAX)?;
        let covered = |span| layers.views.bytes_within(&span);
        Some(ranges.within(&Span::default()).map(covered).fold(0, u64::saturating_add))
    };
    version.keyspaces.iter().filter_map(|layers| of_keyspace(layers)).fold(0, u64::saturating_add)
}
