//! The life of an open store: its opening, its threads, and its close.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};
use std::time::Instant;
use std::{io, mem};

use remix_store::{Lock, Process, Store};

use super::primary::Primary;
use super::secondary::Secondary;
use crate::catalog::Catalog;
use crate::scheduler::{Lane, Runner, Scheduler, Threads};
use crate::shared::Shared;
use crate::stats::Counters;
use crate::storage::{self, CLOSING_TIME, Replay};
use crate::sync::Mutex;
use crate::version::VersionSet;
use crate::{Durability, Error, Options, Result};

/// What every public handle shares. The background threads hold only its role, so they never drop
/// what would wait for them.
pub(crate) struct Handle {
    shared: Arc<Shared>,
    /// The process that opened the store, kept here so that its check follows no pointer.
    process: Process,
    is_closed: AtomicBool,
    /// Tells this opening of a store from every other in the process.
    pub(crate) id: u64,
    pub(super) role: Role,
    /// Shared by the ingests that are writing a table, which a close waits for.
    ingests: RwLock<()>,
    #[cfg(feature = "async")]
    pub(super) workers: crate::workers::Workers,
    /// `None` once the store is closed.
    running: Mutex<Option<Running>>,
}

#[derive(Clone)]
pub(super) enum Role {
    Primary(Arc<Primary>),
    Secondary(Arc<Secondary>),
}

struct Running {
    threads: Threads,
    /// The thread that collects a bucket's garbage. A close waits for it last, and not for long.
    collector: Option<Threads>,
    /// `None` if the store is read-only.
    lock: Option<Lock>,
}

impl Handle {
    pub(crate) fn open(options: &Options, store: impl Store) -> Result<Self> {
        static OPENINGS: AtomicU64 = AtomicU64::new(0);
        options.check()?;
        let scheduler = Arc::<Scheduler>::default();
        let storage = storage::open(store, options, Arc::clone(&scheduler.queue));
        let share = |catalog: &Arc<Catalog>, replay: &Replay| {
            storage.folder().access().identify(storage.folder().store(), catalog.store_id);
            Arc::new(Shared {
                versions: VersionSet::new(options, Arc::clone(catalog), replay),
                options: options.clone(),
                folder: Arc::clone(storage.folder()),
                scheduler: Arc::clone(&scheduler),
                counters: Counters::default(),
                condemned: Default::default(),
            })
        };
        let no_thread = |error| Error::io("start a thread for", storage.folder().path(), error);
        let (shared, role, running) = if options.read_only {
            let (shared, secondary) = Secondary::open(storage.follower(), options, share)?;
            let lanes: &[Lane] =
                if options.refresh_interval.is_some() { &[Lane::Log] } else { &[] };
            let threads = Threads::start(&scheduler, lanes, &secondary).map_err(no_thread)?;
            (shared, Role::Secondary(secondary), Running { threads, collector: None, lock: None })
        } else {
            let recovered = storage.recover(options)?;
            let shared = share(&recovered.stored.catalog, &recovered.replay);
            let (primary, lock) = Primary::open(Arc::clone(&shared), recovered)?;
            let (threads, collector) = start_threads(&shared, &primary).map_err(|error| {
                // Otherwise a bucket would seem to have a writer still.
                let _ = primary.close();
                no_thread(error)
            })?;
            (shared, Role::Primary(primary), Running { threads, collector, lock: Some(lock) })
        };
        Ok(Self {
            process: shared.folder.process,
            shared,
            is_closed: AtomicBool::new(false),
            id: OPENINGS.fetch_add(1, Ordering::Relaxed),
            role,
            ingests: RwLock::default(),
            #[cfg(feature = "async")]
            workers: Default::default(),
            running: Mutex::new(Some(running)),
        })
    }

    /// Whether this is the process that opened the store.
    #[inline(always)]
    pub(crate) fn is_in_own_process(&self) -> bool {
        self.process.is_current()
    }

    #[inline(always)]
    pub(crate) fn is_open(&self) -> bool {
        self.is_in_own_process() && !self.is_closed.load(Ordering::Relaxed)
    }

    /// Every public call begins with this, before it takes any lock.
    #[inline(always)]
    pub(crate) fn check_open(&self) -> Result<()> {
        if self.is_open() { Ok(()) } else { Err(self.not_open()) }
    }

    #[cold]
    pub(crate) fn not_open(&self) -> Error {
        if self.is_in_own_process() {
            Error::Closed
        } else {
            Error::Forked { path: self.folder.path() }
        }
    }

    /// Keeps the store open and locked, for a caller that writes tables outside any job.
    pub(crate) fn hold_open(&self) -> Result<RwLockReadGuard<'_, ()>> {
        self.check_open()?;
        let held = self.ingests.read().unwrap_or_else(PoisonError::into_inner);
        self.check_open().map(|()| held)
    }

    /// The writer, for a call that changes the store.
    #[inline]
    pub(crate) fn primary(&self) -> Result<&Primary> {
        self.primary_if_any()?.ok_or(Error::ReadOnly)
    }

    /// The writer, for a call that has nothing to do in a read-only store.
    #[inline]
    pub(crate) fn primary_if_any(&self) -> Result<Option<&Primary>> {
        self.check_open()?;
        Ok(if let Role::Primary(primary) = &self.role { Some(primary) } else { None })
    }

    pub(crate) fn refresh(&self) -> Result<()> {
        self.check_open()?;
        if let Role::Secondary(secondary) = &self.role { secondary.refresh() } else { Ok(()) }
    }

    /// Does one piece of background work, and returns whether there was any.
    pub(crate) fn step(&self) -> Result<bool> {
        let Some(primary) = self.primary_if_any()? else { return Ok(false) };
        primary.step(|| self.scheduler.step(primary as &dyn Runner))
    }

    /// Waits for the async calls that have begun, whose futures may have been dropped.
    pub(crate) fn finish_async_calls(&self) {
        #[cfg(feature = "async")]
        if self.is_open() {
            self.workers.catch_up();
        }
    }

    /// Ends the threads, closes the store and frees its lock. A second call does nothing.
    pub(crate) fn close(&self) -> Result<()> {
        if !self.is_in_own_process() {
            return Err(self.not_open());
        }
        let mut running = self.running.lock();
        let Some(Running { threads, collector, lock: _lock }) = running.take() else {
            return Ok(());
        };
        self.is_closed.store(true, Ordering::Relaxed);
        drop(self.ingests.write());
        match &self.role {
            Role::Primary(primary) => {
                // The threads may take long to end, and none of them syncs the log meanwhile.
                let synced = primary.writes.persist(Durability::Sync);
                drop(threads);
                let (closed, committer) = (primary.close(), Arc::clone(&primary.committer));
                let deadline = Instant::now() + CLOSING_TIME;
                let finish = move || committer.finish_deleting(deadline);
                match collector {
                    Some(thread) => thread.finish_within(CLOSING_TIME, finish),
                    None => finish(),
                }
                synced.and(closed)
            }
            Role::Secondary(secondary) => {
                drop(threads);
                secondary.close();
                Ok(())
            }
        }
    }
}

/// A writer's threads, and apart from them that of a bucket's collector.
fn start_threads(
    shared: &Shared,
    primary: &Arc<Primary>,
) -> io::Result<(Threads, Option<Threads>)> {
    let start = |lanes: &[Lane]| Threads::start(&shared.scheduler, lanes, primary);
    if shared.options.background_threads == 0 {
        return Ok((start(&[])?, None));
    }
    let threads = start(&[Lane::Compaction, Lane::Log])?;
    let collector = primary.committer.collection.is_remote().then(|| start(&[Lane::Garbage]));
    Ok((threads, collector.transpose()?))
}

impl Deref for Handle {
    type Target = Shared;

    #[inline]
    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if !self.is_in_own_process() {
            // The threads do not exist here, and may have been halfway through changing any part.
            let threads = self.running.get_mut().take().map(|it| (it.threads, it.collector));
            mem::forget((threads, self.role.clone()));
        } else if let Err(error) = self.close() {
            tracing::warn!(%error, "the store did not close cleanly");
        }
    }
}
