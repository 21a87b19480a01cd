//! The state of an open store, and all that changes it.
//!
//! Readers load the current [`Version`] and take no lock. Everything else takes some of these, and
//! always in this order:
//!
//! | Lock | Held for |
//! |---|---|
//! | `stepping` | one step of background work |
//! | `pause` | the commit of an ingest, which writers wait out |
//! | `compaction` | any change to tables, from reading them to the commit; or one refresh |
//! | `trash.emptying` | the deletion of files |
//! | `followed` | one refresh of a reader on an object store |
//! | `manifest` | one commit |
//! | `synced` | one sync of the log |
//! | `writer` | one append to the log and the memtables, or the swap of a version |
//!
//! No one waits on a condition. Whoever needs a flush takes the `compaction` lock, and then either
//! finds it done or does it. So a store works the same with no background thread.

mod checkpoint;
mod commit;
mod flush;
mod handle;
mod history;
mod ingest;
mod keyspaces;
mod object;
mod read_only;
mod recovery;
mod report;
mod reserve;
mod shortage;
mod throttle;
mod timer;
mod upkeep;
mod worker;
mod write;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub(crate) use handle::Handle;
pub(crate) use history::{History, Reads};
pub(crate) use ingest::Ingested;
use object::{Collector, Remote};
pub(crate) use recovery::{find_catalog, list_existing, list_logs};
use reserve::Reserve;
use writer::{Logs, Writer};

use crate::catalog::KeyspaceEntry;
use crate::compaction::{Destination, Progress};
use crate::files::Folder;
use crate::memtable::Sequence;
use crate::stats::Counters;
use crate::sync::{ArcSwap, Mutex};
use crate::version::Version;
use crate::{Durability, Options, Result};

pub(crate) struct Engine {
    pub(crate) current: ArcSwap<Version>,
    /// Tells this opening of a store from every other in the process.
    pub(crate) instance: u64,
    pub(crate) options: Options,
    pub(crate) folder: Arc<Folder>,
    pub(crate) counters: Counters,
    pub(crate) snapshots: AtomicU64,
    /// How many commits have deleted data ahead of a flush of the writes before them.
    early_deletions: AtomicU64,
    /// Whether a flush or a merge has run out of room. Merges are put off until there is some.
    spares_room: AtomicBool,
    /// Whether there has been no search for upkeep since the opening.
    is_just_opened: AtomicBool,
    /// Whether the tables have changed since a search for upkeep last found none.
    is_upkeep_due: AtomicBool,
    early_sync_bytes: u64,
    is_early_sync_due: AtomicBool,
    have_memtables_grown: AtomicBool,
    progress: Progress,
    /// The least level at which a write waits for a sync. An object store has no operating system
    /// to hold a write.
    sync_level: Durability,
    /// `Some` for a writer on an object store.
    collector: Option<Collector>,
    /// What a reader on an object store shows.
    followed: Option<Mutex<Remote>>,
    stepping: Mutex<()>,
    pause: Mutex<()>,
    compaction: Mutex<()>,
    /// The number of the current manifest.
    manifest: Mutex<u64>,
    /// The last write that is known to be on disk.
    synced: Mutex<Sequence>,
    /// Boxed, to keep what every write changes away from what every read needs.
    writer: Box<Mutex<Writer>>,
}

impl Engine {
    fn new(
        options: Options,
        folder: Arc<Folder>,
        manifest: u64,
        version: Version,
        logs: Result<Logs>,
    ) -> Self {
        static INSTANCES: AtomicU64 = AtomicU64::new(0);
        let version = Arc::new(version);
        Self {
            instance: INSTANCES.fetch_add(1, Ordering::Relaxed),
            early_sync_bytes: write::early_sync_bytes(&options),
            is_early_sync_due: AtomicBool::new(false),
            have_memtables_grown: AtomicBool::new(false),
            options,
            sync_level: if folder.is_remote() { Durability::Os } else { Durability::Sync },
            collector: None,
            followed: None,
            folder,
            counters: Counters::default(),
            snapshots: AtomicU64::new(0),
            early_deletions: AtomicU64::new(0),
            spares_room: AtomicBool::new(false),
            is_just_opened: AtomicBool::new(true),
            is_upkeep_due: AtomicBool::new(true),
            progress: Progress::default(),
            stepping: Mutex::new(()),
            pause: Mutex::new(()),
            compaction: Mutex::new(()),
            manifest: Mutex::new(manifest),
            synced: Mutex::new(version.visible()),
            writer: Box::new(Mutex::new(Writer::new(Arc::clone(&version), logs))),
            current: ArcSwap::new(version),
        }
    }

    pub(crate) fn destination(&self, keyspace: &KeyspaceEntry) -> Destination {
        let most_bytes = if self.folder.is_remote() { object::MAX_UPLOAD_BYTES } else { u64::MAX };
        Destination {
            folder: Arc::clone(&self.folder),
            store_id: self.current.load().catalog.store_id,
            keyspace: keyspace.id,
            options: keyspace.options.clone(),
            table_bytes: keyspace
                .options
                .table_bytes
                .unwrap_or(self.options.table_bytes)
                .min(most_bytes),
            is_staged: false,
        }
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.writer.lock().logs().map(drop)
    }
}
