//! A prefix that has no manifest.

use super::client::Client;
use crate::Result;

/// For a prefix in which no manifest was found: fails if it holds anything, unless a store has
/// appeared there meanwhile.
pub(super) fn check_vacant(client: &Client) -> Result<()> {
    let (listing, folder) = (client.list_all()?, &client.folder);
    let refusal = match (listing.ours.first(), listing.others.first()) {
        (None, None) => return Ok(()),
        (Some(name), _) => folder.manifest_missing(*name),
        (None, Some(name)) => folder.no_store(format!("it holds other objects, such as {name:?}")),
    };
    client.newest_manifest(0)?.map(drop).ok_or(refusal)
}
