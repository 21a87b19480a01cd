//! Manifests in a bucket. An upload is whole or absent, so none is ever torn, and a commit is one
//! request. Readers may be at older manifests, so those are left to the collector.

use std::sync::Arc;
use std::time::Duration;

use super::claim::Epoch;
use super::client::Client;
use crate::Result;
use crate::catalog::manifest::{Chain, Close, Manifest, Stored};
use crate::files::{FileKind, FileName};
use crate::log::LogExtent;
use crate::options::DEFAULT_GRACE_PERIOD;
use crate::storage::ManifestStore;

pub(super) struct ManifestObjects {
    pub(super) client: Client,
    pub(super) epoch: Arc<Epoch>,
    /// The numbers of the fences in the log, as the opening left it.
    pub(super) fences: Vec<u64>,
}

impl ManifestStore for ManifestObjects {
    fn next_number(&self, chain: &Chain) -> u64 {
        chain.newest().max(self.epoch.number()) + 1
    }

    fn commit(&self, _old: &Chain, new: &Chain, bytes: Vec<u8>, has_new_files: bool) -> Result<()> {
        if has_new_files {
            // It sends nothing, but lets the bucket drop its copies of the tables just uploaded.
            self.client.folder.sync()?;
        }
        self.client.put(FileKind::Manifest.numbered(new.newest()), bytes)?;
        self.epoch.allow_files_from(new.next_file());
        Ok(())
    }

    fn has_successor(&self, chain: &Chain) -> Result<bool> {
        Ok(!self.client.list_from(FileKind::Manifest, self.next_number(chain))?.is_empty())
    }

    fn close_mark(&self, logs: &LogExtent) -> Option<Close> {
        let fences = self.fences.iter().filter(|number| logs.objects().contains(number));
        Some(Close { fences: fences.count() as u64 })
    }
}

/// The close that the newest manifest of `chain` records, if any.
pub(super) fn close_of(chain: &Chain) -> Option<Close> {
    chain.tenure()?.close
}

pub(super) fn grace_period_of(chain: &Chain) -> Duration {
    chain.tenure().map_or(DEFAULT_GRACE_PERIOD, |tenure| tenure.grace_period)
}

/// The catalog as of manifest `number`, which is no claim. It fetches none that is `known`.
pub(super) fn read(client: &Client, number: u64, known: Option<&Stored>) -> Result<Stored> {
    let bytes = client.get(FileKind::Manifest.numbered(number))?;
    let manifest = Manifest::parse_whole(&client.folder, number, bytes)?;
    read_chain(client, manifest, known, |earlier| client.get_all(earlier))
}

/// As [`Stored::read`], for a manifest that must be a bucket's.
pub(super) fn read_chain(
    client: &Client,
    newest: Manifest,
    known: Option<&Stored>,
    fetch: impl FnOnce(&[FileName]) -> Result<Vec<Vec<u8>>>,
) -> Result<Stored> {
    let stored = Stored::read(&client.folder, newest, known, fetch)?;
    if stored.catalog.logs.files().is_empty() {
        return Ok(stored);
    }
    let name = FileKind::Manifest.numbered(stored.chain.newest());
    Err(client.folder.damaged(name, 0, "it is the manifest of a store in a folder"))
}
