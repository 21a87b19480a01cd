//! A writer's deletion of objects, once readers in other processes have had the grace period to
//! leave them.
//!
//! What this writer lets go waits in memory. What earlier writers left is found by a survey, when
//! their hint says that some of it is due.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::claim::Epoch;
use super::client::{Client, Numbered};
use super::deletions::{BackOff, Deletions};
use super::hint::{self, Backlog, Hint, Hints, Position};
use super::survey::{EpochEnd, Floors, Inventory, list_between};
use crate::Result;
use crate::catalog::manifest::Stored;
use crate::files::FileName;
use crate::storage::{Collector, Commit, Tally};

pub(super) struct ObjectCollector {
    client: Client,
    epoch: Arc<Epoch>,
    grace: Duration,
    /// The claim's creation by the server's clock, and an instant no earlier than that.
    opened: (SystemTime, Instant),
    /// `None` once all of it is among the deletions.
    inherited: Option<Inherited>,
    /// This writer's files, in the order in which they were let go. Each has the time when it is due.
    files: Waiting<FileName>,
    /// The same for the floors of its commits.
    floors: Waiting<Floors>,
    /// Those of the newest commit.
    committed: Floors,
    /// How far its own part of the series is among the deletions.
    listed: Floors,
    listing: BackOff,
    deletions: Deletions,
    /// What the next hint says, and what the last one did.
    standing: Standing,
    hinted: Option<Standing>,
    /// The hints that the next one replaces.
    old_hints: Vec<String>,
}

/// The garbage of earlier writers.
struct Inherited {
    /// The state that this writer started from.
    base: EpochEnd,
    backlog: Backlog,
    bytes: u64,
    back_off: BackOff,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Standing {
    position: Position,
    swept: Floors,
    /// `None` if all garbage is this writer's.
    since: Option<SystemTime>,
}

/// Garbage that waits out the grace period, with its size.
struct Waiting<T> {
    queue: VecDeque<(Instant, T, u64)>,
    bytes: u64,
}

impl<T: Copy> Waiting<T> {
    fn new() -> Self {
        Self { queue: VecDeque::new(), bytes: 0 }
    }

    fn push(&mut self, due: Instant, garbage: T, bytes: u64) {
        self.queue.push_back((due, garbage, bytes));
        self.bytes += bytes;
    }

    fn next_due(&self) -> Option<Duration> {
        self.queue.front().map(|(due, ..)| due.saturating_duration_since(Instant::now()))
    }

    fn last_due(&self, now: Instant) -> Option<T> {
        self.queue.iter().take_while(|(due, ..)| *due <= now).last().map(|it| it.1)
    }

    fn take_due(&mut self, now: Instant) -> Vec<(T, u64)> {
        let count = self.queue.partition_point(|(due, ..)| *due <= now);
        let taken = self.queue.drain(..count).map(|(_, garbage, bytes)| (garbage, bytes));
        taken.inspect(|(_, bytes)| self.bytes -= bytes).collect()
    }
}

impl ObjectCollector {
    /// `found` is the store as the writer that made `claim` found it, by way of `hints`.
    pub(super) fn new(
        client: Client,
        epoch: Arc<Epoch>,
        grace: Duration,
        claim: Numbered,
        found: &Stored,
        hints: Hints,
    ) -> Self {
        let base = EpochEnd::new(found, claim.number, claim.created);
        let floors = base.needs.floors;
        let hint = hints.newest.filter(|hint| {
            hint.position.newest < claim.number && hint.backlog.swept.are_within(floors)
        });
        let unknown = Backlog { swept: Floors::default(), since: UNIX_EPOCH };
        let Backlog { swept, since } = hint.map_or(unknown, |hint| hint.backlog);
        // The first writer inherits nothing.
        let inherited = (claim.number > 2).then(|| Inherited {
            base,
            backlog: Backlog { swept, since: since.min(claim.created) },
            bytes: hint.map_or(0, |hint| hint.garbage_bytes),
            back_off: BackOff::default(),
        });
        let (newest, base) = (claim.number, found.chain.newest());
        let position = Position { newest, base, log_floor: floors.log };
        Self {
            client,
            epoch,
            grace,
            opened: (claim.created, Instant::now()),
            standing: Standing {
                position,
                swept,
                since: inherited.as_ref().map(|it| it.backlog.since),
            },
            inherited,
            files: Waiting::new(),
            floors: Waiting::new(),
            committed: floors,
            listed: floors,
            listing: BackOff::default(),
            deletions: Deletions::default(),
            hinted: None,
            old_hints: hints.names,
        }
    }

    /// No later than the server's time.
    fn now(&self) -> SystemTime {
        self.opened.0 + self.opened.1.elapsed()
    }

    fn next_survey(&self) -> Option<Duration> {
        let Inherited { backlog, back_off, .. } = self.inherited.as_ref()?;
        let age = self.now().duration_since(backlog.since).unwrap_or_default();
        Some(self.grace.saturating_sub(age).max(back_off.wait()))
    }

    fn next_listing(&self) -> Option<Duration> {
        Some(self.floors.next_due()?.max(self.listing.wait()))
    }

    fn survey(&mut self) -> Result<()> {
        let (client, now) = (&self.client, self.now());
        let Some(Inherited { base, backlog, bytes, back_off }) = &mut self.inherited else {
            return Ok(());
        };
        let survey = Inventory::take(client, backlog.swept)
            .and_then(|found| found.survey(client, (base, &base.needs), now, self.grace))
            .inspect_err(|_| back_off.fail())?;
        self.deletions.add(survey.due);
        match survey.waiting {
            Some(waiting) => {
                let swept = survey.swept.unwrap_or(backlog.swept);
                *backlog = Backlog { swept, since: waiting.since };
                (*bytes, *back_off) = (waiting.bytes, BackOff::default());
            }
            None => self.inherited = None,
        }
        Ok(())
    }

    fn list_series(&mut self) -> Result<()> {
        let now = Instant::now();
        let Some(floors) = self.floors.last_due(now) else { return Ok(()) };
        let listed = list_between(&self.client, self.listed, floors);
        self.deletions.add(listed.inspect_err(|_| self.listing.fail())?);
        self.floors.take_due(now);
        (self.listed, self.listing) = (floors, BackOff::default());
        Ok(())
    }

    /// Sends one batch of deletions, or else makes one listing or survey.
    fn work(&mut self) -> Result<bool> {
        let files = self.files.take_due(Instant::now());
        self.deletions.add(files.into_iter().map(|(name, bytes)| (name.as_object(), bytes)));
        if self.deletions.delete_next(&self.client)? {
            Ok(true)
        } else if self.next_listing() == Some(Duration::ZERO) {
            self.list_series().map(|()| true)
        } else if self.next_survey() == Some(Duration::ZERO) {
            self.survey().map(|()| true)
        } else {
            Ok(false)
        }
    }
}

impl Collector for ObjectCollector {
    fn is_remote(&self) -> bool {
        true
    }

    fn add(&mut self, unused: Vec<(FileName, u64)>, commit: Option<Commit>) {
        let due = Instant::now() + self.grace;
        for (name, bytes) in unused.into_iter().filter(|(name, _)| self.epoch.owns(*name)) {
            self.files.push(due, name, bytes);
        }
        let Some(Commit { chain, logs, freed_bytes }) = commit else { return };
        let floors = Floors::of(&chain, &logs);
        if mem::replace(&mut self.committed, floors) != floors {
            self.floors.push(due, floors, freed_bytes);
        }
        self.standing.position =
            Position { newest: chain.newest(), base: chain.newest(), log_floor: floors.log };
    }

    fn collect(&mut self) -> Result<bool> {
        let has_worked = self.work()?;
        // A hint tells of progress only once the objects have gone, and the work has come to rest.
        if self.deletions.is_empty() && self.next_due() != Some(Duration::ZERO) {
            let backlog = self.inherited.as_ref().map(|inherited| inherited.backlog);
            self.standing.swept = backlog.map_or(self.listed, |backlog| backlog.swept);
            self.standing.since = backlog.map(|backlog| backlog.since);
        }
        Ok(has_worked)
    }

    /// A failure costs only speed, so it is not tried again before there is other news.
    fn leave_hint(&mut self) -> bool {
        if self.hinted.replace(self.standing) == Some(self.standing) {
            return false;
        }
        let (Standing { position, swept, since }, now) = (self.standing, self.now());
        let backlog = Backlog { swept, since: since.unwrap_or(now) };
        let name = Hint { position, backlog, garbage_bytes: self.tally().waiting_bytes }.name(now);
        match hint::put(&self.client, &name) {
            Ok(()) => self
                .deletions
                .add(self.old_hints.drain(..).filter(|it| *it != name).map(|it| (it, 0))),
            Err(error) => tracing::warn!(%error, "openings may take more requests"),
        }
        self.old_hints.push(name);
        true
    }

    fn next_due(&self) -> Option<Duration> {
        let all = [self.files.next_due(), self.next_listing(), self.next_survey()];
        all.into_iter().chain([self.deletions.next_due()]).flatten().min()
    }

    fn is_failing(&self) -> bool {
        self.deletions.is_failing()
            || self.listing.has_failed()
            || self.inherited.as_ref().is_some_and(|it| it.back_off.has_failed())
    }

    fn tally(&self) -> Tally {
        let inherited = self.inherited.as_ref().map_or(0, |it| it.bytes);
        let all = [inherited, self.files.bytes, self.floors.bytes, self.deletions.waiting_bytes()];
        Tally {
            waiting_bytes: all.into_iter().fold(0, u64::saturating_add),
            collected_bytes: self.deletions.deleted_bytes(),
        }
    }
}
