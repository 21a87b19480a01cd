//! A clock that stands still until a benchmark moves it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

/// A date in 2027, so that expiries take as many bytes as those of the system's clock.
const START: Duration = Duration::from_secs(1_800_000_000);

/// It holds the nanoseconds since its start. Its clones show the same time.
#[derive(Clone, Default)]
pub struct Clock(Arc<AtomicU64>);

impl Clock {
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + START + Duration::from_nanos(self.0.load(Ordering::Relaxed))
    }

    pub fn set(&self, since_start: Duration) {
        self.0.store(since_start.as_nanos() as u64, Ordering::Relaxed);
    }
}
