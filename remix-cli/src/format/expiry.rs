//! An expiry as text: a time of RFC 3339, exact to the nanosecond.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use chrono::{DateTime, SecondsFormat, Utc};

use super::notation::excerpt;

/// A store holds only expiries before this.
const LIMIT: Duration = Duration::from_nanos(u64::MAX - 1);

pub(crate) fn show(expiry: SystemTime) -> String {
    DateTime::<Utc>::from(expiry).to_rfc3339_opts(SecondsFormat::AutoSi, true)
}

/// A time with no zone, or a number with no unit, could be read in several ways, and is refused.
pub(super) fn parse(text: &str) -> Result<SystemTime> {
    let shown = || excerpt(text.as_bytes());
    let time = text.trim().parse::<DateTime<Utc>>().ok().with_context(|| {
        format!("{} is not a time with its zone, such as \"2030-01-31T12:00:00Z\"", shown())
    })?;
    // Programs write times such as 0001-01-01, 1970-01-01 and 9999-12-31 to mean "never".
    let seconds = time.timestamp().try_into().unwrap_or(0);
    let since_epoch = Duration::new(seconds, time.timestamp_subsec_nanos());
    ensure!(
        seconds > 0 && since_epoch < LIMIT,
        "{} is not after the start of 1970 and before July 2554; write null for no expiry",
        shown()
    );
    Ok(UNIX_EPOCH + since_epoch)
}
