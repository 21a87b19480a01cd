//! How long a test goes on.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{panic, thread};

use remix_tests::setting;

use super::Outcome;

/// Far longer than any one case takes, even on a busy machine. It only catches a hang.
const DEADLINE: Duration = Duration::from_secs(300);

/// Whether no case is to be left out.
pub(crate) fn is_long() -> bool {
    setting("REMIX_SECONDS").is_some()
}

/// Runs `round` for `usual_rounds` seeds, or in a long run until the time is up.
pub(crate) fn for_each_seed(usual_rounds: u64, mut round: impl FnMut(u64) -> Outcome) {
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

/// Fails if `work` hangs.
pub(crate) fn within_deadline<T: Send + 'static>(
    work: impl FnOnce() -> Outcome<T> + Send + 'static,
) -> Outcome<T> {
    let (sender, receiver) = mpsc::channel();
    let worker = thread::spawn(move || drop(sender.send(work())));
    match receiver.recv_timeout(DEADLINE) {
        Ok(outcome) => outcome,
        Err(RecvTimeoutError::Timeout) => Err("it hangs".into()),
        Err(RecvTimeoutError::Disconnected) => panic::resume_unwind(worker.join().unwrap_err()),
    }
}
