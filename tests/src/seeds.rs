//! How many seeds a crash test takes: a few, or with `REMIX_SECONDS` as many as fit that time.

use std::error::Error;
use std::time::Instant;

use crate::setting;

/// A check's failure is a value, so that a test can also require one.
pub type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

/// Whether no case is to be left out.
pub fn is_long() -> bool {
    setting("REMIX_SECONDS").is_some()
}

/// Runs `round` for `usual_rounds` seeds, or in a long run until the time is up.
pub fn for_each_seed(usual_rounds: u64, mut round: impl FnMut(u64) -> Outcome) {
    let (first, start) = (setting("REMIX_SEED").unwrap_or(1), Instant::now());
    let seconds = setting("REMIX_SECONDS");
    for seed in first.. {
        if let Err(failure) = round(seed) {
            panic!("with REMIX_SEED={seed}: {failure}");
        }
        if seconds.map_or(seed - first + 1 >= usual_rounds, |it| start.elapsed().as_secs() >= it) {
            return;
        }
    }
}
