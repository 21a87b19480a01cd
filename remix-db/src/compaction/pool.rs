//! What the jobs of one commit share.

use super::value_writer::ValuePool;
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::sync::Mutex;

pub(super) struct Pool {
    pub(super) values: ValuePool,
    /// Where their filters have dropped pairs.
    pub(super) filtered: Mutex<Vec<(KeyspaceId, Span)>>,
}
