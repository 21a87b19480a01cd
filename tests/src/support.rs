//! What several of the test programs share.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use remix_db::Options;

/// A clock that a test moves. It counts whole seconds, from zero.
#[derive(Clone, Debug, Default)]
pub struct Clock(Arc<AtomicU64>);

impl Clock {
    /// The time at which a clock shows `seconds`.
    pub fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)
    }

    /// Moves it forwards or back.
    pub fn set(&self, seconds: u64) {
        self.0.store(seconds, Ordering::SeqCst);
    }

    /// The same options, with this for their clock.
    pub fn drives(&self, options: Options) -> Options {
        let seconds = Arc::clone(&self.0);
        options.clock(move || Self::at(seconds.load(Ordering::SeqCst)))
    }
}

/// With no background thread, so that nothing happens but what the test does.
pub fn by_hand() -> Options {
    Options::new().background_threads(0)
}

/// Keys that sort as their numbers do.
pub fn key(number: u64) -> String {
    format!("{number:08}")
}

/// The files of a folder and of its subfolders, in order.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut found = Vec::from_iter(
        entries.flat_map(|it| if it.is_dir() { files_under(&it) } else { vec![it] }),
    );
    found.sort();
    found
}

/// The number in an environment variable, if that is set.
pub fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}
