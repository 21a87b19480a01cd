//! Opening a bucket for writing, which takes the store over from whoever has it.

use std::mem;
use std::sync::Arc;

use super::MAX_TABLE_BYTES;
use super::claim::{Epoch, is_claim};
use super::client::{Client, Numbered};
use super::collector::ObjectCollector;
use super::hint::Hints;
use super::log::{ObjectLog, put_object};
use super::manifests::{ManifestObjects, grace_period_of};
use super::remote::{NOTHING_THERE, Remote, RemoteReader};
use super::vacancy::check_vacant;
use crate::catalog::manifest::{Chain, Close, Stored, Tenure};
use crate::catalog::{Catalog, VersionEdit};
use crate::files::FileKind;
use crate::options::DEFAULT_GRACE_PERIOD;
use crate::storage::{ATTEMPTS, ActiveLog, Collector, Commit, ManifestStore, Recovered, overtaken};
use crate::{Durability, Error, Options, Result};

pub(super) fn take_over(
    client: &Client,
    epoch: &Arc<Epoch>,
    options: &Options,
) -> Result<Recovered> {
    let lock = client.folder.lock()?;
    let (remote, hints, claim) = open_epoch(client, epoch, options)?;
    // The fence has taken the number after the last object.
    let (end, inherited_bytes) = (remote.log_end() + 1, remote.replay.bytes);
    let floor = if inherited_bytes > 0 { remote.log_floor() } else { end };
    let fences = remote.all_fences().chain([remote.log_end()]).collect();
    let manifests = ManifestObjects { client: client.clone(), epoch: Arc::clone(epoch), fences };
    let Remote { stored, replay, .. } = remote;
    let log = ObjectLog::resume(client.clone(), stored.catalog.store_id, claim.number, floor, end);

    let stored_period = grace_period_of(&stored.chain);
    let grace_period = options.grace_period.unwrap_or(stored_period);
    let mut collector = ObjectCollector::new(
        client.clone(),
        Arc::clone(epoch),
        grace_period,
        claim,
        &stored,
        hints,
    );
    let Stored { catalog, chain } = stored;
    let mut chain = chain.with_tenure(Tenure { epoch: claim.number, grace_period, close: None });
    let mut manifest_bytes = 0;
    if grace_period != stored_period {
        // A collection in another process must hear of it before this writer's first commit.
        let change = (&*catalog, &VersionEdit::default(), &*catalog);
        let (new, bytes) = chain.extend(&client.folder, claim.number + 1, change)?;
        manifest_bytes = bytes.len() as u64;
        manifests.commit(&chain, &new, bytes, false)?;
        let freed_bytes = if new.ends_in_edit() { 0 } else { chain.stored_bytes() };
        let commit = Commit { chain: new.clone(), logs: catalog.logs.clone(), freed_bytes };
        collector.add(Vec::new(), Some(commit));
        chain = new;
    }
    Ok(Recovered {
        lock,
        stored: Stored { catalog, chain },
        replay,
        log: ActiveLog {
            records: log.new_buffer(),
            log: Box::new(log),
            inherited_bytes,
            // There is no operating system to hold a write.
            sync_level: Durability::Os,
            sync_interval: options.upload_interval,
        },
        manifests: Box::new(manifests),
        collector: Box::new(collector),
        max_table_bytes: MAX_TABLE_BYTES,
        manifest_bytes,
    })
}

/// Returns the store as all earlier writers leave it, their hints, and the claim.
fn open_epoch(
    client: &Client,
    epoch: &Epoch,
    options: &Options,
) -> Result<(Remote, Hints, Numbered)> {
    for _ in 0..ATTEMPTS {
        let (mut remote, hints) = claim(client, epoch, options)?;
        let closed = closed_state(&remote);
        let outcome = secure(client, epoch, &mut remote).and_then(|claim| match claim {
            Some(claim) => Ok(Some((remote.replayed(client, &options.definitions)?, hints, claim))),
            None => Ok(None),
        });
        match (outcome, closed) {
            (Ok(Some(opened)), _) => return Ok(opened),
            (Ok(None), _) => {}
            (Err(error @ Error::Fenced), _) | (Err(error), None) => return Err(error),
            (Err(error), Some((stored, close))) => {
                if let Err(error) = close_again(client, epoch, stored, close) {
                    tracing::warn!(%error, "an opening has failed, and the store counts as not closed");
                }
                return Err(error);
            }
        }
    }
    Err(overtaken(&client.folder))
}

/// Puts the fence in, and returns the claim. `None` if the opening must start again.
fn secure(client: &Client, epoch: &Epoch, remote: &mut Remote) -> Result<Option<Numbered>> {
    let fenced = fence(client, epoch, remote);
    // With a newer manifest, the claim or the fence may lie in a hole that collection left.
    // Then nothing that was read counts, not even a failure.
    match client.list_from(FileKind::Manifest, epoch.number())?[..] {
        [claim] if claim.number == epoch.number() => fenced.map(|()| Some(claim)),
        [_, ref later @ ..] if !later.iter().any(is_claim) => Ok(None),
        _ => Err(Error::Fenced),
    }
}

/// The store and the mark of its close, if it has no writer.
fn closed_state(remote: &Remote) -> Option<(Stored, Close)> {
    let recorded = remote.stored.catalog.logs.objects();
    let is_unclaimed = remote.newest == 1 && remote.log_end() == recorded.end;
    let fences = remote.fences_in(recorded);
    (is_unclaimed || remote.close().is_some()).then(|| (remote.stored.clone(), Close { fences }))
}

/// For an opening that has claimed a closed store and then failed. A claim that follows a close
/// lies in no hole, so the next number is this writer's unless another has claimed it.
fn close_again(client: &Client, epoch: &Epoch, stored: Stored, close: Close) -> Result<()> {
    let (Stored { catalog, chain }, number) = (stored, epoch.number() + 1);
    let tenure =
        Tenure { epoch: epoch.number(), grace_period: grace_period_of(&chain), close: None };
    let change = (&*catalog, &VersionEdit::default(), &*catalog);
    let (_, bytes) = chain.with_tenure(tenure).close(&client.folder, number, change, close)?;
    client.put(FileKind::Manifest.numbered(number), bytes)
}

/// Reads the store, which it may have to create, and makes a claim. A store that is refused is
/// left as it was, and so is its writer.
///
/// The number after a close is always a claim's, and claims stay. So of all who find the store
/// closed one gets that number, and the rest read again and find a writer.
fn claim(client: &Client, epoch: &Epoch, options: &Options) -> Result<(Remote, Hints)> {
    let folder = &client.folder;
    let mut reader = RemoteReader::new(client.clone()).wanting_closed(!options.take_over);
    let mut is_probed = false;
    for _ in 0..ATTEMPTS {
        let found = reader.read(&options.definitions)?;
        match found {
            Some(remote) => remote.stored.catalog.check_codecs(folder)?,
            None => check_vacant(client)?,
        }
        if found.is_none() && !options.create {
            return Err(folder.no_store(NOTHING_THERE));
        }
        if !mem::replace(&mut is_probed, true) {
            client.probe()?;
        }
        let outcome = match found {
            Some(Remote { newest, stored, .. }) => {
                let (base, next_file) = (stored.chain.newest(), stored.catalog.next_file);
                epoch.claim(client, newest + 1, base, next_file).map(|()| reader.take())
            }
            // Even a first manifest may land in a hole, so the store is then read like any other.
            None => {
                let grace_period = options.grace_period.unwrap_or(DEFAULT_GRACE_PERIOD);
                let chain =
                    Chain::default().with_tenure(Tenure { epoch: 0, grace_period, close: None });
                let (_, bytes) =
                    chain.restart(folder, 1, &Catalog::new(options.new_keyspaces.clone()))?;
                client.put(FileKind::Manifest.numbered(1), bytes).map(|()| None)
            }
        };
        match outcome {
            Ok(Some(found)) => return Ok(found),
            Ok(None) | Err(Error::Fenced) => {}
            Err(error) => return Err(error),
        }
    }
    Err(overtaken(folder))
}

/// Takes the first free number of the log, past all that earlier writers get in.
fn fence(client: &Client, epoch: &Epoch, remote: &mut Remote) -> Result<()> {
    let store_id = remote.stored.catalog.store_id;
    for _ in 0..ATTEMPTS {
        match put_object(client, store_id, (remote.log_end(), epoch.number()), &|_| Ok(())) {
            Err(Error::Fenced) => remote.fetch_later_logs(client)?,
            outcome => return outcome,
        }
        if remote.latest_epoch(client)? > Some(epoch.number()) {
            return Err(Error::Fenced);
        }
    }
    Err(overtaken(&client.folder))
}
