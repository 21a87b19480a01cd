//! Credentials that stay in use while their renewal fails.
//!
//! A provider of `object_store` renews five minutes before the expiry, and fails every request
//! until that succeeds. This keeps what it last gave, until the server refuses it.

use std::fmt;
use std::io::ErrorKind;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use object_store::CredentialProvider;
use object_store::aws::{AwsCredential, AwsCredentialProvider};
use remix_store::mutex::Mutex;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::issuer::Issuer;
use super::variables::is_word;
use crate::client::Renewable;
use crate::failure::{Class, Failure, Outcome, Secrets};

/// How often the provider is asked. It answers from its cache until the expiry is near.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The least time between two fetches, however many requests need one.
const FETCH_INTERVAL: Duration = Duration::from_millis(100);

/// How long the issuer may take.
const FETCH_TIME: Duration = Duration::from_secs(4);

/// Each failure in a row doubles `CHECK_INTERVAL` and `FETCH_TIME`, up to so many times.
const DOUBLINGS: u32 = 3;

/// How long a request that has credentials waits for newer ones. After a long idleness its own
/// have expired.
const COURTESY_TIME: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(super) struct Renewal(Arc<Inner>);

struct Inner {
    issuer: Issuer,
    secrets: Arc<Secrets>,
    state: Mutex<State>,
}

struct State {
    provider: AwsCredentialProvider,
    current: Option<Issued>,
    /// The fetch in flight, and when it started.
    fetch: Option<(Fetch, Instant)>,
    last_fetch_ended: Option<Instant>,
    /// How many of the last fetches failed.
    failures: u32,
}

type Fetch = Shared<BoxFuture<'static, Outcome<()>>>;

#[derive(Clone)]
struct Issued {
    credential: Arc<AwsCredential>,
    generation: u64,
}

impl Renewal {
    pub(super) fn new(issuer: Issuer, secrets: Arc<Secrets>) -> object_store::Result<Self> {
        let provider = Arc::clone(issuer.builder.clone().build()?.credentials());
        let state =
            State { provider, current: None, fetch: None, last_fetch_ended: None, failures: 0 };
        Ok(Self(Arc::new(Inner { issuer, secrets, state: Mutex::new(state) })))
    }

    async fn get(&self, refused: Option<u64>) -> Outcome<Issued> {
        loop {
            let (usable, fetch, is_failing) = {
                let mut state = self.0.state.lock();
                let usable = state.current.clone().filter(|it| Some(it.generation) != refused);
                let interval = CHECK_INTERVAL * (1 << state.failures.min(DOUBLINGS));
                let is_due = state.last_fetch_ended.is_none_or(|time| time.elapsed() >= interval);
                if state.fetch.is_none() && (usable.is_none() || is_due) {
                    let is_forced = usable.is_none() && state.current.is_some();
                    state.fetch = Some((self.start_fetch(is_forced), Instant::now()));
                }
                (usable, state.fetch.clone(), state.failures > 0)
            };
            match (usable, fetch) {
                (Some(old), Some((fetch, started))) if !is_failing => {
                    let _ = timeout_at(started + COURTESY_TIME, fetch).await;
                    return Ok(self.0.state.lock().current.clone().unwrap_or(old));
                }
                (Some(issued), _) => return Ok(issued),
                (None, Some((fetch, _))) => fetch.await?,
                (None, None) => {}
            }
        }
    }

    /// The fetch is a task of its own, so that it outlives a request that stops waiting.
    fn start_fetch(&self, is_forced: bool) -> Fetch {
        let inner = Arc::clone(&self.0);
        let task = tokio::spawn(async move {
            let fetched = AssertUnwindSafe(inner.fetch(is_forced)).catch_unwind().await;
            inner.record(fetched.unwrap_or_else(|_| Err(inner.broken())), is_forced)
        });
        let stopped = Failure::permanent(ErrorKind::ConnectionAborted, "the bucket was dropped");
        task.map(|outcome| outcome.unwrap_or(Err(stopped))).boxed().shared()
    }
}

impl Inner {
    /// A forced fetch needs a new provider, since the old one would answer from its cache.
    async fn fetch(&self, is_forced: bool) -> Outcome<Arc<AwsCredential>> {
        let name = self.issuer.name;
        let (mut provider, last_ended, failures) = {
            let state = self.state.lock();
            (Arc::clone(&state.provider), state.last_fetch_ended, state.failures)
        };
        if let Some(time) = last_ended {
            sleep_until(time + FETCH_INTERVAL).await;
        }
        if is_forced {
            // Building a client may load the system's certificates.
            let builder = self.issuer.builder.clone();
            let built = tokio::task::spawn_blocking(|| builder.build()).await;
            let store = built.map_err(|_| self.broken())?;
            let store = store.map_err(|error| Failure::of_credentials(name, &error))?;
            provider = Arc::clone(store.credentials());
            self.state.lock().provider = Arc::clone(&provider);
        }
        self.issuer.tokens().for_each(|token| self.secrets.add(&token));
        let limit = FETCH_TIME * (1 << failures.min(DOUBLINGS));
        let credential = match timeout(limit, provider.get_credential()).await {
            Ok(outcome) => outcome.map_err(|error| Failure::of_credentials(name, &error))?,
            Err(_) => {
                let message = format!("no credentials came from {name} within {limit:?}");
                return Err(Failure::new(Class::Silent, ErrorKind::TimedOut, message));
            }
        };
        let AwsCredential { key_id, secret_key, token } = &*credential;
        [secret_key].into_iter().chain(token).for_each(|secret| self.secrets.add(secret));
        // The signer would panic on what it cannot put into a header.
        if !is_word(key_id) || token.as_ref().is_some_and(|it| !it.is_empty() && !is_word(it)) {
            return Err(self.broken());
        }
        Ok(credential)
    }

    fn record(&self, fetched: Outcome<Arc<AwsCredential>>, is_forced: bool) -> Outcome<()> {
        let mut state = self.state.lock();
        (state.fetch, state.last_fetch_ended) = (None, Some(Instant::now()));
        match fetched {
            Ok(credential) => {
                let generation = state.current.as_ref().map_or(0, |old| {
                    old.generation + u64::from(is_forced || old.credential != credential)
                });
                (state.current, state.failures) = (Some(Issued { credential, generation }), 0);
                Ok(())
            }
            Err(failure) => {
                state.failures = state.failures.saturating_add(1);
                let is_news = state.current.is_some() && state.failures == 1;
                drop(state);
                let message = self.secrets.hide(&failure.message);
                if is_news {
                    tracing::warn!(cause = message, "the credentials could not be renewed yet");
                }
                Err(Failure { message, ..failure })
            }
        }
    }

    fn broken(&self) -> Failure {
        let message = format!("no usable credentials came from {}", self.issuer.name);
        Failure::new(Class::Misconfigured, ErrorKind::PermissionDenied, message)
    }
}

impl Renewable for Renewal {
    fn ready(&self, refused: Option<u64>) -> BoxFuture<'_, Outcome<u64>> {
        async move { Ok(self.get(refused).await?.generation) }.boxed()
    }
}

#[async_trait]
impl CredentialProvider for Renewal {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        match self.get(None).await {
            Ok(issued) => Ok(issued.credential),
            Err(failure) => {
                Err(object_store::Error::Generic { store: "S3", source: failure.into() })
            }
        }
    }
}

impl fmt::Debug for Renewal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Renewal").field(&self.0.issuer.name).finish()
    }
}
