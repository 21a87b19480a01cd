//! Back-pressure. While a flush is under way, writes are paced so that the room in the active
//! memtables lasts until it ends. The alternative is full speed, and then one long stall.

use std::time::{Duration, Instant};

use super::Progress;

/// The pace is set anew this many times as the memtables fill.
const STEPS: u64 = 1 << 14;

/// A flush may end at any moment, so no estimate is worth a longer wait.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

/// Shorter waits add up until they are worth a sleep.
const SHORTEST_WAIT: Duration = Duration::from_micros(200);

#[derive(Default)]
pub(super) struct Throttle {
    /// `None` unless a flush is due or under way.
    lag: Option<Lag>,
    pub(super) waits: u64,
    pub(super) waited: Duration,
}

struct Lag {
    since: Instant,
    /// How full the memtables were at the last step.
    used_bytes: u64,
    /// When, after `since`, the writes up to that step were due to be done.
    due: Duration,
}

impl Throttle {
    /// The memtables have been frozen. The first half of the new ones is free.
    pub(super) fn begin(&mut self, limit_bytes: u64) {
        self.lag =
            Some(Lag { since: Instant::now(), used_bytes: limit_bytes / 2, due: Duration::ZERO });
    }

    pub(super) fn end(&mut self) {
        self.lag = None;
    }

    /// How long the write that took the memtables to `used_bytes` should wait.
    #[inline]
    pub(super) fn wait(
        &mut self,
        used_bytes: u64,
        limit_bytes: u64,
        flush: &Progress,
    ) -> Option<Duration> {
        let lag =
            self.lag.as_mut().filter(|lag| used_bytes > lag.used_bytes + limit_bytes / STEPS)?;
        let wait = lag.step(lag.since.elapsed(), used_bytes, limit_bytes, flush.seconds_left())?;
        self.waits += 1;
        self.waited += wait;
        Some(wait)
    }
}

impl Lag {
    fn step(
        &mut self,
        now: Duration,
        used_bytes: u64,
        limit_bytes: u64,
        seconds_left: Option<f64>,
    ) -> Option<Duration> {
        // Until the flush shows progress, it is taken to be the further on, the more room is left.
        let room_bytes = limit_bytes.saturating_sub(self.used_bytes).max(1);
        // Near the end it is taken to be far from done, so that the room outlasts long drains.
        let nearness = 1.0 - (4.0 * room_bytes as f64 / limit_bytes as f64).min(1.0);
        let guess = nearness + 2.0 * nearness.powi(4);
        let flush_left = seconds_left.unwrap_or(now.as_secs_f64() * guess);
        let part = ((used_bytes - self.used_bytes) as f64 / room_bytes as f64).min(1.0);
        let allowed = Duration::from_secs_f64((flush_left * part).min(LONGEST_WAIT.as_secs_f64()));
        (self.used_bytes, self.due) = (used_bytes, (self.due + allowed).max(now));
        Some(self.due - now).filter(|&wait| wait >= SHORTEST_WAIT)
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::{Lag, STEPS};

    /// A writer that could fill the memtables in a second, beside a flush that takes `seconds`.
    /// Returns how many steps it has taken when the flush ends, and each of its waits.
    fn race(seconds: f64, shows_progress: bool) -> (u64, Vec<Duration>) {
        let mut lag = Lag { since: Instant::now(), used_bytes: STEPS / 2, due: Duration::ZERO };
        let (mut now, mut used, mut waits) = (Duration::ZERO, 0, Vec::new());
        while now.as_secs_f64() < seconds && used < STEPS {
            (now, used) = (now + Duration::from_secs(1) / STEPS as u32, used + 1);
            let left = (seconds - now.as_secs_f64()).max(0.0);
            if used > lag.used_bytes
                && let Some(wait) = lag.step(now, used, STEPS, shows_progress.then_some(left))
            {
                now += wait;
                waits.push(wait);
            }
        }
        (used, waits)
    }

    #[test]
    fn a_flush_that_keeps_up_slows_no_write() {
        assert_eq!(race(0.95, true).1, []);
        assert_eq!(race(0.8, false).1, []);
    }

    #[test]
    fn writes_are_spread_evenly_over_a_slow_flush() {
        let (used, waits) = race(10.0, true);
        let (least, most) = (waits.iter().min().unwrap(), waits.iter().max().unwrap());
        assert!(used >= STEPS - 2 && waits.len() >= 500, "{used} steps, {} waits", waits.len());
        assert!(*most < *least * 11 / 10, "{least:?} to {most:?}");
    }

    #[test]
    fn room_is_left_even_if_the_flush_shows_no_progress() {
        let (used, waits) = race(3.0, false);
        assert!((STEPS * 9 / 10..STEPS).contains(&used), "{used}");
        assert!(waits.iter().all(|wait| wait.as_millis() < 100));
    }
}
