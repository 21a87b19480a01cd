//! The two empty files with which a checkpoint marks its folder.
//!
//! One is there until the manifest is, and tells a checkpoint that was cut off from a damaged store.
//! The other stays, and has a name of its own in each checkpoint. So a folder into which two have
//! been copied has two, whichever of their manifests it has kept.

use std::io::ErrorKind;

use crate::files::{FileKind, Folder, Listing};
use crate::random::random_id;
use crate::{Error, Result};

pub(super) const UNFINISHED: &str = "unfinished.remix";

/// The bits of a store id that file ids are made of. In a checkpoint the rest name its marker.
const RANDOM_BITS: u32 = 40;

/// A store id for a checkpoint. A new id keeps its later files apart from those of its source.
pub(super) fn new_store_id(digest: u64) -> u64 {
    digest << RANDOM_BITS | random_id() >> (u64::BITS - RANDOM_BITS)
}

/// The marker that stays.
pub(super) fn identity(store_id: u64) -> String {
    format!("checkpoint-{:06x}.remix", store_id >> RANDOM_BITS)
}

pub(super) fn is_identity(name: &str) -> bool {
    let digits = name.strip_prefix("checkpoint-").and_then(|rest| rest.strip_suffix(".remix"));
    let tag = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok());
    tag.is_some_and(|tag| identity(tag << RANDOM_BITS) == name)
}

pub(super) fn has_unfinished(listing: &Listing) -> bool {
    listing.others.iter().any(|name| name == UNFINISHED)
}

/// Whether the folder holds an unfinished checkpoint, unless its first manifest is whole. A marker
/// that a power cut has brought back does not count once a writer has committed.
pub(super) fn may_be_unfinished(listing: &Listing) -> bool {
    has_unfinished(listing)
        && listing.of_kind(FileKind::Commit).is_empty()
        && listing.of_kind(FileKind::Manifest).iter().all(|name| name.number == 1)
}

/// Fails if the folder has the marker of a checkpoint other than the store `store_id`.
pub(super) fn check_unmixed(folder: &Folder, listing: &Listing, store_id: u64) -> Result<()> {
    let is_foreign = |name: &&String| is_identity(name) && **name != identity(store_id);
    listing.others.iter().find(is_foreign).map_or(Ok(()), |name| {
        Err(folder.no_store(format!(
            "it mixes two copies, since {name} is of another checkpoint than its manifest; \
             copy a checkpoint only into an empty folder"
        )))
    })
}

/// A marker that is there already is no error.
pub(super) fn create(folder: &Folder, name: &str) -> Result<()> {
    match folder.store().create(name) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => {
            Err(Error::io("create", folder.store().describe(name), error))
        }
        _ => Ok(()),
    }
}

pub(super) fn delete(folder: &Folder, name: &str) -> Result<()> {
    let deleted = folder.store().delete(name);
    deleted.map_err(|error| Error::io("delete", folder.store().describe(name), error))
}

/// For a folder whose manifest is whole, where the marker means nothing any more.
pub(super) fn discard_unfinished(folder: &Folder) {
    if let Err(error) = delete(folder, UNFINISHED) {
        tracing::warn!(%error, "an unused file stays until the store is reopened");
    }
}
