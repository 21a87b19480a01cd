//! A prefix that has no manifest.

use super::client::Client;
use crate::Result;
use crate::storage::protocol::unfinished;

/// The name of the marker of a checkpoint that is being written, or was cut off.
pub(super) fn unfinished_marker(store_id: u64) -> String {
    format!("unfinished-{store_id:016x}.remix")
}

pub(super) fn is_unfinished_marker(name: &str) -> bool {
    let digits = name.strip_prefix("unfinished-").and_then(|rest| rest.strip_suffix(".remix"));
    let store_id = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok());
    store_id.is_some_and(|store_id| unfinished_marker(store_id) == name)
}

/// For a prefix in which no manifest was found: fails if it holds anything, unless a store has
/// appeared there meanwhile.
pub(super) fn check_vacant(client: &Client) -> Result<()> {
    let (listing, folder) = (client.list_all()?, &client.folder);
    let refusal = match (listing.ours.first(), listing.others.first()) {
        (None, None) => return Ok(()),
        _ if listing.others.iter().any(|name| is_unfinished_marker(name)) => unfinished(folder),
        (Some(name), _) => folder.manifest_missing(*name),
        (None, Some(name)) => folder.no_store(format!("it holds other objects, such as {name:?}")),
    };
    client.newest_manifest(0)?.map(drop).ok_or(refusal)
}
