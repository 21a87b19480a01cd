//! Finding the garbage of epochs that have ended, which any process may delete.
//!
//! A running writer has files that no manifest names: those of its snapshots, and of its jobs. But
//! each of them is named by the manifest that it started from, or is numbered past its claim. So
//! what the last manifest of an epoch does not name, and is numbered below the next, is dead.

use std::time::{Duration, SystemTime};

use hashbrown::HashSet;

use super::claim::{first_file, is_claim};
use super::client::{Client, Numbered};
use super::deletions::{Object, size_of_all};
use super::log::is_fence;
use super::manifests;
use crate::Result;
use crate::catalog::manifest::{Chain, Stored};
use crate::files::{FileKind, FileName};
use crate::log::LogExtent;

/// How many manifests are read, in search of an old enough close.
const MOST_CANDIDATES: usize = 8;

/// After a survey, the next waits at least this part of the grace period. Otherwise each of many
/// short-lived writers would make one.
const PAUSE_PART: u32 = 8;

/// The least numbers that a catalog needs of the two series.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Floors {
    /// That of its snapshot, since the edits after it need it.
    pub(super) manifest: u64,
    pub(super) log: u64,
}

impl Floors {
    pub(super) fn of(chain: &Chain, logs: &LogExtent) -> Self {
        Self { manifest: chain.snapshot(), log: logs.objects().start }
    }

    pub(super) fn are_within(self, limits: Self) -> bool {
        self.manifest <= limits.manifest && self.log <= limits.log
    }
}

/// What one state of the store needs.
pub(super) struct Needs {
    pub(super) floors: Floors,
    files: HashSet<FileName>,
    /// The files from this number on are left out of account.
    file_limit: u64,
}

impl Needs {
    pub(super) fn of(Stored { catalog, chain }: &Stored, file_limit: u64) -> Self {
        Self { floors: Floors::of(chain, &catalog.logs), files: catalog.names(), file_limit }
    }

    fn leaves(&self, name: FileName) -> bool {
        match name.kind {
            FileKind::Manifest => name.number < self.floors.manifest,
            FileKind::Log => name.number < self.floors.log,
            _ => name.number < self.file_limit && !self.files.contains(&name),
        }
    }
}

/// The state with which an epoch ended.
pub(super) struct EpochEnd {
    store_id: u64,
    /// The number of its last manifest.
    number: u64,
    is_closed: bool,
    pub(super) needs: Needs,
    /// A time by which it had ended, by the server's clock.
    pub(super) time: SystemTime,
}

impl EpochEnd {
    /// `stored` records a close, or is the base of `claim`, which must lie in no hole.
    pub(super) fn new(stored: &Stored, claim: u64, time: SystemTime) -> Self {
        let Stored { catalog, chain } = stored;
        Self {
            store_id: catalog.store_id,
            number: chain.newest(),
            is_closed: manifests::close_of(chain).is_some(),
            needs: Needs::of(stored, first_file(claim, chain.newest(), catalog.next_file)),
            time,
        }
    }
}

/// The objects that may be garbage: all but claims and fences, which stay for ever. Without them a
/// writer that has slept could find its next number free.
pub(super) struct Inventory {
    /// With the claims.
    manifests: Vec<Numbered>,
    objects: Vec<(FileName, u64)>,
}

/// What a survey has found of the garbage of ended epochs.
pub(super) struct Survey {
    pub(super) due: Vec<Object>,
    /// Once that has gone, the series have no garbage below these.
    pub(super) swept: Option<Floors>,
    /// `None` if all is due.
    pub(super) waiting: Option<Waiting>,
}

pub(super) struct Waiting {
    pub(super) bytes: u64,
    /// The next survey is worth while a grace period after this.
    pub(super) since: SystemTime,
    /// All is due a grace period after this.
    pub(super) last: SystemTime,
}

impl Inventory {
    /// Lists the files, and the two series `from` some numbers on.
    pub(super) fn take(client: &Client, from: Floors) -> Result<Self> {
        let manifests = client.list_from(FileKind::Manifest, from.manifest)?;
        let mut objects = client.list_files()?;
        objects.extend(deletable(FileKind::Manifest, &manifests));
        objects.extend(deletable(FileKind::Log, &client.list_from(FileKind::Log, from.log)?));
        Ok(Self { manifests, objects })
    }

    pub(super) fn manifest(&self, number: u64) -> Option<Numbered> {
        self.manifests.iter().find(|it| it.number == number).copied()
    }

    /// The objects that none of `states` needs.
    pub(super) fn left_by(&self, states: &[&Needs]) -> Vec<Object> {
        let left = self.objects.iter().filter(|(name, _)| states.iter().all(|it| it.leaves(*name)));
        left.map(|(name, bytes)| (name.as_object(), *bytes)).collect()
    }

    /// Sorts out the garbage of the epochs up to `last`. It never takes in what `current` needs.
    pub(super) fn survey(
        &self,
        client: &Client,
        (last, current): (&EpochEnd, &Needs),
        now: SystemTime,
        grace: Duration,
    ) -> Result<Survey> {
        let is_old = |time| now.duration_since(time).unwrap_or_default() >= grace;
        // A writer that has not closed may read from its snapshots until it is taken over.
        let close = self.manifest(last.number).filter(|it| last.is_closed && !is_claim(it));
        let ended = close.map_or(last.time, |close| close.created);
        let all = self.left_by(&[&last.needs, current]);
        if is_old(ended) || all.is_empty() {
            return Ok(Survey { due: all, swept: Some(last.needs.floors), waiting: None });
        }
        let ends = self.manifests.array_windows().filter_map(|[it, next]| {
            let is_followed = !is_claim(it) && is_claim(next) && next.number == it.number + 1;
            (is_followed && it.number < last.number).then_some(*it)
        });
        let (old, young): (Vec<_>, Vec<_>) = ends.partition(|it| is_old(it.created));
        let closed = newest_close(client, &old, last.store_id)?;
        let due = closed.as_ref().map(|it| self.left_by(&[&it.needs, &last.needs, current]));
        let due = due.unwrap_or_default();

        let paused = now.checked_sub(grace - grace / PAUSE_PART).unwrap_or(now);
        let since = young.first().map_or(ended, |it| it.created.max(paused).min(ended));
        let waiting = Waiting { bytes: size_of_all(&all) - size_of_all(&due), since, last: ended };
        Ok(Survey { due, swept: closed.map(|it| it.needs.floors), waiting: Some(waiting) })
    }
}

/// The newest of `candidates` that records a close. A claim that follows a manifest proves nothing,
/// since it may lie in a hole.
fn newest_close(
    client: &Client,
    candidates: &[Numbered],
    store_id: u64,
) -> Result<Option<EpochEnd>> {
    for candidate in candidates.iter().rev().take(MOST_CANDIDATES) {
        let end = read_if_left(client, candidate.number, store_id)?
            .map(|stored| EpochEnd::new(&stored, candidate.number + 1, candidate.created));
        if let Some(end) = end.filter(|end| end.is_closed) {
            return Ok(Some(end));
        }
    }
    Ok(None)
}

/// An old manifest's state. `None` if a part of it has been collected, whatever lies in the hole.
pub(super) fn read_if_left(client: &Client, number: u64, store_id: u64) -> Result<Option<Stored>> {
    match manifests::read(client, number, None) {
        Ok(stored) => Ok(Some(stored).filter(|it| it.catalog.store_id == store_id)),
        Err(error) if error.is_damage() => Ok(None),
        Err(error) => Err(error),
    }
}

/// The manifests and the log objects between two pairs of floors.
pub(super) fn list_between(client: &Client, from: Floors, to: Floors) -> Result<Vec<Object>> {
    let series =
        [(FileKind::Manifest, from.manifest..to.manifest), (FileKind::Log, from.log..to.log)];
    let mut objects = Vec::new();
    for (kind, numbers) in series.into_iter().filter(|(_, numbers)| !numbers.is_empty()) {
        let listed = client.list_from(kind, numbers.start)?;
        let old = deletable(kind, &listed).filter(|(name, _)| name.number < numbers.end);
        objects.extend(old.map(|(name, bytes)| (name.as_object(), bytes)));
    }
    Ok(objects)
}

fn deletable(kind: FileKind, listed: &[Numbered]) -> impl Iterator<Item = (FileName, u64)> {
    let stays = if kind == FileKind::Log { is_fence } else { is_claim };
    listed.iter().filter(move |it| !stays(it)).map(move |it| (kind.numbered(it.number), it.bytes))
}
