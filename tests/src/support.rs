//! What several of the test programs share.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use remix_db::store::{Fault, Operation, Step};
use remix_db::{Db, Keyspace, Options, Result, SimDisk};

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

/// Whether a crash before this step of a simulated disk may differ from one after it.
pub fn changes_disk(operation: Operation) -> bool {
    !matches!(operation, Operation::List | Operation::Open | Operation::Read)
}

/// Runs `call`, and returns what `crash` has made of `disk` before each step that changes it. `fault`
/// says what becomes of each step.
pub fn before_each_change<T: Send + 'static>(
    disk: &SimDisk,
    crash: impl Fn(&Step<'_>) -> T + Send + Sync + 'static,
    fault: impl Fn(&Step<'_>) -> Fault + Send + Sync + 'static,
    call: impl FnOnce() -> Result<()>,
) -> Result<Vec<T>> {
    let (sender, crashes) = mpsc::channel();
    disk.set_hook(move |step| {
        if changes_disk(step.operation()) {
            sender.send(crash(step)).unwrap();
        }
        fault(step)
    });
    let outcome = call();
    disk.clear_hook();
    outcome.map(|()| crashes.try_iter().collect())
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

/// The names in a folder, in order.
pub fn file_names(folder: &Path) -> Vec<String> {
    let name = |entry: fs::DirEntry| entry.file_name().into_string().unwrap();
    let mut names = Vec::from_iter(fs::read_dir(folder).unwrap().map(|it| name(it.unwrap())));
    names.sort();
    names
}

/// Puts these keys straight into tables.
pub fn ingest(
    db: &Db,
    keyspace: &Keyspace,
    numbers: impl IntoIterator<Item = u64>,
    value: impl AsRef<[u8]>,
) -> Result<()> {
    let mut ingest = db.ingest();
    numbers.into_iter().try_for_each(|number| ingest.put(keyspace, key(number), &value))?;
    ingest.commit()
}

/// The keys of the default keyspace, which must be text.
pub fn keys(db: &Db) -> Result<Vec<String>> {
    db.keys(..).map(|key| Ok(String::from_utf8(key?.to_vec()).unwrap())).collect()
}

/// Asserts that a call failed with a message that has these words.
#[track_caller]
pub fn assert_says<T>(outcome: Result<T, impl ToString>, words: &str) {
    let message = outcome.err().expect("it succeeded").to_string();
    assert!(message.contains(words), "{message:?} does not say {words:?}");
}
