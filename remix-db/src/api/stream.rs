//! The pairs of a range, for async callers.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use super::Cursor;
use crate::instance::{Handle, asynchronous};
use crate::sharded_arc::Shard;
use crate::{Bytes, Result};

/// Pairs are read in batches, which double from the first size to the second.
const FIRST_BATCH_PAIRS: usize = 1;
const MOST_BATCH_PAIRS: usize = 512;
const MOST_BATCH_BYTES: usize = 256 << 10;

type Pair = (Bytes, Bytes);

/// The pairs of a range, as they were when it was made. See [`View::stream`](crate::View::stream).
///
/// It is a [`futures_core::Stream`], and [`next`](Self::next) serves a program without that trait.
/// An error ends it.
#[must_use = "a stream reads nothing until it is polled"]
pub struct Stream {
    /// Pairs that have been read, and not yet given.
    batch: VecDeque<Pair>,
    /// It reads the next batch. `None` once there is no other.
    reading: Option<Pin<Box<dyn Future<Output = Result<Scan>> + Send>>>,
}

struct Scan {
    cursor: Cursor,
    handle: Shard<Handle>,
    batch: VecDeque<Pair>,
    batch_pairs: usize,
    last_key: Option<Bytes>,
    /// Whether the cursor stands on that key. A move that meets a missing block loses its place.
    is_placed: bool,
    has_ended: bool,
}

impl Scan {
    fn read_batch(&mut self) -> Result<()> {
        let mut bytes = 0;
        while self.batch.len() < self.batch_pairs && bytes < MOST_BATCH_BYTES {
            let moved = match (mem::take(&mut self.is_placed), &self.last_key) {
                (true, _) => self.cursor.next(),
                (false, Some(key)) => self.cursor.seek(Bytes::successor(key)),
                (false, None) => self.cursor.first(),
            };
            let pair = match moved {
                // The next batch begins at this failure.
                Err(_) if !self.batch.is_empty() => break,
                moved => moved?,
            };
            self.has_ended = pair.is_none();
            let Some((key, value)) = pair else { break };
            bytes += key.len() + value.len();
            self.batch.push_back((key.into(), value.into()));
            (self.last_key, self.is_placed) = (Some(key.into()), true);
        }
        self.batch_pairs = (2 * self.batch_pairs).min(MOST_BATCH_PAIRS);
        Ok(())
    }

    async fn with_next_batch(self) -> Result<Self> {
        // A consumer that never waits would keep the executor to itself.
        if self.batch_pairs == MOST_BATCH_PAIRS {
            asynchronous::yield_now().await;
        }
        Ok(asynchronous::read(&self.handle.clone(), self, Self::read_batch).await?.0)
    }
}

impl Stream {
    pub(super) fn new(handle: Shard<Handle>, cursor: Cursor) -> Self {
        let scan = Scan {
            cursor,
            handle,
            batch: VecDeque::new(),
            batch_pairs: FIRST_BATCH_PAIRS,
            last_key: None,
            is_placed: false,
            has_ended: false,
        };
        Self { batch: VecDeque::new(), reading: Some(Box::pin(scan.with_next_batch())) }
    }

    /// The next pair. If this future is dropped, the stream loses nothing.
    pub async fn next(&mut self) -> Option<Result<(Bytes, Bytes)>> {
        poll_fn(|context| futures_core::Stream::poll_next(Pin::new(&mut *self), context)).await
    }
}

impl futures_core::Stream for Stream {
    type Item = Result<(Bytes, Bytes)>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.batch.is_empty()
            && let Some(reading) = &mut self.reading
        {
            let read = ready!(reading.as_mut().poll(context));
            self.reading = None;
            let mut scan = read?;
            mem::swap(&mut self.batch, &mut scan.batch);
            if !scan.has_ended {
                self.reading = Some(Box::pin(scan.with_next_batch()));
            }
        }
        Poll::Ready(self.batch.pop_front().map(Ok))
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stream").finish_non_exhaustive()
    }
}
