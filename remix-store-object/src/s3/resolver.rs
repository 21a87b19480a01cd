//! Name look-ups that connections share.
//!
//! Each look-up blocks a thread, so a burst of new connections would start hundreds.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use remix_store::mutex::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

/// Short, since S3 spreads its load by changing its addresses.
const LIFETIME: Duration = Duration::from_secs(1);

/// The addresses, and when they came.
type Lookup = Shared<BoxFuture<'static, Result<(Vec<SocketAddr>, Instant), Arc<io::Error>>>>;

#[derive(Default)]
pub(super) struct Resolver(Mutex<HashMap<String, Lookup>>);

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let mut lookups = self.0.lock();
        lookups.retain(|_, lookup| match lookup.peek() {
            Some(outcome) => outcome.as_ref().is_ok_and(|(_, time)| time.elapsed() < LIFETIME),
            None => true,
        });
        let host = name.as_str();
        let lookup = lookups.entry(host.into()).or_insert_with(|| look_up(host.into())).clone();
        Box::pin(async move {
            let (mut addresses, _) = lookup.await?;
            fastrand::shuffle(&mut addresses);
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

fn look_up(host: String) -> Lookup {
    let task = tokio::task::spawn_blocking(move || {
        io::Result::Ok(((host, 0).to_socket_addrs()?.collect(), Instant::now()))
    });
    task.map(|outcome| outcome.unwrap_or_else(|error| Err(error.into())).map_err(Arc::new))
        .boxed()
        .shared()
}
