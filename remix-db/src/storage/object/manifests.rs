//! Manifests in a bucket. An upload is whole or absent, so none is ever torn, and a commit is one
//! request. Readers may be at older manifests, so those are left to the collector.

use std::sync::Arc;

use super::claim::Epoch;
use super::client::Client;
use crate::Result;
use crate::catalog::manifest::{Chain, Manifest, Stored};
use crate::files::FileKind;
use crate::storage::ManifestStore;

pub(super) struct ManifestObjects {
    pub(super) client: Client,
    pub(super) epoch: Arc<Epoch>,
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
}

/// The catalog as of manifest `number`, which is no claim. It fetches none that is `known`.
pub(super) fn read(client: &Client, number: u64, known: Option<&Stored>) -> Result<Stored> {
    let (folder, name) = (&client.folder, FileKind::Manifest.numbered(number));
    let manifest = Manifest::parse_whole(folder, number, client.get(name)?)?;
    let stored = Stored::read(folder, manifest, known, |earlier| client.get_all(earlier))?;
    match stored.catalog.logs.files() {
        [] => Ok(stored),
        _ => Err(folder.damaged(name, 0, "it is the manifest of a store in a folder")),
    }
}
