//! Hints: empty objects whose names tell an opening where the store stood a moment ago.
//!
//! Claims and fences stay for ever, and garbage for the grace period, so a listing from the start
//! grows with each opening. A hint tells where to start instead, and what to fetch meanwhile.
//! Nothing rests on one: a hint that is stale, wrong or lost costs requests, or delays collection.

use std::time::{Duration, SystemTime};

use remix_store::Listed;

use super::client::{Client, HINTS};
use super::survey::Floors;
use crate::files::FileName;
use crate::{Error, Result};

/// Where a store's newest state lies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Position {
    /// The number of the newest manifest, and that of the newest which is no claim.
    pub(super) newest: u64,
    pub(super) base: u64,
    pub(super) log_floor: u64,
}

impl Position {
    /// That of a store which no writer has opened yet.
    pub(super) const FIRST: Self = Self { newest: 1, base: 1, log_floor: 1 };
}

/// The garbage that is left for later.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Backlog {
    /// Neither series has any below these numbers.
    pub(super) swept: Floors,
    /// A survey is worth while a grace period after this, by the server's clock.
    pub(super) since: SystemTime,
}

#[derive(Clone, Copy)]
pub(super) struct Hint {
    pub(super) position: Position,
    pub(super) backlog: Backlog,
    /// About the size of that garbage.
    pub(super) garbage_bytes: u64,
}

/// The hints in a listing.
#[derive(Clone, Default)]
pub(super) struct Hints {
    pub(super) newest: Option<Hint>,
    /// The names of all, which whoever leaves a newer one deletes.
    pub(super) names: Vec<String>,
}

impl Hints {
    pub(super) fn of(listed: Vec<Listed>) -> Self {
        let all = listed.iter().filter_map(|object| Some((Hint::parse(object)?, object.created)));
        let newest = all.max_by_key(|(hint, created)| (hint.position.newest, *created));
        Self {
            newest: newest.map(|it| it.0),
            names: listed.into_iter().map(|it| it.name).collect(),
        }
    }
}

impl Hint {
    /// Its name, if it is made at `now`. The newest sorts first, in case old ones cannot be deleted.
    pub(super) fn name(&self, now: SystemTime) -> String {
        let Position { newest, base, log_floor } = self.position;
        let Backlog { swept: Floors { manifest, log }, since } = self.backlog;
        let rank = FileName::sortable(FileName::MAX_NUMBER.saturating_sub(newest));
        let age = now.duration_since(since).unwrap_or_default().as_millis();
        let bytes = self.garbage_bytes;
        format!("{HINTS}/{rank}-{base}-{log_floor}-{manifest}-{log}-{age}-{bytes}.remix")
    }

    fn parse(object: &Listed) -> Option<Self> {
        let fields = object.name.strip_suffix(".remix")?.split_once('/')?.1.split('-');
        let number = |field: &str| field.parse().ok().filter(|&it| it <= FileName::MAX_NUMBER);
        let numbers = fields.map(number).collect::<Option<Vec<u64>>>()?;
        let [rank, base, log_floor, manifest, log, age, garbage_bytes] = numbers[..] else {
            return None;
        };
        let newest = FileName::MAX_NUMBER - rank;
        let since = object.created.checked_sub(Duration::from_millis(age))?;
        (base <= newest).then_some(Self {
            position: Position { newest, base, log_floor },
            backlog: Backlog { swept: Floors { manifest, log }, since },
            garbage_bytes,
        })
    }
}

/// Creates the empty object `name`.
pub(super) fn put(client: &Client, name: &str) -> Result<()> {
    let put = client.objects().and_then(|it| it.put(name, Vec::new()));
    put.map_err(|error| Error::io("upload", client.folder.store().describe(name), error))
}
