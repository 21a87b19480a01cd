//! Reading one state of a store that another process may be writing and collecting.

use std::mem;
use std::sync::Arc;

use super::client::{Client, Numbered};
use super::vacancy::check_vacant;
use super::{claim, log, manifests};
use crate::catalog::Catalog;
use crate::catalog::manifest::Stored;
use crate::files::FileKind;
use crate::functions::Definitions;
use crate::log::LogReader;
use crate::storage::{ATTEMPTS, Follower, Replay, overtaken};
use crate::{Error, Result};

/// How many log objects are asked for together. A stray name must not ask for billions.
const OBJECTS_AT_ONCE: u64 = 1024;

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
}

/// Each read fetches only what is new since the last.
pub(super) struct RemoteReader {
    client: Client,
    known: Option<Remote>,
}

impl RemoteReader {
    pub(super) fn new(client: Client) -> Self {
        Self { client, known: None }
    }

    /// Moves on to the store as it is now. `None` if it has no manifest.
    ///
    /// What was read counts only if its manifest is still the newest afterwards. Otherwise the log
    /// could have writes that followed an ingest which the catalog lacks; or objects could have
    /// been collected, and their numbers taken by a writer that has slept.
    pub(super) fn read(&mut self, definitions: &Definitions) -> Result<Option<&Remote>> {
        let known = self.known.as_ref().map_or(0, |known| known.newest);
        let Some(mut newest) = self.client.newest_manifest(known)? else { return Ok(None) };
        for _ in 0..ATTEMPTS {
            let outcome = self.move_to(newest);
            if matches!(&outcome, Err(error @ Error::Io { .. }) if !error.is_not_found()) {
                return outcome.map(|()| None);
            }
            if let Some(later) = self.client.newest_manifest(newest.number + 1)? {
                newest = later;
                continue;
            }
            outcome?;
            // A replay that fails leaves a part of a batch behind, so the next read starts afresh.
            self.known =
                self.known.take().map(|it| it.replayed(&self.client, definitions)).transpose()?;
            return Ok(self.known.as_ref());
        }
        Err(overtaken(&self.client.folder))
    }

    pub(super) fn take(&mut self) -> Option<Remote> {
        self.known.take()
    }

    fn move_to(&mut self, newest: Numbered) -> Result<()> {
        let remote = match &mut self.known {
            Some(known) if known.newest == newest.number => known,
            known => {
                let base = claim::base_of(&self.client, newest)?;
                let stored = match known.as_ref().map(|known| &known.stored) {
                    Some(same) if same.chain.newest() == base => same.clone(),
                    older => manifests::read(&self.client, base, older)?,
                };
                let remote = Remote::new(newest.number, stored, known.take());
                known.insert(remote)
            }
        };
        remote.fetch_later_logs(&self.client)
    }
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
        Self { newest, stored, replay: Replay::default(), replayed_end: floor, fetched }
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
        let recorded = self.stored.catalog.logs.objects().end;
        let end = listed.last().map_or(0, |last| last.number + 1).max(recorded);
        while self.log_end() < end {
            let numbers = self.log_end()..end.min(self.log_end() + OBJECTS_AT_ONCE);
            let names: Vec<_> = numbers.map(|number| FileKind::Log.numbered(number)).collect();
            self.fetched.append(&mut client.get_all(&names)?);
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
