//! An object store in memory, behind a link that delays and counts requests.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use remix_db::object_store::ObjectStore;

use crate::faulty::{Fault, Kind, Server};

const DELAY: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(crate) struct Link {
    server: Arc<Server>,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    requests: AtomicU64,
    puts: AtomicU64,
    is_instant: AtomicBool,
}

impl Link {
    pub(crate) fn store(&self) -> Arc<dyn ObjectStore> {
        let state = Arc::clone(&self.state);
        self.server.client(move |kind, path| {
            state.requests.fetch_add(1, Relaxed);
            state.puts.fetch_add((kind == Kind::Put && path.ends_with(".sst")).into(), Relaxed);
            if state.is_instant.load(Relaxed) { Fault::Pass } else { Fault::Delay(DELAY) }
        })
    }

    pub(crate) fn requests(&self) -> u64 {
        self.state.requests.load(Relaxed)
    }

    /// How many of SlateDB's tables have been uploaded.
    pub(crate) fn table_puts(&self) -> u64 {
        self.state.puts.load(Relaxed)
    }

    pub(crate) fn without_delay<T>(&self, work: impl FnOnce() -> T) -> T {
        self.state.is_instant.store(true, Relaxed);
        let outcome = work();
        self.state.is_instant.store(false, Relaxed);
        outcome
    }
}
