//! When a request is sent again.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use object_store::path::Path;

use crate::failure::{Class, Failure, Outcome, Secrets};

const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// A timeout doubles the allowance of the next try, up to so many times.
const DOUBLINGS: u32 = 2;

/// Credentials that can be renewed.
pub(crate) trait Renewable: Send + Sync {
    /// Waits until there are credentials other than those of the generation `refused`, and returns
    /// their generation.
    fn ready(&self, refused: Option<u64>) -> BoxFuture<'_, Outcome<u64>>;
}

/// What the requests of one bucket know of their server.
#[derive(Default)]
pub(crate) struct Session {
    secrets: Arc<Secrets>,
    credentials: Option<Box<dyn Renewable>>,
    has_answered: AtomicBool,
}

impl Session {
    #[cfg(feature = "s3")]
    pub(crate) fn new(secrets: Arc<Secrets>, credentials: Option<Box<dyn Renewable>>) -> Self {
        Self { secrets, credentials, has_answered: AtomicBool::new(false) }
    }

    /// Whether a request has worked, which shows that the settings are right.
    pub(super) fn has_answered(&self) -> bool {
        self.has_answered.load(Ordering::Relaxed)
    }

    pub(super) fn without_secrets(&self, failure: Failure) -> Failure {
        Failure { message: self.secrets.hide(&failure.message), ..failure }
    }

    pub(super) fn note<T>(&self, outcome: &Outcome<T>) {
        let kind = outcome.as_ref().err().map(|failure| failure.kind);
        if matches!(kind, None | Some(ErrorKind::NotFound | ErrorKind::AlreadyExists)) {
            self.has_answered.store(true, Ordering::Relaxed);
        }
    }
}

/// The bucket's settings of these names.
#[derive(Clone, Copy)]
pub(super) struct Policy {
    pub(super) timeout: Duration,
    pub(super) retries: u32,
    pub(super) first_pause: Duration,
    pub(super) patience: Duration,
}

/// The tries of one request.
pub(super) struct Tries<'a> {
    session: &'a Session,
    policy: Policy,
    path: &'a Path,
    started: Instant,
    /// The failures since the request last got ahead.
    streak: Option<Streak>,
    timeouts: u32,
    /// The generation of the credentials that the last try had, and whether it must be replaced.
    generation: u64,
    needs_renewal: bool,
    has_renewed: bool,
}

struct Streak {
    started: Instant,
    failures: u32,
    /// How many of the last failures were silences.
    silences: u32,
    was_busy: bool,
    pause: Duration,
}

impl<'a> Tries<'a> {
    pub(super) fn new(session: &'a Session, policy: Policy, path: &'a Path) -> Self {
        Self {
            session,
            policy,
            path,
            started: Instant::now(),
            streak: None,
            timeouts: 0,
            generation: 0,
            needs_renewal: false,
            has_renewed: false,
        }
    }

    /// By how much the next try's allowances are multiplied. A server that is known to be there
    /// may only be slow.
    pub(super) fn stretch(&self) -> u32 {
        if self.session.has_answered() { 1 << self.timeouts.min(DOUBLINGS) } else { 1 }
    }

    /// For a request that has kept some of its work: its retries and its patience start anew.
    pub(super) fn got_ahead(&mut self) {
        self.session.note(&Ok(()));
        self.streak = None;
    }

    /// Makes one try.
    pub(super) async fn run<T>(&mut self, request: impl Future<Output = Outcome<T>>) -> Outcome<T> {
        if let Some(credentials) = &self.session.credentials {
            let refused = self.needs_renewal.then_some(self.generation);
            self.generation = credentials.ready(refused).await?;
            self.needs_renewal = false;
        }
        let outcome = request.await;
        self.session.note(&outcome);
        outcome
    }

    /// Pauses before the next try, or else returns the failure that ends the request.
    pub(super) async fn recover(&mut self, failure: Failure) -> Outcome<()> {
        let Policy { timeout, retries, first_pause, patience } = self.policy;
        let mut failure = self.session.without_secrets(failure);
        let can_renew = self.session.credentials.is_some();
        match failure.class {
            Class::Transient | Class::Busy | Class::Silent => {}
            Class::Misconfigured if self.session.has_answered() => {}
            Class::Expired if can_renew => self.needs_renewal = true,
            Class::Unrecognized if can_renew && !self.has_renewed => {
                (self.needs_renewal, self.has_renewed) = (true, true);
                return Ok(());
            }
            _ => return Err(failure),
        }
        self.timeouts = self.timeouts.saturating_add((failure.kind == ErrorKind::TimedOut).into());
        let streak = self.streak.get_or_insert_with(|| Streak {
            started: Instant::now(),
            failures: 0,
            silences: 0,
            was_busy: false,
            pause: first_pause,
        });
        streak.failures = streak.failures.saturating_add(1);
        streak.silences = if failure.class == Class::Silent { streak.silences + 1 } else { 0 };
        streak.was_busy |= matches!(failure.class, Class::Busy | Class::Expired);

        // With no sign of a server, the endpoint is probably wrong, and the user is waiting.
        let is_there = streak.was_busy || self.session.has_answered();
        let is_late = streak.failures > 1 && self.started.elapsed() > timeout.saturating_mul(3) / 2;
        let has_retry = streak.failures <= retries && streak.silences < 2 && (is_there || !is_late);
        let is_patient = is_there && streak.started.elapsed() < patience;
        if !has_retry && !is_patient {
            if streak.failures > 1 {
                failure.message += &format!(", in {} tries", streak.failures);
            }
            return Err(failure);
        }
        let (path, cause) = (self.path, &failure.message);
        if streak.failures - 1 == retries {
            tracing::warn!(%path, cause, "a request keeps failing, and will wait for the server");
        } else {
            tracing::debug!(%path, cause, "a request will be sent again");
        }
        // With no pause at all, patience could keep every other request off the thread.
        let pause =
            if has_retry { streak.pause } else { streak.pause.max(Duration::from_millis(1)) };
        streak.pause = streak.pause.saturating_mul(2).min(LONGEST_PAUSE);
        if !pause.is_zero() {
            // Clients that failed together should not come back together.
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        }
        Ok(())
    }

    /// Tries `request`, which is told its [`stretch`](Self::stretch), until it ends.
    pub(super) async fn repeat<T, F>(mut self, request: impl Fn(u32) -> F) -> Outcome<T>
    where
        F: Future<Output = Outcome<T>>,
    {
        loop {
            match self.run(request(self.stretch())).await {
                Ok(value) => return Ok(value),
                Err(failure) => self.recover(failure).await?,
            }
        }
    }
}
