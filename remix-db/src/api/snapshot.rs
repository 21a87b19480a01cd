//! One moment of a whole store.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::clock::Time;
use crate::instance::Handle;
use crate::memtable::Sequence;
use crate::operation::KeyspaceId;
use crate::read::ReadState;
use crate::version::Version;

/// All keyspaces as they were at one moment. Read it through [`Keyspace::at`](crate::Keyspace::at).
///
/// It reads at its own time too, so a key that had not expired by then stays in it.
///
/// It is cheap to make. While it lives it holds the memtables and the files of its moment, so an
/// old one costs memory and disk space; [`Stats`](crate::Stats) shows how much.
///
/// ```
/// # use remix_db::{Options, SimDisk};
/// # let db = Options::new().open_store(SimDisk::new())?;
/// db.put("pear", "hard")?;
/// let before = db.snapshot();
/// db.put("pear", "ripe")?;
/// assert_eq!(db.at(&before).get("pear")?.unwrap(), "hard");
/// # Ok::<(), remix_db::Error>(())
/// ```
#[derive(Clone)]
pub struct Snapshot(Arc<Held>);

struct Held {
    version: Arc<Version>,
    at: Sequence,
    now: Time,
    handle: Arc<Handle>,
}

impl Snapshot {
    /// `now` must have been read before the version was loaded.
    pub(crate) fn new(handle: Arc<Handle>, version: Arc<Version>, at: Sequence, now: Time) -> Self {
        handle.counters.snapshots.fetch_add(1, Ordering::Relaxed);
        Self(Arc::new(Held { now: now.max(version.floor), version, at, handle }))
    }

    pub(crate) fn now(&self) -> Time {
        self.0.now
    }

    pub(crate) fn handle(&self) -> &Arc<Handle> {
        &self.0.handle
    }

    /// A keyspace that was created later is empty. `None` if it had been dropped.
    pub(crate) fn state_of(&self, keyspace: KeyspaceId) -> Option<ReadState> {
        let Held { version, at, now, .. } = &*self.0;
        match version.layers(keyspace) {
            // Reads of a keyspace with no expiries all take one time, so that they share their memos.
            Some(layers) if !layers.has_expiring() => {
                Some(ReadState::new(layers, *at, layers.floor))
            }
            Some(layers) => Some(ReadState::new(layers, *at, *now)),
            None => (keyspace >= version.catalog.next_keyspace).then(ReadState::empty),
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.handle.counters.snapshots.fetch_sub(1, Ordering::Relaxed);
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("sequence", &self.0.at).finish_non_exhaustive()
    }
}
