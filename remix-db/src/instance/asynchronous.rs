//! Async calls, which need no particular executor and never block one.
//!
//! A read is an [attempt](remix_store::attempt) on the caller's thread. In a bucket it stops at a
//! missing block, awaits that, and starts again. Where it would wait for a local disk, it moves to a
//! worker. Writes and syncs always do, since either can wait for a lock that is held during I/O.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::Poll;

use remix_store::attempt::{Attempted, Attempts};

use super::Handle;
use crate::{Durability, Result};

/// A read that walks far, as through deleted keys, would repeat too much in each further attempt.
const MOST_ATTEMPTS: usize = 64;

/// Runs `work`, which reads through `state`, until it needs no more blocks. Gives `state` back.
pub(crate) async fn read<S: Send + 'static, T: Send + 'static>(
    handle: &Handle,
    mut state: S,
    work: fn(&mut S) -> Result<T>,
) -> Result<(S, T)> {
    let mut attempts = Attempts::default();
    for _ in 0..MOST_ATTEMPTS {
        match attempts.run(|| work(&mut state)) {
            Attempted::Done(outcome) => return Ok((state, outcome?)),
            Attempted::Waiting => poll_fn(|context| attempts.poll_wait(context)).await,
            Attempted::NeedsThread => break,
        }
    }
    drop(attempts);
    handle.workers.reads.run(move || work(&mut state).map(|outcome| (state, outcome))).await
}

/// Runs `work`, which writes at the level that it is given, and then brings that write to
/// `durability`. So the writes of all callers that wait meanwhile share one sync.
pub(crate) async fn write(
    handle: &Arc<Handle>,
    durability: Durability,
    work: impl FnOnce(&Handle, Durability) -> Result<()> + Send + 'static,
) -> Result<()> {
    let writes = Arc::clone(&handle.primary()?.writes);
    let (own, level) = (Arc::clone(handle), writes.short_of_sync(durability));
    let written = move || work(&own, level).map(|()| (writes.last_write(), writes));
    let (sequence, writes) = handle.workers.writes.run(written).await?;
    if level == durability {
        return Ok(());
    }
    handle.workers.syncs.run(move || writes.sync_through(sequence).map(drop)).await
}

/// Makes all earlier writes durable.
pub(crate) async fn sync(handle: &Handle) -> Result<()> {
    let Some(primary) = handle.primary_if_any()? else { return Ok(()) };
    let writes = Arc::clone(&primary.writes);
    // Earlier writes may still be queued.
    let last_write = move || Ok((writes.last_write(), writes));
    let (sequence, writes) = handle.workers.writes.run(last_write).await?;
    handle.workers.syncs.run(move || writes.persist_through(sequence, Durability::Sync)).await
}

/// Lets the executor run its other tasks, between two parts of a long read.
pub(crate) async fn yield_now() {
    let mut has_yielded = false;
    poll_fn(|context| {
        if mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
