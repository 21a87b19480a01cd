//! What a read is fixed to.

use std::sync::Arc;

use super::ReadSet;
use super::stack::LayerStack;
use crate::clock::Time;
use crate::entry::EntryKind;
use crate::memtable::{Memtable, Sequence};
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::sharded_arc::{Shard, ShardedArc};
use crate::sync::Mutex;
use crate::version::{Layers, Lookup, Want};
use crate::{Bytes, Result};

/// One keyspace as of one write and one time.
#[derive(Clone)]
pub(crate) struct ReadState {
    pub(crate) layers: Shard<Layers>,
    pub(crate) at: Sequence,
    pub(crate) now: Time,
    pub(crate) transaction: Option<Arc<TransactionScope>>,
}

/// What a transaction adds to a read state: its own writes, and a record of what it reads.
pub(crate) struct TransactionScope {
    pub(crate) keyspace: KeyspaceId,
    pub(crate) writes: Option<(Arc<Memtable>, Sequence)>,
    pub(crate) reads: Arc<Mutex<ReadSet>>,
}

impl ReadState {
    /// `now` must have been read before `at`, unless the layers have nothing that expires. Or a key
    /// could seem to have expired although a write had renewed it in time.
    #[inline]
    pub(crate) fn new(layers: &ShardedArc<Layers>, at: Sequence, now: Time) -> Self {
        Self { layers: layers.shard(), at, now: now.max(layers.floor), transaction: None }
    }

    pub(crate) fn empty() -> Self {
        Self::new(&ShardedArc::default(), 0, Time::default())
    }

    /// It borrows only what the state's `Arc`s point to, which [`OwnedCursor`](super::OwnedCursor)
    /// relies on.
    #[inline]
    pub(super) fn stack(&self) -> LayerStack<'_> {
        let writes = self.transaction.as_ref().and_then(|scope| scope.writes.as_ref());
        let own_writes = writes.map(|(memtable, at)| (&**memtable, *at));
        LayerStack { own_writes, layers: &self.layers, at: self.at, now: self.now }
    }

    #[inline]
    fn lookup(&self) -> Lookup<'_> {
        Lookup { layers: &self.layers, at: self.at, now: self.now }
    }

    /// Lends the value of `key` to `read`, if there is one. Returns that value's expiry.
    pub(crate) fn find(&self, key: &[u8], want: Want, read: &mut dyn FnMut(&[u8])) -> Result<Time> {
        if let Some(expiry) = self.find_in_own_writes(key, want, read)? {
            return Ok(expiry);
        }
        self.note_read(|| Span::inclusive(key, key));
        self.lookup().find(key, want, read).inspect(|&expiry| self.note_expiry(expiry))
    }

    /// The same, or `None` if a transaction's own writes know nothing of `key`.
    #[inline]
    fn find_in_own_writes(
        &self,
        key: &[u8],
        want: Want,
        read: &mut dyn FnMut(&[u8]),
    ) -> Result<Option<Time>> {
        let Some((own, at)) = self.stack().own_writes else { return Ok(None) };
        let found = own.get(key, at).map(|kind| match (kind, want) {
            (EntryKind::Operand(_), Want::Pair) => {
                if own.versions(key, at).all(EntryKind::is_operand) {
                    self.note_read(|| Span::inclusive(key, key));
                }
                self.lookup().fold(Some((own, at)), key, read)
            }
            _ => self.lookup().lend(kind, key, want, read),
        });
        found.transpose()
    }

    /// Copies of the values of `keys`, whose reads overlap.
    pub(crate) fn get_each(&self, keys: &[&[u8]], values: &mut [Option<Bytes>]) -> Result<()> {
        if self.transaction.is_none() {
            return self
                .lookup()
                .find_each(keys, &mut |at, it| values[at] = Some(it.into()))
                .map(drop);
        }
        let (mut unknown, mut numbers) = (Vec::new(), Vec::new());
        for (number, &key) in keys.iter().enumerate() {
            let read = &mut |value: &[u8]| values[number] = Some(value.into());
            if self.find_in_own_writes(key, Want::Pair, read)?.is_none() {
                self.note_read(|| Span::inclusive(key, key));
                unknown.push(key);
                numbers.push(number);
            }
        }
        let read = &mut |at: usize, value: &[u8]| values[numbers[at]] = Some(value.into());
        self.lookup().find_each(&unknown, read).map(|expiry| self.note_expiry(expiry))
    }

    /// In a transaction, records that no key which it has just read expires before `expiry`.
    #[inline]
    pub(crate) fn note_expiry(&self, expiry: Time) {
        if let Some(transaction) = self.transaction.as_ref().filter(|_| expiry != Time::NEVER) {
            transaction.reads.lock().add_expiry(expiry);
        }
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
    find: impl FnOnce(&mut dyn FnMut(&[u8])) -> Result<Time>,
) -> Result<Option<T>> {
    let (mut read, mut result) = (Some(read), None);
    find(&mut |value| result = read.take().map(|read| read(value)))?;
    Ok(result)
}
