//! What each keyspace does beyond puts and deletes, and the clock by which its keys expire.

use std::time::Duration;

use remix_db::{KeyspaceOptions, Options};
use remix_tests::Clock;

/// The default keyspace has no rules, but takes puts with an expiry.
pub(crate) const KEYSPACES: [&str; 3] = ["default", "merged", "expiring"];
pub(crate) const MERGED: usize = 1;
pub(crate) const EXPIRING: usize = 2;

const OPERATOR: &str = "join";
pub(crate) const FILTER: &str = "no-drafts";

/// The values that the filter drops begin so. No operand does.
pub(crate) const DRAFT: &[u8] = b"a draft:";

/// Seconds on a [`Clock`].
pub(crate) type Tick = u64;

pub(crate) const TIME_TO_LIVE: Tick = 4;

/// No key expires further ahead than this.
pub(crate) const HORIZON: Tick = 8;

/// With a clock that stands still.
pub(crate) fn at(options: &Options, now: Tick) -> Options {
    options.clone().clock(move || Clock::at(now))
}

pub(crate) fn define(options: Options) -> Options {
    options
        .define_merge(OPERATOR, |_: &[u8], older: &[u8], newer: &[u8]| join(older, newer))
        .define_filter(FILTER, |_: &[u8], value: &[u8]| !value.starts_with(DRAFT))
}

/// Its result shows any operand that is lost, repeated or out of order. It is the same whether or
/// not the filter has yet dropped a draft.
pub(crate) fn join(older: &[u8], newer: &[u8]) -> Vec<u8> {
    if older.starts_with(DRAFT) { newer.to_vec() } else { [older, newer].concat() }
}

pub(crate) fn with_rules(keyspace: usize, options: KeyspaceOptions) -> KeyspaceOptions {
    match keyspace {
        MERGED => options.merge_operator(OPERATOR).compaction_filter(FILTER),
        EXPIRING => {
            options.time_to_live(Duration::from_secs(TIME_TO_LIVE)).compaction_filter(FILTER)
        }
        _ => options,
    }
}

/// Whether the keyspace's filter may drop this value at any moment.
pub(crate) fn is_draft(keyspace: usize, value: &[u8]) -> bool {
    keyspace != 0 && value.starts_with(DRAFT)
}
