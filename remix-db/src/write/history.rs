//! The keys written since each open transaction began, in which it looks for conflicts.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::read::SortedReads;
use crate::stats::Charge;
use crate::sync::Mutex;

/// How many writes a transaction checks at a time, while writers wait to record theirs.
const WRITES_AT_ONCE: usize = 1024;

/// The least bound, so that small memtables do not make short transactions conflict.
const LEAST_LIMIT_BYTES: u64 = 16 << 20;

type Write = (KeyspaceId, Span);

/// The writers' end. Only transactions own the record, so nothing is kept while none is open.
pub(super) struct History {
    recent: Weak<Mutex<Recent>>,
    limit_bytes: usize,
    transaction_bytes: Arc<AtomicU64>,
}

/// One transaction's place in the history.
pub(crate) struct Watch {
    recent: Arc<Mutex<Recent>>,
    /// The number of the first write that it has not checked.
    position: u64,
    _token: Arc<()>,
}

struct Recent {
    writes: VecDeque<Write>,
    /// The number of the first of `writes`.
    first: u64,
    bytes: usize,
    /// Where each transaction began, the oldest first, with a token that ends with it.
    starts: VecDeque<(u64, Weak<()>)>,
    memory: Charge,
}

impl History {
    /// It holds at most a quarter of `memtable_bytes`, and counts that in `transaction_bytes`.
    pub(super) fn new(memtable_bytes: u64, transaction_bytes: Arc<AtomicU64>) -> Self {
        let limit_bytes =
            (memtable_bytes / 4).max(LEAST_LIMIT_BYTES).try_into().unwrap_or(usize::MAX);
        Self { recent: Weak::new(), limit_bytes, transaction_bytes }
    }

    /// Starts to keep the writes from now on, for one transaction.
    pub(super) fn watch(&mut self) -> Watch {
        let recent = self.recent.upgrade().unwrap_or_else(|| Recent::new(&self.transaction_bytes));
        self.recent = Arc::downgrade(&recent);
        Watch::new(recent)
    }

    #[inline]
    pub(super) fn record(&self, writes: impl Iterator<Item = Write>) {
        if let Some(recent) = self.recent.upgrade() {
            recent.lock().record(writes, self.limit_bytes);
        }
    }
}

impl Recent {
    fn new(total: &Arc<AtomicU64>) -> Arc<Mutex<Self>> {
        let (writes, starts, memory) = (VecDeque::new(), VecDeque::new(), Charge::new(total));
        Arc::new(Mutex::new(Self { writes, first: 0, bytes: 0, starts, memory }))
    }

    fn end(&self) -> u64 {
        self.first + self.writes.len() as u64
    }

    #[inline(never)]
    fn record(&mut self, writes: impl Iterator<Item = Write>, limit_bytes: usize) {
        for write in writes {
            self.bytes += write.1.memory_bytes();
            self.writes.push_back(write);
            // Past the limit the oldest transaction is given up, and will conflict.
            self.forget_unneeded();
            while self.bytes > limit_bytes && self.starts.pop_front().is_some() {
                self.forget_unneeded();
            }
        }
        if self.writes.len() < self.writes.capacity() / 8 {
            self.writes.shrink_to(2 * self.writes.len() + WRITES_AT_ONCE);
        }
        let spare = self.writes.capacity() - self.writes.len();
        self.memory.set(self.bytes + spare * size_of::<Write>());
    }

    /// Drops the writes from before the oldest transaction that is still open.
    fn forget_unneeded(&mut self) {
        while self.starts.pop_front_if(|(_, token)| token.strong_count() == 0).is_some() {}
        let oldest = self.starts.front().map_or(self.end(), |&(position, _)| position);
        let unneeded = self.writes.drain(..(oldest - self.first) as usize);
        self.bytes -= unneeded.map(|(_, span)| span.memory_bytes()).sum::<usize>();
        self.first = oldest;
    }
}

impl Watch {
    fn new(recent: Arc<Mutex<Recent>>) -> Self {
        let (token, mut locked) = (Arc::new(()), recent.lock());
        if locked.starts.len() == locked.starts.capacity() {
            locked.starts.retain(|(_, token)| token.strong_count() > 0);
        }
        let position = locked.end();
        locked.starts.push_back((position, Arc::downgrade(&token)));
        drop(locked);
        Self { recent, position, _token: token }
    }

    /// For a transaction that can never commit.
    pub(crate) fn detached() -> Self {
        Self::new(Recent::new(&Arc::default()))
    }

    /// Goes through the writes since its last call, and returns whether all are clear of `reads`.
    /// If some have been forgotten, it must assume that they are not.
    pub(crate) fn catch_up(&mut self, reads: &SortedReads) -> bool {
        loop {
            let recent = self.recent.lock();
            if reads.is_empty() || self.position == recent.end() {
                return true;
            }
            let Some(checked) = self.position.checked_sub(recent.first) else { return false };
            for (keyspace, span) in recent.writes.range(checked as usize..).take(WRITES_AT_ONCE) {
                if reads.overlaps(*keyspace, span) {
                    return false;
                }
                self.position += 1;
            }
        }
    }
}
