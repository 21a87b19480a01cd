//! Reading one state of a store that another process may be writing and collecting.

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use super::client::Client;
use super::hint::{Hints, Position};
use super::look::Look;
use super::vacancy::check_vacant;
use super::{claim, log, manifests};
use crate::catalog::Catalog;
use crate::catalog::manifest::{Close, Manifest, Stored};
use crate::files::{FileKind, FileName};
use crate::functions::Definitions;
use crate::log::LogReader;
use crate::storage::{ATTEMPTS, Follower, Replay, overtaken};
use crate::{Error, Result};

/// How many log objects are asked for together. A stray name must not ask for billions.
const OBJECTS_AT_ONCE: usize = 1024;

pub(super) const NOTHING_THERE: &str = "there are no objects under that prefix";

/// What has been read of the store.
pub(super) struct Remote {
    /// The number of the newest manifest, which may be a claim.
    pub(super) newest: u64,
    pub(super) stored: Stored,
    /// The log from the catalog's floor up to `replayed_end`.
    pub(super) replay: Replay,
    replayed_end: u64,
    /// The log objects after those, which wait until their manifest is known to be the newest.
    fetched: Vec<Vec<u8>>,
    /// The numbers of the fences among the objects that are replayed.
    fences: Vec<u64>,
}

/// Each read fetches only what is new since the last.
pub(super) struct RemoteReader {
    client: Client,
    known: Option<Remote>,
    /// Those that the first read found.
    hints: Option<Hints>,
    /// Whether a store whose writer has not closed is refused.
    wants_closed: bool,
}

/// Whether what was read is a state that the store has had.
#[derive(PartialEq)]
enum Verdict {
    Sound,
    /// It is, if its manifest is still the newest.
    Unproven,
}

impl RemoteReader {
    pub(super) fn new(client: Client) -> Self {
        Self { client, known: None, hints: None, wants_closed: false }
    }

    /// With `wants_closed`, a read fails with [`Error::NotClosed`] before it fetches any log.
    pub(super) fn wanting_closed(self, wants_closed: bool) -> Self {
        Self { wants_closed, ..self }
    }

    /// Moves on to the store as it is now. `None` if it has no manifest.
    ///
    /// A newer manifest casts doubt on what was read. The log could have writes that followed an
    /// ingest which the catalog lacks; or objects could have been collected, and their numbers
    /// taken by the claim or the fence of a writer that has slept.
    pub(super) fn read(&mut self, definitions: &Definitions) -> Result<Option<&Remote>> {
        let client = self.client.clone();
        let Some(mut look) = self.begin(&client)? else { return Ok(None) };
        for _ in 0..ATTEMPTS {
            let (tried, verdict) = (look.newest.number, self.move_to(&mut look));
            let is_in_doubt = match &verdict {
                Ok(verdict) => *verdict == Verdict::Unproven,
                Err(error @ Error::Io { .. }) if !error.is_not_found() => return Err(error.clone()),
                Err(error) => !matches!(error, Error::NotClosed { .. }),
            };
            let is_overtaken = look.newest.number != tried || (is_in_doubt && look.advance(&[])?);
            if !is_overtaken {
                verdict?;
                // A replay that fails leaves a part of a batch behind, so the next read starts afresh.
                self.known =
                    self.known.take().map(|it| it.replayed(&client, definitions)).transpose()?;
                return Ok(self.known.as_ref());
            }
        }
        Err(overtaken(&client.folder))
    }

    /// What has been read, and the hints that led there.
    pub(super) fn take(&mut self) -> Option<(Remote, Hints)> {
        Some((self.known.take()?, self.hints.take().unwrap_or_default()))
    }

    fn begin<'a>(&mut self, client: &'a Client) -> Result<Option<Look<'a>>> {
        if let Some(known) = &self.known {
            return Look::begin(client, (known.newest, known.log_end()), &[]);
        }
        let hints = match &self.hints {
            Some(hints) => hints,
            None => self.hints.insert(Hints::of(client.list_hints()?)),
        };
        Look::begin_at(client, hints.newest.map_or(Position::FIRST, |hint| hint.position))
    }

    /// Fetches what it lacks of the newest state that `look` has found.
    fn move_to(&mut self, look: &mut Look<'_>) -> Result<Verdict> {
        let (client, newest) = (&self.client, look.newest);
        let (known, head) = (self.known.as_ref(), self.head(look)?);
        let known_stored = known.map(|known| &known.stored);
        let ((store_id, logs), tenure, edits) = match &head {
            Head::New(it) => {
                (Stored::foresee(&client.folder, it)?, it.tenure, Stored::lacking(it, known_stored))
            }
            Head::Known(Stored { catalog, chain }) => {
                ((catalog.store_id, catalog.logs.clone()), chain.tenure(), Vec::new())
            }
        };
        let close = tenure.and_then(|tenure| tenure.close).filter(|_| !claim::is_claim(&newest));
        if self.wants_closed && close.is_none() && newest.number > 1 {
            return Err(Error::NotClosed { path: client.folder.path() });
        }

        let recorded = logs.objects();
        let start = known.map_or(recorded.start, |it| it.kept_end(store_id, recorded.start));
        look.list_log(start, &edits)?;
        let end = look.listed_log_end().max(recorded.end);
        // An object past a close is a later writer's, or a stray.
        let close = close.filter(|_| end == recorded.end);
        let first_logs = log_names(start..end);
        let wanted = [&edits[..], &first_logs].concat();
        let is_overtaken = match close {
            // Only a claim can follow a close, and it would have been listed, since claims stay.
            Some(_) => look.fetch(&wanted).map(|()| false)?,
            None => look.advance(&wanted)?,
        };

        let stored = match head {
            Head::Known(stored) => stored,
            Head::New(manifest) => {
                manifests::read_chain(client, manifest, known_stored, |names| {
                    names.iter().map(|&name| look.take(name)).collect()
                })?
            }
        };
        let remote = Remote::new(newest.number, stored, self.known.take());
        let remote = self.known.insert(remote);
        for name in first_logs {
            remote.fetched.push(look.take(name)?);
        }
        if is_overtaken {
            return Ok(Verdict::Unproven);
        }
        remote.fetch_logs_below(client, end)?;

        // A log object may have been collected just before it was fetched. Only a fence can have
        // taken its place, and the close, or a listing from before, tells where fences belong.
        let is_sound = match close {
            Some(Close { fences }) => remote.fences_in(recorded) == fences,
            None => {
                remote.fetched_sizes().all(|(it, size)| it < start || look.has_listed(it, size))
            }
        };
        Ok(if is_sound { Verdict::Sound } else { Verdict::Unproven })
    }

    /// The newest manifest that is no claim.
    fn head(&self, look: &mut Look<'_>) -> Result<Head> {
        let (newest, name) = (look.newest, |number| FileKind::Manifest.numbered(number));
        let known_base = self.known.as_ref().map(|known| known.stored.chain.newest());
        let base = match &self.known {
            Some(known) if known.newest == newest.number => known.stored.chain.newest(),
            _ if claim::is_claim(&newest) => {
                let likely_base = look.likely_base.filter(|&it| Some(it) != known_base);
                look.fetch(&Vec::from_iter(
                    likely_base.into_iter().chain([newest.number]).map(name),
                ))?;
                claim::parse_base(
                    &self.client,
                    name(newest.number),
                    &look.take(name(newest.number))?,
                )?
            }
            _ => newest.number,
        };
        match self.known.as_ref().filter(|_| known_base == Some(base)) {
            Some(known) => Ok(Head::Known(known.stored.clone())),
            None => Manifest::parse_whole(&self.client.folder, base, look.take(name(base))?)
                .map(Head::New),
        }
    }
}

enum Head {
    Known(Stored),
    New(Manifest),
}

/// The names of as many of the log objects as are asked for together.
fn log_names(numbers: Range<u64>) -> Vec<FileName> {
    numbers.take(OBJECTS_AT_ONCE).map(|number| FileKind::Log.numbered(number)).collect()
}

impl Follower for RemoteReader {
    fn catch_up(&mut self, definitions: &Definitions) -> Result<(&Arc<Catalog>, &Replay)> {
        let is_first = self.known.is_none();
        let mut is_found = self.read(definitions)?.is_some();
        if !is_found && is_first {
            check_vacant(&self.client)?;
            is_found = self.read(definitions)?.is_some();
        }
        let reason = if is_first { NOTHING_THERE } else { "it has been deleted" };
        let known = self.known.as_ref().filter(|_| is_found);
        let known = known.ok_or_else(|| self.client.folder.no_store(reason))?;
        Ok((&known.stored.catalog, &known.replay))
    }

    fn has_grace_period(&self) -> bool {
        true
    }
}

impl Remote {
    /// It keeps what it can of the log that `older` has read, even in an attempt that did not count:
    /// no object at or above the floor of a manifest that does count has ever been collected.
    fn new(newest: u64, stored: Stored, older: Option<Self>) -> Self {
        let floor = stored.catalog.logs.objects().start;
        let mut fetched = Vec::new();
        match older.filter(|older| older.stored.catalog.store_id == stored.catalog.store_id) {
            Some(mut older) if older.log_floor() == floor => {
                older.replay.forget_dropped(&stored.catalog);
                return Self { newest, stored, ..older };
            }
            Some(mut older) if (older.replayed_end..older.log_end()).contains(&floor) => {
                fetched = older.fetched.split_off((floor - older.replayed_end) as usize);
            }
            _ => {}
        }
        Self {
            newest,
            stored,
            replay: Replay::default(),
            replayed_end: floor,
            fetched,
            fences: Vec::new(),
        }
    }

    /// Where the log that [`new`](Self::new) keeps of this one would end, for a catalog with `floor`.
    fn kept_end(&self, store_id: u64, floor: u64) -> u64 {
        let is_kept = self.stored.catalog.store_id == store_id
            && (self.log_floor() == floor || (self.replayed_end..self.log_end()).contains(&floor));
        if is_kept { self.log_end() } else { floor }
    }

    /// The close of the last writer, if it has closed.
    pub(super) fn close(&self) -> Option<Close> {
        let chain = &self.stored.chain;
        manifests::close_of(chain).filter(|_| chain.newest() == self.newest)
    }

    /// The number and the size of each object that waits for replay.
    fn fetched_sizes(&self) -> impl Iterator<Item = (u64, u64)> {
        (self.replayed_end..).zip(self.fetched.iter().map(|bytes| bytes.len() as u64))
    }

    /// The numbers of all the fences that have been read.
    pub(super) fn all_fences(&self) -> impl Iterator<Item = u64> {
        let fetched = self.fetched_sizes().filter(|&(_, size)| size == log::FENCE_BYTES);
        self.fences.iter().copied().chain(fetched.map(|(number, _)| number))
    }

    pub(super) fn fences_in(&self, numbers: Range<u64>) -> u64 {
        self.all_fences().filter(|number| numbers.contains(number)).count() as u64
    }

    pub(super) fn log_floor(&self) -> u64 {
        self.stored.catalog.logs.objects().start
    }

    /// The number after the last log object.
    pub(super) fn log_end(&self) -> u64 {
        self.replayed_end + self.fetched.len() as u64
    }

    /// A listing tells only how far the log goes at least. Each object up to there must exist.
    pub(super) fn fetch_later_logs(&mut self, client: &Client) -> Result<()> {
        let listed = client.list_from(FileKind::Log, self.log_end())?;
        self.fetch_logs_below(client, listed.last().map_or(0, |last| last.number + 1))
    }

    fn fetch_logs_below(&mut self, client: &Client, end: u64) -> Result<()> {
        while self.log_end() < end {
            self.fetched.append(&mut client.get_all(&log_names(self.log_end()..end))?);
        }
        Ok(())
    }

    /// The latest epoch of any writer of the objects that wait for replay.
    pub(super) fn latest_epoch(&self, client: &Client) -> Result<Option<u64>> {
        let (folder, store_id) = (&client.folder, self.stored.catalog.store_id);
        (self.replayed_end..).zip(&self.fetched).try_fold(None, |latest, (number, bytes)| {
            Ok(LogReader::new(folder, store_id, log::upload(number), &bytes[..])?
                .first()
                .max(latest))
        })
    }

    /// Replays the fetched objects, and frees each as it goes.
    pub(super) fn replayed(mut self, client: &Client, definitions: &Definitions) -> Result<Self> {
        self.fences = self.all_fences().collect();
        let (folder, catalog) = (&client.folder, &self.stored.catalog);
        for bytes in mem::take(&mut self.fetched) {
            let log = log::upload(self.replayed_end);
            let mut reader = LogReader::new(folder, catalog.store_id, log, &bytes[..])?;
            while let Some(batch) = reader.next_batch()? {
                self.replay.apply(folder, (catalog, definitions), log.0.name(), batch)?;
            }
            self.replayed_end += 1;
        }
        Ok(self)
    }
}
