//! The protocol on an object store, which has no lock and no append. `docs/object-storage.md`
//! describes it, and says why it is safe.

mod collector;
mod long_log;
mod opening;
mod remote;

pub(super) use collector::Collector;
pub(super) use remote::{Remote, log_objects, newest_catalog};

/// How often an opening or a refresh starts again because another process has got ahead of it.
const ATTEMPTS: usize = 100;

/// The size at which a table or the memtables must end. S3 takes 5 GiB in one upload, and what
/// fills them may have 1 GiB.
pub(super) const MAX_UPLOAD_BYTES: u64 = 3 << 30;
