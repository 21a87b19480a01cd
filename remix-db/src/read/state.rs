//! What a read is fixed to.

use std::sync::Arc;

use super::ReadSet;
use super::stack::LayerStack;
use crate::memtable::{Memtable, Sequence};
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::sharded_arc::{Shard, ShardedArc};
use crate::sync::Mutex;
use crate::version::{Layer, Layers, Want};
use crate::{Bytes, Result};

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
            && Layer::find_in_memory([Layer::Memtable(own, at)], key, read)?
        {
            return Ok(());
        }
        self.note_read(|| Span::inclusive(key, key));
        self.layers.find(key, self.at, want, read)
    }

    /// Copies of the values of `keys`, whose reads overlap.
    pub(crate) fn get_each(&self, keys: &[&[u8]], values: &mut [Option<Bytes>]) -> Result<()> {
        if self.transaction.is_none() {
            return self
                .layers
                .find_each(keys, self.at, &mut |at, it| values[at] = Some(it.into()));
        }
        let (mut unknown, mut numbers) = (Vec::new(), Vec::new());
        let own = self.stack().own_writes.map(|(own, at)| Layer::Memtable(own, at));
        for (number, &key) in keys.iter().enumerate() {
            if !Layer::find_in_memory(own, key, &mut |it| values[number] = Some(it.into()))? {
                self.note_read(|| Span::inclusive(key, key));
                unknown.push(key);
                numbers.push(number);
            }
        }
        self.layers
            .find_each(&unknown, self.at, &mut |at, it| values[numbers[at]] = Some(it.into()))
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
