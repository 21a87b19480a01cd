//! Deleting objects, once readers in other processes have had the grace period to leave them.
//!
//! What this writer lets go waits in memory. What earlier writers left is found by one sweep.
//! Claims and fences stay for ever: without them a writer that has slept could find its next
//! number free.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashSet;

use super::claim::{EPOCH_NUMBERS, Epoch, is_claim};
use super::client::{Client, Numbered};
use super::log::is_fence;
use super::manifests;
use crate::Result;
use crate::catalog::manifest::{Chain, Stored};
use crate::files::{FileKind, FileName};
use crate::log::LogExtent;
use crate::random::random_id;
use crate::storage::{Collector, RETRY_PAUSE};

/// Claims and fences can be many, so a writer that closes within the grace period looks at only
/// this many numbers of each series. One in [`CLOSES_FOR_A_FULL_SWEEP`] looks at all.
const RECENT_NUMBERS: u64 = 900;
const CLOSES_FOR_A_FULL_SWEEP: u64 = 256;

pub(super) struct ObjectCollector {
    client: Client,
    epoch: Arc<Epoch>,
    grace: Duration,
    claim: Numbered,
    /// The files of earlier writers have lower numbers.
    first_file: u64,
    /// No earlier than the claim's creation.
    opened: Instant,
    /// The state that this writer started from, which was the last of all earlier writers.
    base: EpochEnd,
    /// How far this writer has collected the manifests and the log.
    swept: Floors,
    /// How far it will have, once all that waits has gone.
    committed: Floors,
    /// Each with the time at which it may go.
    waiting: Vec<(Instant, Garbage)>,
    is_failing: bool,
}

/// The least numbers that a catalog needs of the two series.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Floors {
    /// That of its snapshot, since the edits after it need it.
    manifest: u64,
    log: u64,
}

impl Floors {
    fn of(chain: &Chain, logs: &LogExtent) -> Self {
        Self { manifest: chain.snapshot(), log: logs.objects().start }
    }
}

enum Garbage {
    File(FileName),
    Below(Floors),
    /// All that earlier writers left, and `base` does not name.
    Inherited,
}

/// The state with which an epoch ended.
struct EpochEnd {
    /// The number of its last manifest.
    number: u64,
    floors: Floors,
    files: HashSet<FileName>,
}

impl EpochEnd {
    fn new(Stored { catalog, chain }: &Stored) -> Self {
        Self {
            number: chain.newest(),
            floors: Floors::of(chain, &catalog.logs),
            files: catalog.names(),
        }
    }
}

impl ObjectCollector {
    /// `found` is the store as the writer that made `claim` found it.
    pub(super) fn new(
        client: Client,
        epoch: Arc<Epoch>,
        grace: Duration,
        claim: Numbered,
        found: &Stored,
    ) -> Self {
        let (opened, base) = (Instant::now(), EpochEnd::new(found));
        Self {
            first_file: client.folder.next_number(),
            client,
            epoch,
            grace,
            claim,
            opened,
            swept: Floors::default(),
            committed: base.floors,
            base,
            waiting: vec![(opened + grace, Garbage::Inherited)],
            is_failing: false,
        }
    }

    fn add(&mut self, wait: Duration, garbage: impl IntoIterator<Item = Garbage>) {
        let due = Instant::now() + wait;
        self.waiting.extend(garbage.into_iter().map(|garbage| (due, garbage)));
    }

    fn delete(&mut self, due: &[Garbage]) -> Result<()> {
        let (mut files, mut below) = (Vec::new(), Floors::default());
        for garbage in due {
            match *garbage {
                Garbage::File(name) => files.push(name),
                Garbage::Below(floors) => below = below.max(floors),
                Garbage::Inherited => {
                    files.extend(self.files_left(&self.base, self.first_file)?);
                    below = below.max(self.base.floors);
                }
            }
        }
        self.delete_with_series(files, self.swept, below)?;
        self.swept = self.swept.max(below);
        Ok(())
    }

    /// Deletes what the newest epoch that ended a grace period ago, by the server's clock, had let go.
    fn sweep_by_age(&self) -> Result<()> {
        let now = self.claim.created + self.opened.elapsed();
        let is_old =
            |it: Numbered| now.duration_since(it.created).is_ok_and(|age| age >= self.grace);
        let ends_epoch = |[manifest, next]: &[Numbered; 2]| {
            let is_last =
                !is_claim(manifest) && is_claim(next) && next.number == manifest.number + 1;
            (is_last && manifest.number <= self.base.number && is_old(*manifest))
                .then_some(*manifest)
        };
        let is_full = random_id().is_multiple_of(CLOSES_FOR_A_FULL_SWEEP);
        let recent = |end: u64| if is_full { 0 } else { end.saturating_sub(RECENT_NUMBERS) };
        let listed = self.client.list_from(FileKind::Manifest, recent(self.claim.number))?;
        let Some(last) = listed.array_windows().rev().find_map(ends_epoch) else { return Ok(()) };
        let stored = manifests::read(&self.client, last.number, None)?;
        let kept = EpochEnd::new(&stored);
        let files =
            self.files_left(&kept, self.first_file.min(stored.catalog.next_file + EPOCH_NUMBERS))?;
        let from = Floors { manifest: recent(kept.floors.manifest), log: recent(kept.floors.log) };
        self.delete_with_series(files, from, kept.floors)
    }

    /// The files numbered below `end` that `kept` does not name. No later manifest can name them.
    fn files_left(&self, kept: &EpochEnd, end: u64) -> Result<Vec<FileName>> {
        let files = self.client.list_top()?.ours;
        // A claim in a hole can make a manifest look like the last of its epoch. So whatever is
        // taken for `kept`, nothing goes that the store started from.
        let is_named = |name| kept.files.contains(name) || self.base.files.contains(name);
        Ok(files.iter().filter(|name| name.number < end && !is_named(*name)).copied().collect())
    }

    /// Deletes `names`, and the manifests and log objects between two pairs of floors.
    fn delete_with_series(&self, mut names: Vec<FileName>, from: Floors, to: Floors) -> Result<()> {
        let series = [
            (FileKind::Manifest, from.manifest..to.manifest, is_claim as fn(&Numbered) -> bool),
            (FileKind::Log, from.log..to.log, is_fence),
        ];
        for (kind, numbers, stays) in series.into_iter().filter(|it| !it.1.is_empty()) {
            let listed = self.client.list_from(kind, numbers.start)?;
            let old = listed.iter().filter(|it| it.number < numbers.end && !stays(it));
            names.extend(old.map(|it| kind.numbered(it.number)));
        }
        self.client.delete_all(&names)?;
        tracing::debug!(objects = names.len(), "collected garbage");
        Ok(())
    }
}

impl Collector for ObjectCollector {
    fn committed(&mut self, chain: &Chain, logs: &LogExtent) {
        let floors = Floors::of(chain, logs);
        if std::mem::replace(&mut self.committed, floors) != floors {
            self.add(self.grace, [Garbage::Below(floors)]);
        }
    }

    fn collect(&mut self, mut unused: Vec<FileName>) -> Result<bool> {
        unused.retain(|&name| self.epoch.owns(name));
        self.add(self.grace, unused.into_iter().map(Garbage::File));
        let now = Instant::now();
        let due = Vec::from_iter(self.waiting.extract_if(.., |it| it.0 <= now).map(|it| it.1));
        if due.is_empty() {
            return Ok(false);
        }
        let deleted = self.delete(&due);
        self.is_failing = deleted.is_err();
        deleted.map(|()| true).inspect_err(|_| self.add(RETRY_PAUSE, due))
    }

    fn next_due(&self) -> Option<Duration> {
        let soonest = self.waiting.iter().map(|(due, _)| *due).min()?;
        Some(soonest.saturating_duration_since(Instant::now()))
    }

    fn is_failing(&self) -> bool {
        self.is_failing
    }

    /// A writer that closes within the grace period sweeps as far as the server's clock allows.
    /// Otherwise a store that only short-lived writers open would never lose anything.
    fn close(&mut self) {
        let is_unswept = self.waiting.iter().any(|it| matches!(it.1, Garbage::Inherited));
        if is_unswept && let Err(error) = self.sweep_by_age() {
            tracing::warn!(%error, "unused objects stay until the store is reopened");
        }
    }
}
