//! What a read is fixed to.

use std::sync::Arc;

use super::ReadSet;
use crate::Result;
use crate::catalog::Depth;
use crate::memtable::{Memtable, Sequence};
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::sharded_arc::{Shard, ShardedArc};
use crate::sync::Mutex;
use crate::version::{Layer, Layers, Want};

/// One keyspace as of one write.
#[derive(Clone)]
pub(crate) struct ReadState {
    pub(crate) layers: Shard<Layers>,
    pub(crate) at: Sequence,
    pub(crate) transaction: Option<Arc<TransactionScope>>,
}

/// What a transaction adds to a read state: its own writes, and a record of what it reads.
pub(crate) struct TransactionScope {
    pub(crate) keyspace: KeyspaceId,
    pub(crate) writes: Option<(Arc<Memtable>, Sequence)>,
    pub(crate) reads: Arc<Mutex<ReadSet>>,
}

impl ReadState {
    #[inline]
    pub(crate) fn new(layers: &ShardedArc<Layers>, at: Sequence) -> Self {
        Self { layers: layers.shard(), at, transaction: None }
    }

    pub(crate) fn empty() -> Self {
        Self::new(&ShardedArc::default(), 0)
    }

    /// The layers that hold anything and lie above the bottom level, the newest first.
    #[inline]
    pub(super) fn upper_layers(&self) -> impl Iterator<Item = Layer<'_>> {
        self.own_writes().into_iter().chain(self.layers.above(Depth::Bottom, self.at))
    }

    #[inline]
    fn own_writes(&self) -> Option<Layer<'_>> {
        let (memtable, at) = self.transaction.as_ref()?.writes.as_ref()?;
        Some(Layer::Memtable(memtable, *at))
    }

    /// Lends the value of `key` to `read`, if there is one.
    pub(crate) fn find(&self, key: &[u8], want: Want, read: &mut dyn FnMut(&[u8])) -> Result<()> {
        if self.transaction.is_some() && Layer::find(self.own_writes(), key, want, read)? {
            return Ok(());
        }
        self.note_read(|| Span::inclusive(key, key));
        self.layers.find(key, self.at, want, read)
    }

    /// In a transaction, records that the result depends on these keys.
    #[inline]
    pub(crate) fn note_read(&self, span: impl FnOnce() -> Span) {
        if let Some(transaction) = &self.transaction {
            transaction.reads.lock().add(transaction.keyspace, span());
        }
    }
}

/// Runs a `find` with a reader that can be called only once, and returns what that reader returns.
#[inline(always)]
pub(crate) fn lend_once<T>(
    read: impl FnOnce(&[u8]) -> T,
    find: impl FnOnce(&mut dyn FnMut(&[u8])) -> Result<()>,
) -> Result<Option<T>> {
    let (mut read, mut result) = (Some(read), None);
    find(&mut |value| result = read.take().map(|read| read(value)))?;
    Ok(result)
}
