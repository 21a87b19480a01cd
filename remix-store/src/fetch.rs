//! A range of a file whose bytes may still be on their way.

use std::io::{self, ErrorKind};
use std::mem;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use crate::mutex::Mutex;

/// Any number of threads and tasks can wait for one fetch.
#[derive(Clone, Debug)]
pub struct Fetch {
    range: Range<u64>,
    slot: Arc<Slot>,
}

/// Ends a [`Fetch`]. Its drop does so with an error, so that a panic leaves no one waiting.
#[derive(Debug)]
pub struct Delivery(Arc<Slot>);

#[derive(Debug, Default)]
struct Slot {
    outcome: OnceLock<io::Result<Bytes>>,
    wakers: Mutex<Vec<Waker>>,
}

impl Fetch {
    /// A fetch that is under way.
    pub fn begin(range: Range<u64>) -> (Self, Delivery) {
        let slot = Arc::<Slot>::default();
        (Self { range, slot: Arc::clone(&slot) }, Delivery(slot))
    }

    /// A fetch that has ended with `bytes`, which lie at `offset`.
    pub fn ready(offset: u64, bytes: Bytes) -> Self {
        let (fetch, delivery) = Self::begin(offset..offset + bytes.len() as u64);
        delivery.deliver(Ok(bytes));
        fetch
    }

    /// What was asked for. Fewer bytes come if the file ends first.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// Whether its bytes have come.
    pub fn has_arrived(&self) -> bool {
        matches!(self.slot.outcome.get(), Some(Ok(_)))
    }

    /// Whether they never will.
    pub fn has_failed(&self) -> bool {
        matches!(self.slot.outcome.get(), Some(Err(_)))
    }

    /// Waits for the bytes, and lends those from `offset` of the file on.
    pub fn wait_from(&self, offset: u64) -> io::Result<&[u8]> {
        match self.slot.outcome.wait() {
            Ok(bytes) => Ok(bytes.get((offset - self.range.start) as usize..).unwrap_or(&[])),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        }
    }

    /// The same, as [`ReadAt::read_at`](crate::ReadAt::read_at) gives them.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        io::Read::read(&mut self.wait_from(offset)?, buffer)
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.slot.outcome.get().is_some()
    }

    pub(crate) fn wait_for_end(&self) {
        self.slot.outcome.wait();
    }

    pub(crate) fn poll_end(&self, context: &Context<'_>) -> Poll<()> {
        // The delivery takes this lock after it has set the outcome, so no waker is missed.
        let mut wakers = self.slot.wakers.lock();
        if self.has_ended() {
            return Poll::Ready(());
        }
        if !wakers.last().is_some_and(|last| last.will_wake(context.waker())) {
            wakers.push(context.waker().clone());
        }
        Poll::Pending
    }
}

impl Delivery {
    /// Wakes all who wait.
    pub fn deliver(self, outcome: io::Result<Bytes>) {
        self.0.outcome.get_or_init(|| outcome);
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let abandoned =
            || io::Error::new(ErrorKind::ConnectionAborted, "the request was abandoned");
        self.0.outcome.get_or_init(|| Err(abandoned()));
        let wakers = mem::take(&mut *self.0.wakers.lock());
        wakers.into_iter().for_each(Waker::wake);
    }
}
