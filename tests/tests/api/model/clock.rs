//! A clock that a test sets, in whole milliseconds.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use remix_db::Options;

/// Milliseconds since the Unix epoch.
pub(crate) type Time = u64;

pub(crate) const START: Time = 1_000_000;

pub(crate) fn system_time(time: Time) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(time)
}

/// Its clones show the same time.
#[derive(Clone)]
pub(crate) struct Clock(Arc<AtomicU64>);

impl Clock {
    pub(crate) fn at(time: Time) -> Self {
        Self(Arc::new(time.into()))
    }

    pub(crate) fn get(&self) -> Time {
        self.0.load(Ordering::SeqCst)
    }

    pub(crate) fn set(&self, time: Time) {
        self.0.store(time, Ordering::SeqCst);
    }

    /// `options`, for a store that goes by this clock.
    pub(crate) fn drive(&self, options: Options) -> Options {
        let clock = self.clone();
        options.clock(move || system_time(clock.get()))
    }
}
