//! Reading one moment of a store that another process may be writing and collecting.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use super::ATTEMPTS;
use crate::catalog::{Catalog, manifest};
use crate::engine::recovery::{no_store, replay};
use crate::files::{FileKind, Folder, Numbered};
use crate::log::{LogContents, LogFile};
use crate::version::Version;
use crate::{Error, Result};

/// How many log objects are asked for together. A stray name must not ask for billions.
const OBJECTS_AT_ONCE: u64 = 1024;

/// What has been read of the store.
#[derive(Clone)]
pub(crate) struct Remote {
    /// The number of the newest manifest.
    pub(crate) newest: u64,
    /// The number of the one with the catalog, which is older if the newest is a claim.
    pub(crate) base: u64,
    pub(crate) catalog: Arc<Catalog>,
    /// Every object from the catalog's log floor on.
    pub(crate) logs: Vec<Arc<LogContents>>,
    /// Whether a failed refresh has left more than this in a reader's memtables.
    pub(crate) is_spoiled: bool,
}

impl Remote {
    /// The store as it is now, reusing what is `known`. `None` if it has no manifest.
    ///
    /// What was read counts only if its manifest is still the newest afterwards. Otherwise the log
    /// could have writes that followed an ingest which the catalog lacks; or objects could have
    /// been collected, and their numbers taken by a writer that has slept.
    pub(crate) fn read(folder: &Arc<Folder>, known: Option<&Self>) -> Result<Option<Self>> {
        let Some(mut newest) = folder.newest_manifest(known.map_or(0, |it| it.newest))? else {
            return Ok(None);
        };
        let mut found = known.cloned();
        for _ in 0..ATTEMPTS {
            let outcome = Self::move_to(&mut found, folder, newest);
            if matches!(&outcome, Err(error @ Error::Io { .. }) if !error.is_not_found()) {
                return outcome.map(|()| None);
            }
            match folder.newest_manifest(newest.number + 1)? {
                Some(later) => newest = later,
                None => return outcome.map(|()| found),
            }
        }
        Err(overtaken(folder))
    }

    /// Log objects from an attempt that did not count may be kept: those at or above the floor of
    /// a manifest that does count have never been collected.
    fn move_to(found: &mut Option<Self>, folder: &Arc<Folder>, newest: Numbered) -> Result<()> {
        let remote = match found {
            Some(remote) if remote.newest == newest.number => remote,
            _ => {
                let base = folder.base_of(newest)?;
                let catalog = match found.as_ref().filter(|it| it.base == base) {
                    Some(same) => Arc::clone(&same.catalog),
                    None => Arc::new(read_catalog(folder, base)?),
                };
                let mut logs = found.take().map(|it| it.logs).unwrap_or_default();
                let floor =
                    logs.iter().position(|log| log.name.number == catalog.logs.objects().start);
                logs.drain(..floor.unwrap_or(logs.len()));
                found.insert(Self { newest: newest.number, base, catalog, logs, is_spoiled: false })
            }
        };
        remote.read_later_logs(folder)
    }

    pub(super) fn log_floor(&self) -> u64 {
        self.catalog.logs.objects().start
    }

    /// The number after the last log object.
    pub(super) fn log_end(&self) -> u64 {
        self.log_floor() + self.logs.len() as u64
    }

    /// A listing tells only how far the log goes at least. Each object up to there must exist.
    pub(super) fn read_later_logs(&mut self, folder: &Folder) -> Result<()> {
        let listed = folder.list_from(FileKind::Log, self.log_end())?;
        let end =
            listed.last().map_or(0, |last| last.number + 1).max(self.catalog.logs.objects().end);
        while self.log_end() < end {
            let numbers = self.log_end()..end.min(self.log_end() + OBJECTS_AT_ONCE);
            let names: Vec<_> = numbers.map(|number| FileKind::Log.numbered(number)).collect();
            for (&name, bytes) in names.iter().zip(folder.get_all(&names)?) {
                let log =
                    LogContents::parse(folder, self.catalog.store_id, object(name.number), bytes)?;
                self.logs.push(Arc::new(log));
            }
        }
        Ok(())
    }

    pub(crate) fn batches(&self) -> impl Iterator<Item = &[u8]> {
        self.logs.iter().flat_map(|log| log.batches()).map(|(_, batch)| batch)
    }

    pub(crate) fn version(&self, folder: &Folder) -> Result<Version> {
        replay(folder, &self.catalog, self.logs.iter().map(|log| &**log))
    }
}

/// An upload is whole or absent, so a bad manifest is damaged and never torn.
pub(super) fn read_catalog(folder: &Arc<Folder>, number: u64) -> Result<Catalog> {
    let name = FileKind::Manifest.numbered(number);
    manifest::read(folder, name)?.ok_or_else(|| folder.damaged(name, 0, "bad checksum"))
}

/// For a store whose log may be damaged.
pub(crate) fn newest_catalog(folder: &Arc<Folder>) -> Result<Option<Catalog>> {
    match folder.newest_manifest(0)? {
        Some(newest) => read_catalog(folder, folder.base_of(newest)?).map(Some),
        None => check_vacant(folder).map(|()| None),
    }
}

/// The objects that the log has, and the first of any that it lacks.
pub(crate) fn log_objects(folder: &Folder, recorded: Range<u64>) -> Result<Vec<LogFile>> {
    let listed = folder.list_from(FileKind::Log, recorded.start)?;
    let mut numbers: Vec<_> = listed.iter().map(|object| object.number).collect();
    let whole = (recorded.start..).zip(&numbers).take_while(|(a, b)| a == *b).count();
    let missing = recorded.start + whole as u64;
    if whole < numbers.len() || missing < recorded.end {
        numbers.insert(whole, missing);
    }
    Ok(numbers.into_iter().map(object).collect())
}

fn object(number: u64) -> LogFile {
    LogFile { number, synced_bytes: 0 }
}

/// For a prefix in which no manifest was found: fails if it holds anything, unless a store has
/// appeared there meanwhile.
pub(super) fn check_vacant(folder: &Folder) -> Result<()> {
    let listing = folder.list()?;
    let refusal = match (listing.ours.first(), listing.others.first()) {
        (None, None) => return Ok(()),
        (Some(name), _) => folder.manifest_missing(*name),
        (None, Some(name)) => no_store(folder, format!("it holds other objects, such as {name:?}")),
    };
    folder.newest_manifest(0)?.map(drop).ok_or(refusal)
}

pub(super) fn overtaken(folder: &Folder) -> Error {
    let reason = format!("a writer got ahead of {ATTEMPTS} attempts in a row");
    Error::io("catch up with", folder.path(), io::Error::new(ErrorKind::ResourceBusy, reason))
}
