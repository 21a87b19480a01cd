//! Signs that a request is moving, and the wait for their end.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::{self, Either};

use crate::failure::{Failure, Outcome};

tokio::task_local! {
    /// `object_store` passes nothing of the caller's to its transport for listings and deletions.
    static CURRENT: Progress;
}

/// The bytes that one try has moved.
#[derive(Clone, Default)]
pub(crate) struct Progress(Arc<Counts>);

#[derive(Default)]
struct Counts {
    sent: AtomicU64,
    received: AtomicU64,
}

#[cfg_attr(not(feature = "s3"), expect(dead_code, reason = "only S3 has a transport of ours"))]
impl Progress {
    /// That of the [`scope`](Self::scope) in which this is called.
    pub(crate) fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_default()
    }

    pub(crate) fn add_sent(&self, bytes: usize) {
        self.0.sent.fetch_add(bytes as u64, Ordering::Relaxed);
    }
}

impl Progress {
    pub(crate) fn scope<F: Future>(&self, request: F) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(self.clone(), request)
    }

    pub(crate) fn add_received(&self, bytes: usize) {
        self.0.received.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    pub(crate) fn sent(&self) -> u64 {
        self.0.sent.load(Ordering::Relaxed)
    }

    pub(super) fn total(&self) -> u64 {
        self.sent() + self.0.received.load(Ordering::Relaxed)
    }

    /// Returns once nothing has moved for `limit`.
    pub(super) async fn silence(&self, limit: Duration) {
        self.silence_unless(limit, |_| false).await;
    }

    /// As [`silence`](Self::silence), but a stretch of time for which `is_excused` is not counted.
    ///
    /// This counts ticks and reads no clock, so a process that was suspended blames no server.
    pub(super) async fn silence_unless(
        &self,
        limit: Duration,
        mut is_excused: impl FnMut(Duration) -> bool,
    ) {
        let tick = (limit / 20).clamp(Duration::from_millis(1), Duration::from_secs(1));
        let (mut seen, mut silent) = (self.total(), Duration::ZERO);
        loop {
            tokio::time::sleep(tick).await;
            let has_moved = std::mem::replace(&mut seen, self.total()) != seen;
            silent = if is_excused(tick) || has_moved { Duration::ZERO } else { silent + tick };
            if !silent.is_zero() && silent >= limit {
                return;
            }
        }
    }
}

/// The outcome of `request`, unless `watchdog` ends first.
pub(super) async fn watched<T>(
    request: impl Future<Output = Outcome<T>>,
    watchdog: impl Future<Output = Failure>,
) -> Outcome<T> {
    match future::select(pin!(request), pin!(watchdog)).await {
        Either::Left((outcome, _)) => outcome,
        Either::Right((failure, _)) => Err(failure),
    }
}
