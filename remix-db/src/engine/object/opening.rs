//! Opening a store on an object store. A writer takes it over from whoever has it.

use std::sync::Arc;
use std::{iter, mem};

use super::remote::{check_vacant, overtaken};
use super::{ATTEMPTS, Collector, MAX_UPLOAD_BYTES, Remote};
use crate::catalog::{Catalog, manifest};
use crate::engine::recovery::{check_codecs, no_store};
use crate::engine::{Engine, Logs};
use crate::files::{FileKind, Folder, Numbered};
use crate::log::{LogWriter, put_object};
use crate::sync::Mutex;
use crate::{Error, Options, Result};

const NOTHING_THERE: &str = "there are no objects under that prefix";

impl Engine {
    pub(in crate::engine) fn follow(options: Options, folder: Arc<Folder>) -> Result<Self> {
        let remote = match Remote::read(&folder, None)? {
            Some(remote) => Some(remote),
            None => check_vacant(&folder).and_then(|()| Remote::read(&folder, None))?,
        };
        let remote = remote.ok_or_else(|| no_store(&folder, NOTHING_THERE))?;
        let version = remote.version(&folder)?;
        let engine = Self::new(options, folder, 0, version, Err(Error::ReadOnly));
        Ok(Self { followed: Some(Mutex::new(remote)), ..engine })
    }

    pub(in crate::engine) fn take_over(options: Options, folder: Arc<Folder>) -> Result<Self> {
        if options.memtable_bytes > MAX_UPLOAD_BYTES {
            let reason = format!("on an object store it must be at most {MAX_UPLOAD_BYTES}");
            return Err(Error::InvalidOption { name: "memtable_bytes", reason });
        }
        let (remote, claim) = open_epoch(&options, &folder)?;
        let (version, store_id) = (remote.version(&folder)?, remote.catalog.store_id);
        let log_bytes: u64 = remote.batches().map(|batch| batch.len() as u64).sum();
        let end = remote.log_end() + 1;
        let first = if log_bytes > 0 { remote.log_floor() } else { end };
        let active = LogWriter::resume(&folder, store_id, first..end, log_bytes);
        let next = Some(LogWriter::create(&folder, store_id)?);
        tracing::info!(path = folder.path(), epoch = claim.number, log_bytes, "opened the store");

        let logs = Logs { active, next, sealed_bytes: 0 };
        let collector = Some(Collector::new(options.grace_period, claim, &folder, &remote));
        let engine =
            Self { collector, ..Self::new(options, folder, claim.number, version, Ok(logs)) };
        if engine.is_log_worth_flushing()? {
            engine.try_switch(first)?;
        }
        Ok(engine)
    }
}

/// Returns the store as all earlier writers leave it, and the claim.
fn open_epoch(options: &Options, folder: &Arc<Folder>) -> Result<(Remote, Numbered)> {
    for _ in 0..ATTEMPTS {
        let mut remote = claim(options, folder)?;
        let fenced = fence(folder, &mut remote);
        // With a newer manifest, the claim or the fence may lie in a hole that collection left.
        // Then nothing that was read counts, not even a failure.
        match folder.list_from(FileKind::Manifest, folder.epoch())?[..] {
            [claim] if claim.number == folder.epoch() => return fenced.map(|()| (remote, claim)),
            [_, ref later @ ..] if !later.iter().any(Numbered::is_claim) => {}
            _ => return Err(Error::Fenced),
        }
    }
    Err(overtaken(folder))
}

/// Reads the store, which it may have to create, and makes a claim. A store that is refused is
/// left as it was, and so is its writer.
fn claim(options: &Options, folder: &Arc<Folder>) -> Result<Remote> {
    let (mut found, mut is_probed) = (None, false);
    for _ in 0..ATTEMPTS {
        found = Remote::read(folder, found.as_ref())?;
        match &found {
            Some(remote) => check_codecs(folder, &remote.catalog)?,
            None => check_vacant(folder)?,
        }
        if found.is_none() && !options.create {
            return Err(no_store(folder, NOTHING_THERE));
        }
        if !mem::replace(&mut is_probed, true) {
            folder.probe()?;
        }
        let outcome = match &found {
            Some(remote) => folder
                .claim(remote.newest + 1, remote.base, remote.catalog.next_file)
                .map(|()| found.take()),
            // Even this may land in a hole, so the store is then read like any other.
            None => {
                let catalog = Catalog::new(options.new_keyspaces.clone());
                manifest::write(folder, 1, &catalog).map(|_| None)
            }
        };
        match outcome {
            Ok(Some(remote)) => return Ok(remote),
            Ok(None) | Err(Error::Fenced) => {}
            Err(error) => return Err(error),
        }
    }
    Err(overtaken(folder))
}

/// Takes the first free number of the log, past all that earlier writers get in.
fn fence(folder: &Folder, remote: &mut Remote) -> Result<()> {
    for _ in 0..ATTEMPTS {
        match put_object(folder, remote.catalog.store_id, remote.log_end(), iter::empty()) {
            Err(Error::Fenced) => remote.read_later_logs(folder)?,
            outcome => return outcome,
        }
        if remote.logs.iter().any(|log| log.first > Some(folder.epoch())) {
            return Err(Error::Fenced);
        }
    }
    Err(overtaken(folder))
}
