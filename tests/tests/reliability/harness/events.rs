//! Telling which states of operands, expired keys and drafts a life has gone through.

use remix_db::inspect::{self, Finding};
use remix_db::{Db, KeyspaceStats, Stats};

use super::Outcome;
use super::model::{Model, key};
use super::rules::{KEYSPACES, MERGED};

pub(crate) const OPERANDS_IN_EACH_LAYER: &str = "operands in a memtable, a staged run and beneath";
pub(crate) const STAGED_EXPIRED: &str = "an expired key in a staged run, over an older value";
const LOGGED_EXPIRED: &str = "an expired key in a memtable, over an older value";
const REPLAYED_OPERAND: &str = "an operand that an opening replayed";
const SPENT_TABLE: &str = "an expired table dropped whole";
const SWEEP: &str = "a partition rewritten for its expired keys";

pub(crate) const EVENTS: [&str; 6] =
    [OPERANDS_IN_EACH_LAYER, STAGED_EXPIRED, LOGGED_EXPIRED, REPLAYED_OPERAND, SPENT_TABLE, SWEEP];

/// What each layer knows of a key, the newest first.
pub(crate) fn findings(db: &Db, keyspace: usize, number: u16) -> Outcome<Vec<Finding>> {
    let path = inspect::seek_path(&db.keyspace(KEYSPACES[keyspace])?, key(number))?;
    let searches = path.staged.iter().chain(&path.partition);
    Ok([path.memtables].into_iter().chain(searches.map(|it| it.finding)).collect())
}

/// The states that some key is in.
pub(crate) fn of_keys(db: &Db, model: &Model, is_opening: bool) -> Outcome<Vec<&'static str>> {
    let mut events = Vec::new();
    for (keyspace, number) in model.merged_or_expired() {
        events.extend(match findings(db, keyspace, number)?[..] {
            [Finding::Operand, ..] if is_opening && keyspace == MERGED => Some(REPLAYED_OPERAND),
            [Finding::Operand, Finding::Operand, Finding::Value] => Some(OPERANDS_IN_EACH_LAYER),
            [Finding::Expired, .., Finding::Value] => Some(LOGGED_EXPIRED),
            [.., Finding::Expired, Finding::Value] => Some(STAGED_EXPIRED),
            _ => None,
        });
    }
    Ok(events)
}

/// How one step of background work freed expired keys, if it did.
pub(crate) fn of_step(before: &Stats, after: &Stats) -> Option<&'static str> {
    let falls =
        |figure: fn(&KeyspaceStats) -> u64| {
            before.keyspaces.iter().zip(&after.keyspaces).any(|(old, new)| {
                figure(new) < figure(old) && new.expired_bytes < old.expired_bytes
            })
        };
    let tables_written = |it: &Stats| it.written.total() - it.written.index - it.written.manifest;
    if tables_written(after) == tables_written(before) {
        falls(|it| it.tables).then_some(SPENT_TABLE)
    } else {
        (after.cleanings > before.cleanings && falls(|it| it.entries)).then_some(SWEEP)
    }
}
