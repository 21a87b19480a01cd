//! The protocol in a bucket, which has no lock and no append. `docs/object-protocol.md` describes
//! it, and says why it is safe.

mod access;
mod checkpoint;
mod claim;
mod client;
mod collector;
mod deletions;
mod gc;
mod hint;
mod log;
mod look;
mod manifests;
mod mixture;
mod protocol;
mod remote;
mod survey;
mod takeover;
mod vacancy;

pub(crate) use gc::{garbage, grace_period};
pub(super) use protocol::ObjectStorage;

/// The size at which a table or the memtables must end. The write that fills them may have 1 GiB.
const MAX_TABLE_BYTES: u64 = 3 << 30;
