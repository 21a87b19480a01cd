//! Counting and collecting a bucket's garbage from any process, beside a writer or with none.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::claim::{self, is_claim};
use super::client::{Client, HINTS, Numbered};
use super::deletions::{Deletions, size_of_all};
use super::hint::{self, Backlog, Hint, Hints, Position};
use super::manifests;
use super::remote::NOTHING_THERE;
use super::survey::{EpochEnd, Floors, Inventory, Needs, Survey, read_if_left};
use super::vacancy::check_vacant;
use crate::Result;
use crate::catalog::manifest::Stored;
use crate::files::Folder;
use crate::random::random_id;
use crate::stats::Garbage;
use crate::storage::{ATTEMPTS, overtaken};

/// Counts the garbage. If it `deletes`, it deletes all that it can of what is due, and fails if any
/// is left. Otherwise it writes nothing, and so must go by this machine's clock.
pub(crate) fn garbage(folder: &Arc<Folder>, deletes: bool) -> Result<Garbage> {
    let client = &Client { folder: Arc::clone(folder) };
    let (newest, stored) = read_newest(client)?;
    let (now, hints) = match deletes {
        true => ask_the_time(client, newest)?,
        false => (SystemTime::now().max(newest.created), Hints::default()),
    };
    let (grace, current) =
        (manifests::grace_period_of(&stored.chain), Needs::of(&stored, u64::MAX));
    let inventory = Inventory::take(client, Floors::default())?;
    let Survey { due, swept, waiting } = match last_end(client, newest, &stored, &inventory)? {
        Some(last) => inventory.survey(client, (&last, &current), now, grace)?,
        None => Survey { due: Vec::new(), swept: None, waiting: None },
    };
    let (all_bytes, due_bytes) = (size_of_all(&inventory.left_by(&[&current])), size_of_all(&due));
    let waiting_bytes = waiting.as_ref().map_or(0, |it| it.bytes);
    let age = |time| now.duration_since(time).unwrap_or_default();
    let found = Garbage {
        bytes: all_bytes,
        due_bytes,
        waiting_bytes,
        held_bytes: all_bytes.saturating_sub(due_bytes).saturating_sub(waiting_bytes),
        due_in: waiting
            .as_ref()
            .filter(|it| it.bytes > 0)
            .map(|it| grace.saturating_sub(age(it.last))),
        collected_bytes: 0,
        grace_period: Some(grace),
    };
    if !deletes {
        return Ok(found);
    }

    let (clocks, mut old_hints): (Vec<_>, Vec<_>) =
        hints.names.into_iter().partition(|name| name.starts_with(&clock_prefix()));
    delete(client, due.into_iter().chain(clocks.into_iter().map(|name| (name, 0))))?;
    // The next writer starts from the hint's figures. A running one leaves its own.
    if is_closed(newest, &stored)
        && hints.newest.is_none_or(|it| it.position.newest <= newest.number)
    {
        let position =
            Position { newest: newest.number, base: newest.number, log_floor: current.floors.log };
        let swept = swept.or(hints.newest.map(|it| it.backlog.swept)).unwrap_or_default();
        let backlog = Backlog { swept, since: waiting.map_or(now, |it| it.since) };
        let name = Hint { position, backlog, garbage_bytes: waiting_bytes }.name(now);
        hint::put(client, &name)?;
        old_hints.retain(|old| *old != name);
        delete(client, old_hints.into_iter().map(|name| (name, 0)))?;
    }
    Ok(Garbage { bytes: all_bytes - due_bytes, due_bytes: 0, collected_bytes: due_bytes, ..found })
}

/// The grace period that the store has.
pub(crate) fn grace_period(folder: &Arc<Folder>) -> Result<Duration> {
    let (_, stored) = read_newest(&Client { folder: Arc::clone(folder) })?;
    Ok(manifests::grace_period_of(&stored.chain))
}

/// The newest manifest and its catalog, with no log read.
fn read_newest(client: &Client) -> Result<(Numbered, Stored)> {
    let Some(mut newest) = client.newest_manifest(0)? else {
        return check_vacant(client).and(Err(client.folder.no_store(NOTHING_THERE)));
    };
    for _ in 0..ATTEMPTS {
        let stored =
            claim::base_of(client, newest).and_then(|it| manifests::read(client, it, None));
        match client.newest_manifest(newest.number + 1)? {
            Some(later) => newest = later,
            None => return Ok((newest, stored?)),
        }
    }
    Err(overtaken(&client.folder))
}

fn is_closed(newest: Numbered, stored: &Stored) -> bool {
    !is_claim(&newest) && manifests::close_of(&stored.chain).is_some()
}

/// The end of the last epoch that has ended. `None` if the writer since has collected its manifest,
/// and so its garbage; or if that writer's manifests are of format 1, and do not tell its claim.
fn last_end(
    client: &Client,
    newest: Numbered,
    stored: &Stored,
    inventory: &Inventory,
) -> Result<Option<EpochEnd>> {
    if is_claim(&newest) || is_closed(newest, stored) {
        let claim = newest.number + u64::from(!is_claim(&newest));
        return Ok(Some(EpochEnd::new(stored, claim, newest.created)));
    }
    let claim = stored.chain.tenure().and_then(|tenure| inventory.manifest(tenure.epoch));
    let Some(claim) = claim.filter(is_claim) else { return Ok(None) };
    let base = read_if_left(client, claim::base_of(client, claim)?, stored.catalog.store_id)?;
    Ok(base.map(|base| EpochEnd::new(&base, claim.number, claim.created)))
}

fn clock_prefix() -> String {
    format!("{HINTS}/0-clock-")
}

/// A time that the server's clock has reached, which only a new object can tell; and the hints.
fn ask_the_time(client: &Client, newest: Numbered) -> Result<(SystemTime, Hints)> {
    hint::put(client, &format!("{}{}.remix", clock_prefix(), random_id()))?;
    let listed = client.list_hints()?;
    Ok((listed.iter().map(|it| it.created).fold(newest.created, Ord::max), Hints::of(listed)))
}

/// Goes on past failures for as long as that gets anywhere.
fn delete(client: &Client, objects: impl Iterator<Item = (String, u64)>) -> Result<()> {
    let (mut deletions, mut failure) = (Deletions::default(), Ok(()));
    deletions.add(objects);
    while deletions.has_untried() {
        match deletions.delete_next(client) {
            Ok(true) => {}
            Ok(false) => break,
            Err(error) => failure = Err(error),
        }
    }
    if deletions.is_empty() { Ok(()) } else { failure }
}
