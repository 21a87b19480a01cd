//! What several of the test programs share.

use remix_db::Options;

/// With no background thread, so that nothing happens but what the test does.
pub fn by_hand() -> Options {
    Options::new().background_threads(0)
}

/// Keys that sort as their numbers do.
pub fn key(number: u64) -> String {
    format!("{number:08}")
}

/// The number in an environment variable, if that is set.
pub fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}
