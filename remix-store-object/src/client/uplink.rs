//! How long an upload may be silent because its bytes are still on their way.
//!
//! Sockets and proxies take megabytes at once, and then show nothing while a slow link drains
//! them. So a silence counts only from when the slowest likely link would have carried those bytes,
//! shared evenly among the uploads in flight.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// Half of 1 Mbit/s.
const SLOWEST_BYTES_A_SECOND: u64 = 64 << 10;

/// The most that is expected of a link, however fast it has been.
const FASTEST_BYTES_A_SECOND: u64 = 1 << 20;

/// Linux's largest send buffer. A link is taken for twice as slow as it is meant to be, which
/// allows for as much again in a proxy.
const BUFFERED_BYTES: u64 = 4 << 20;

/// A smaller upload measures the round trip, and not the link.
const MEASURED_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub(super) struct Uplink {
    uploads: AtomicU64,
    /// The rate of the last large upload, or 0.
    bytes_a_second: AtomicU64,
}

impl Uplink {
    /// Starts a try of an upload. Without `shows_progress`, all of its bytes count as buffered.
    /// `stretch` is above 1 after a timeout, and divides the rate.
    pub(super) fn start(&self, bytes: u64, shows_progress: bool, stretch: u32) -> Transfer<'_> {
        self.uploads.fetch_add(1, Ordering::Relaxed);
        let rate = match stretch {
            1 => (self.bytes_a_second.load(Ordering::Relaxed) / 8)
                .clamp(SLOWEST_BYTES_A_SECOND, FASTEST_BYTES_A_SECOND),
            _ => SLOWEST_BYTES_A_SECOND / u64::from(stretch),
        };
        let buffered = if shows_progress { 0.0 } else { bytes as f64 };
        Transfer { link: self, bytes_a_second: rate as f64, sent: 0, buffered }
    }

    /// Takes note of an upload that succeeded after `time`.
    pub(super) fn measure(&self, bytes: u64, time: Duration) {
        if bytes >= MEASURED_BYTES {
            let rate = bytes as f64 / time.as_secs_f64();
            self.bytes_a_second.store(rate as u64, Ordering::Relaxed);
        }
    }

    /// After a timeout, nothing is known of the link.
    pub(super) fn forget_rate(&self) {
        self.bytes_a_second.store(0, Ordering::Relaxed);
    }
}

/// An upload in flight.
pub(super) struct Transfer<'a> {
    link: &'a Uplink,
    bytes_a_second: f64,
    sent: u64,
    /// The bytes that may not have reached the server yet.
    buffered: f64,
}

impl Transfer<'_> {
    /// Lets `time` pass, by whose end the transport has taken `sent` bytes in all. Returns whether
    /// some were on their way meanwhile.
    pub(super) fn drain(&mut self, sent: u64, time: Duration) -> bool {
        if sent > self.sent {
            self.buffered = (self.buffered + (sent - self.sent) as f64).min(BUFFERED_BYTES as f64);
            self.sent = sent;
        }
        let share = self.bytes_a_second / self.link.uploads.load(Ordering::Relaxed) as f64;
        self.buffered = (self.buffered - share * time.as_secs_f64()).max(0.0);
        self.buffered > 0.0
    }
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        self.link.uploads.fetch_sub(1, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn seconds_to_drain(mut transfer: Transfer<'_>, sent: u64) -> usize {
        (1..).find(|_| !transfer.drain(sent, Duration::from_secs(1))).unwrap()
    }

    #[test]
    fn the_allowance_is_for_buffered_bytes_or_else_for_all() {
        let link = Uplink::default();
        assert_eq!(seconds_to_drain(link.start(2 * MIB, true, 1), 2 * MIB), 32);
        assert_eq!(seconds_to_drain(link.start(100 * MIB, true, 1), 100 * MIB), 64);
        assert_eq!(seconds_to_drain(link.start(100 * MIB, true, 1), 0), 1);
        assert_eq!(seconds_to_drain(link.start(100 * MIB, false, 1), 0), 1600);
    }

    #[test]
    fn parallel_uploads_share_the_link() {
        let link = Uplink::default();
        let _others = [(); 3].map(|()| link.start(MIB, true, 1));
        assert_eq!(seconds_to_drain(link.start(2 * MIB, true, 1), 2 * MIB), 128);
        assert_eq!(seconds_to_drain(link.start(100, true, 1), 100), 1);
    }

    #[test]
    fn a_fast_link_gets_less_time_until_it_times_out() {
        let link = Uplink::default();
        link.measure(100 * MIB, Duration::from_secs(1));
        assert_eq!(seconds_to_drain(link.start(2 * MIB, true, 1), 2 * MIB), 2);
        assert_eq!(seconds_to_drain(link.start(2 * MIB, true, 2), 2 * MIB), 64);
        link.forget_rate();
        assert_eq!(seconds_to_drain(link.start(2 * MIB, true, 1), 2 * MIB), 32);
    }
}
