//! Opening a bucket for writing, which takes the store over from whoever has it.

use std::mem;
use std::sync::Arc;

use super::MAX_TABLE_BYTES;
use super::claim::{Epoch, is_claim};
use super::client::{Client, Numbered};
use super::collector::ObjectCollector;
use super::log::{ObjectLog, put_object};
use super::manifests::ManifestObjects;
use super::remote::{NOTHING_THERE, Remote, RemoteReader};
use super::vacancy::check_vacant;
use crate::catalog::Catalog;
use crate::catalog::manifest::Chain;
use crate::files::FileKind;
use crate::storage::{ATTEMPTS, ActiveLog, Recovered, overtaken};
use crate::{Durability, Error, Options, Result};

pub(super) fn take_over(
    client: &Client,
    epoch: &Arc<Epoch>,
    options: &Options,
) -> Result<Recovered> {
    let lock = client.folder.lock()?;
    let (remote, claim) = open_epoch(client, epoch, options)?;
    // The fence has taken the number after the last object.
    let (end, inherited_bytes) = (remote.log_end() + 1, remote.replay.bytes);
    let floor = if inherited_bytes > 0 { remote.log_floor() } else { end };
    let Remote { stored, replay, .. } = remote;
    let log = ObjectLog::resume(client.clone(), stored.catalog.store_id, claim.number, floor, end);
    let collector = ObjectCollector::new(
        client.clone(),
        Arc::clone(epoch),
        options.grace_period,
        claim,
        &stored,
    );
    Ok(Recovered {
        lock,
        stored,
        replay,
        log: ActiveLog {
            records: log.new_buffer(),
            log: Box::new(log),
            inherited_bytes,
            // There is no operating system to hold a write.
            sync_level: Durability::Os,
            sync_interval: options.upload_interval,
        },
        manifests: Box::new(ManifestObjects { client: client.clone(), epoch: Arc::clone(epoch) }),
        collector: Box::new(collector),
        max_table_bytes: MAX_TABLE_BYTES,
        manifest_bytes: 0,
    })
}

/// Returns the store as all earlier writers leave it, and the claim.
fn open_epoch(client: &Client, epoch: &Epoch, options: &Options) -> Result<(Remote, Numbered)> {
    for _ in 0..ATTEMPTS {
        let mut remote = claim(client, epoch, options)?;
        let fenced = fence(client, epoch, &mut remote);
        // With a newer manifest, the claim or the fence may lie in a hole that collection left.
        // Then nothing that was read counts, not even a failure.
        match client.list_from(FileKind::Manifest, epoch.number())?[..] {
            [claim] if claim.number == epoch.number() => {
                return Ok((
                    fenced.and_then(|()| remote.replayed(client, &options.definitions))?,
                    claim,
                ));
            }
            [_, ref later @ ..] if !later.iter().any(is_claim) => {}
            _ => return Err(Error::Fenced),
        }
    }
    Err(overtaken(&client.folder))
}

/// Reads the store, which it may have to create, and makes a claim. A store that is refused is
/// left as it was, and so is its writer.
fn claim(client: &Client, epoch: &Epoch, options: &Options) -> Result<Remote> {
    let (folder, mut reader) = (&client.folder, RemoteReader::new(client.clone()));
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
                let (_, bytes) =
                    Chain::start(folder, 1, &Catalog::new(options.new_keyspaces.clone()))?;
                client.put(FileKind::Manifest.numbered(1), bytes).map(|()| None)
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
