//! Where a store lives: the protocols for a folder and for a bucket.
//!
//! [`open`] chooses one. Above this module, only the collection of garbage asks which. A writer
//! gets a [`Log`], a [`ManifestStore`] and a [`Collector`] of unused files. A reader gets a [`Follower`].

mod collection;
mod local;
mod object;
mod protocol;
mod replay;
mod reserve;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use remix_store::{Lock, Objects, Store};

pub(crate) use collection::{CLOSING_TIME, Collection};
pub(crate) use object::{garbage as bucket_garbage, grace_period as bucket_grace_period};
pub(crate) use protocol::Protocol;
pub(crate) use replay::Replay;
pub(crate) use reserve::{Reserve, Tier};

use crate::catalog::Catalog;
use crate::catalog::manifest::{Chain, Close, Stored};
use crate::files::{FileName, Folder};
use crate::functions::Definitions;
use crate::log::{LogExtent, RecordBuffer};
use crate::scheduler::TaskQueue;
use crate::{Durability, Error, Options, Result};

/// How often an opening or a refresh starts again because another process has got ahead of it.
const ATTEMPTS: usize = 100;

/// Chooses the protocol for `store`. It does no I/O. `queue` is told of files to delete.
pub(crate) fn open(
    store: impl Store,
    options: &Options,
    queue: Arc<TaskQueue>,
) -> Box<dyn Protocol> {
    match store.objects().map(Objects::requests) {
        Some(sent) => Box::new(object::ObjectStorage::new(store, sent, options, queue)),
        None => Box::new(local::LocalStorage::new(store, options, queue)),
    }
}

/// Gives each of some encoded batches to the function that it is called with.
pub(crate) type Batches<'a> = &'a dyn Fn(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>;

/// I/O that needs no access to the log, and so is done outside the writers' lock.
pub(crate) type SlowIo = Box<dyn FnOnce() -> Result<()>>;

/// The write-ahead log. It has an *active* part, which takes new records, and from a switch of
/// memtables until their flush a *frozen* part too. After any error it must not be used again.
pub(crate) trait Log: Send {
    /// Hands the pending records to the operating system, if there is one to hold them.
    fn write_out(&mut self, records: &mut RecordBuffer) -> Result<()>;

    /// Fails if something else has deleted the log, with all that was synced.
    fn check_exists(&self) -> Result<()>;

    /// Returns the I/O that makes all records so far durable. More can be added while that runs,
    /// but [`end_sync`](Self::end_sync) must come before the next sync begins.
    fn begin_sync(&mut self, records: &mut RecordBuffer) -> Result<SlowIo>;

    fn end_sync(&mut self, records: &mut RecordBuffer) -> Result<()>;

    /// Freezes the active part, which must be synced, and returns the buffer of the new one.
    /// It does no I/O.
    fn switch(&mut self) -> RecordBuffer;

    /// Returns the I/O that readies the part for the next switch. A flush runs it before its commit.
    fn prepare_next(&self) -> SlowIo;

    /// What a commit should record now. That of a flush leaves out the frozen part.
    fn extent(&self, is_flush: bool) -> LogExtent;

    /// A flush has been committed.
    fn retire_frozen(&mut self);

    /// Whether it is in so many pieces that a flush is worth while, however little they hold. The
    /// bar is lower `at_rest`, which is at an opening or a close.
    fn is_fragmented(&self, at_rest: bool) -> bool;
}

pub(crate) trait ManifestStore: Send {
    /// The number of the manifest that follows `chain`.
    fn next_number(&self, chain: &Chain) -> u64;

    /// Commits the newest manifest of `new`, which takes the place of `old`. After a failure the
    /// commit may or may not have landed.
    fn commit(&self, old: &Chain, new: &Chain, bytes: Vec<u8>, has_new_files: bool) -> Result<()>;

    /// Whether another writer has added a manifest to `chain`, which a lock would rule out.
    fn has_successor(&self, _chain: &Chain) -> Result<bool> {
        Ok(false)
    }

    /// The mark for a last manifest that records `logs`. `None` where a lock tells of a close.
    fn close_mark(&self, _logs: &LogExtent) -> Option<Close> {
        None
    }
}

/// Deletes the files that the store no longer needs.
pub(crate) trait Collector: Send {
    /// Whether its work is requests to a server, for which nothing else should wait.
    fn is_remote(&self) -> bool;

    /// Takes in files that nothing in this process needs, with their sizes, and the newest commit.
    /// It does no I/O.
    fn add(&mut self, unused: Vec<(FileName, u64)>, commit: Option<Commit>);

    /// Deletes some of what may go now, and returns whether there was anything to do. What it fails
    /// to delete, it tries again later.
    fn collect(&mut self) -> Result<bool>;

    /// Tells later openings where the store stands, if that is news. Returns whether it was.
    fn leave_hint(&mut self) -> bool {
        false
    }

    /// How long until [`collect`](Self::collect) has more to do.
    fn next_due(&self) -> Option<Duration>;

    /// Whether something has failed, and has yet to succeed.
    fn is_failing(&self) -> bool;

    fn tally(&self) -> Tally;
}

/// A commit that has landed, so that older manifests and logs may be garbage.
pub(crate) struct Commit {
    pub(crate) chain: Chain,
    pub(crate) logs: LogExtent,
    /// About the size of that garbage.
    pub(crate) freed_bytes: u64,
}

/// How much garbage a [`Collector`] has, and how much it has deleted.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) waiting_bytes: u64,
    pub(crate) collected_bytes: u64,
}

/// Reads a store that another process may be writing.
pub(crate) trait Follower: Send {
    /// All that the writer has made durable so far. The memtables may be those of an earlier call,
    /// with later writes added. None outlasts an ingest, which first has the writer flush.
    fn catch_up(&mut self, definitions: &Definitions) -> Result<(&Arc<Catalog>, &Replay)>;

    /// Whether the writer keeps files for a while after its last use of them, so that a reader can
    /// copy them.
    fn has_grace_period(&self) -> bool;
}

/// A store that has just been opened for writing.
pub(crate) struct Recovered {
    pub(crate) lock: Lock,
    pub(crate) stored: Stored,
    pub(crate) replay: Replay,
    pub(crate) log: ActiveLog,
    pub(crate) manifests: Box<dyn ManifestStore>,
    pub(crate) collector: Box<dyn Collector>,
    /// The size at which a table must end.
    pub(crate) max_table_bytes: u64,
    /// The size of the manifests that the opening wrote.
    pub(crate) manifest_bytes: u64,
}

/// A [`Log`] that is ready for writes.
pub(crate) struct ActiveLog {
    pub(crate) log: Box<dyn Log>,
    pub(crate) records: RecordBuffer,
    /// The size of the logs of earlier openings, which stay until the next flush.
    pub(crate) inherited_bytes: u64,
    /// The least level at which a write waits for a sync.
    pub(crate) sync_level: Durability,
    /// How long other writes wait for the background sync.
    pub(crate) sync_interval: Duration,
}

fn overtaken(folder: &Folder) -> Error {
    let reason = format!("a writer got ahead of {ATTEMPTS} attempts in a row");
    Error::io("catch up with", folder.path(), io::Error::new(ErrorKind::ResourceBusy, reason))
}
