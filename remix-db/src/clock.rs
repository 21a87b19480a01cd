//! The time by which keys expire.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::{Error, Result};

/// A reading is recorded only once it is this far past the last, so that readers on many cores
/// seldom write to the same cache line.
const RECORDING_STEP: Duration = Duration::from_millis(1);

/// Nanoseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(pub(crate) u64);

impl Time {
    /// The expiry of a key that has none. No clock reaches it.
    pub(crate) const NEVER: Self = Self(u64::MAX);
    pub(crate) const LAST: Self = Self(u64::MAX - 1);

    /// An expiry that a caller has given. One before the epoch is as good as the epoch.
    pub(crate) fn of_expiry(time: SystemTime) -> Result<Self> {
        let reason = "an expiry must be before July of the year 2554";
        let expiry = Some(Self::clamped(time)).filter(|&it| it < Self::LAST);
        expiry.ok_or_else(|| Error::InvalidArgument { reason: reason.into() })
    }

    #[inline]
    fn clamped(time: SystemTime) -> Self {
        Self(0).after(time.duration_since(UNIX_EPOCH).unwrap_or_default())
    }

    #[inline]
    pub(crate) fn after(self, wait: Duration) -> Self {
        let nanoseconds = wait.as_nanos().min(u64::MAX.into()) as u64;
        Self(self.0.saturating_add(nanoseconds)).min(Self::LAST)
    }

    /// `None` for [`NEVER`](Self::NEVER).
    pub(crate) fn to_system(self) -> Option<SystemTime> {
        (self != Self::NEVER).then(|| UNIX_EPOCH + Duration::from_nanos(self.0))
    }
}

/// Where the time comes from: the caller's function, or else the system.
#[derive(Clone, Default)]
pub(crate) struct TimeSource(pub(crate) Option<Arc<dyn Fn() -> SystemTime + Send + Sync>>);

impl fmt::Debug for TimeSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_some() { "custom" } else { "system" })
    }
}

/// One opening's time. It never goes back before an expiry that any read or compaction has acted on.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Clock {
    source: TimeSource,
    floor: AtomicU64,
}

impl Clock {
    pub(crate) fn new(source: TimeSource) -> Self {
        Self { source, floor: AtomicU64::new(0) }
    }

    /// Whoever finds a key expired by this time must then [`reach`](Self::reach) that expiry.
    #[inline]
    pub(crate) fn now(&self) -> Time {
        let time = Time::clamped(self.source.0.as_ref().map_or_else(SystemTime::now, |it| it()));
        let floor = self.floor();
        if time >= floor.after(RECORDING_STEP) {
            self.reach(time);
        }
        time.max(floor)
    }

    /// No later reading will be less than `time`.
    #[inline]
    pub(crate) fn reach(&self, time: Time) {
        if time > self.floor() {
            self.floor.fetch_max(time.0, Ordering::AcqRel);
        }
    }

    /// The greatest time that has been reached.
    #[inline]
    pub(crate) fn floor(&self) -> Time {
        Time(self.floor.load(Ordering::Acquire))
    }
}
