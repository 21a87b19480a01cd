//! What several of these tests share.

use std::sync::Arc;
use std::time::Duration;

use remix_db::{Bucket, Db, Options, Requests, Result};
pub(crate) use remix_tests::{assert_says, by_hand, ingest, key, keys};

use crate::faulty::{Fault, Kind, Server};

pub(crate) fn reader() -> Options {
    by_hand().read_only(true)
}

/// A writer that deletes all that it does not need, at once.
pub(crate) fn hasty() -> Options {
    by_hand().grace_period(Duration::ZERO)
}

/// A writer that is refused unless the last one has closed.
pub(crate) fn polite() -> Options {
    by_hand().take_over(false)
}

impl Server {
    pub(crate) fn bucket(self: &Arc<Self>) -> Bucket {
        self.bucket_with(|_, _| Fault::Pass)
    }

    /// It retries without a pause, and waits for as long as `hook` holds it up.
    pub(crate) fn bucket_with(
        self: &Arc<Self>,
        hook: impl Fn(Kind, &str) -> Fault + Send + Sync + 'static,
    ) -> Bucket {
        let bucket = Bucket::new(self.client(hook), "db").unwrap();
        bucket.retries(8, Duration::ZERO).patience(Duration::ZERO).timeout(Duration::from_hours(1))
    }

    /// All but the hints, which come and go with no grace period.
    pub(crate) fn lasting_paths(&self) -> Vec<String> {
        self.paths().into_iter().filter(|path| !path.starts_with("db/hint/")).collect()
    }

    pub(crate) fn paths_of(&self, kind: &str) -> Vec<String> {
        self.paths().into_iter().filter(|path| path.starts_with(&format!("db/{kind}"))).collect()
    }
}

pub(crate) fn requests_of(db: &Db, work: impl FnOnce() -> Result<()>) -> Result<Requests> {
    let before = db.stats().requests;
    work().map(|()| db.stats().requests - before)
}
