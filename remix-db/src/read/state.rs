//! What a read is fixed to.

use std::sync::Arc;

use super::ReadSet;
use super::stack::LayerStack;
use crate::Result;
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

    /// It borrows only what the state's `Arc`s point to, which [`OwnedCursor`](super::OwnedCursor)
    /// relies on.
    #[inline]
    pub(super) fn stack(&self) -> LayerStack<'_> {
        let writes = self.transaction.as_ref().and_then(|scope| scope.writes.as_ref());
        let own_writes = writes.map(|(memtable, at)| (&**memtable, *at));
        LayerStack { own_writes, layers: &self.layers, at: self.at }
    }

    /// Lends the value of `key` to `read`, if there is one.
    pub(crate) fn find(&self, key: &[u8], want: Want, read: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some((own, at)) = self.stack().own_writes
            && Layer::find([Layer::Memtable(own, at)], key, want, read)?
        {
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
