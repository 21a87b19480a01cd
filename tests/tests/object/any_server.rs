//! Empty prefixes: in memory, or under `REMIX_TEST_BUCKET` if that is set.

use std::sync::Arc;

use remix_db::Bucket;
use remix_db::object_store::memory::InMemory;

pub(crate) enum Prefix {
    InMemory(Arc<InMemory>),
    OnServer(String),
}

impl Prefix {
    pub(crate) fn new() -> Self {
        let Ok(bucket) = std::env::var("REMIX_TEST_BUCKET") else {
            return Self::InMemory(Arc::default());
        };
        let endpoint = std::env::var("AWS_ENDPOINT_URL").unwrap_or_default();
        assert!(endpoint.starts_with("http://127.0.0.1:"), "the tests need a server on loopback");
        Self::OnServer(format!("{bucket}/test {:016x}", fastrand::u64(..)))
    }

    /// Each has a client of its own, as if it were in another process.
    pub(crate) fn bucket(&self) -> Bucket {
        match self {
            Self::InMemory(objects) => Bucket::new(objects.clone(), "some/prefix").unwrap(),
            Self::OnServer(url) => Bucket::from_url(url).unwrap(),
        }
    }
}
