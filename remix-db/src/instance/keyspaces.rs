//! Creating and dropping keyspaces.

use super::Handle;
use crate::catalog::{DEFAULT_KEYSPACE, KeyspaceSettings, VersionEdit};
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::write::Effects;
use crate::{Durability, Error, KeyspaceOptions, Result};

/// The longest name of a keyspace.
pub const MAX_KEYSPACE_NAME_BYTES: usize = 255;

/// Creates the keyspace if it is absent, and stores `options` if they are given and new.
pub(crate) fn open_keyspace(
    handle: &Handle,
    name: &str,
    options: Option<KeyspaceOptions>,
) -> Result<KeyspaceId> {
    handle.check_open()?;
    if let Some(found) = handle.versions.current.load().catalog.named(name)
        && options.as_ref().is_none_or(|options| *options == found.options)
    {
        return Ok(found.id);
    }
    if name.is_empty() {
        return Err(Error::InvalidArgument { reason: "a keyspace needs a name".into() });
    }
    Error::check_size("keyspace name", name.len(), MAX_KEYSPACE_NAME_BYTES)?;
    if handle.options.read_only && options.is_none() {
        return Err(Error::NoSuchKeyspace { name: name.into() });
    }
    options.iter().try_for_each(KeyspaceOptions::check)?;

    let mut id = KeyspaceId::DEFAULT;
    handle.primary()?.committer.commit(Effects::default(), |catalog| {
        // Another thread may have created it meanwhile.
        let found = catalog.named(name);
        id = found.map_or(catalog.next_keyspace, |found| found.id);
        let current = found.map_or(&handle.options.new_keyspaces, |found| &found.options);
        let options = options.unwrap_or_else(|| current.clone());
        let keyspaces = vec![KeyspaceSettings { id, name: name.into(), options }];
        Ok(VersionEdit { keyspaces, ..VersionEdit::default() })
    })?;
    Ok(id)
}

pub(crate) fn drop_keyspace(handle: &Handle, name: &str) -> Result<()> {
    handle.check_open()?;
    if name == DEFAULT_KEYSPACE {
        let reason = "the default keyspace cannot be dropped; delete its keys instead".into();
        return Err(Error::InvalidArgument { reason });
    }
    let primary = handle.primary()?;
    // The drop is durable at once, and must not outlive a write that came before it.
    primary.writes.persist(Durability::Sync)?;
    let missing = || Error::NoSuchKeyspace { name: name.into() };
    let id = handle.versions.catalog().named(name).ok_or_else(missing)?.id;
    let effects = Effects::changing([(id, Span::default())].into_iter());
    primary.committer.commit(effects, |catalog| {
        catalog.keyspace(id).ok_or_else(missing)?;
        Ok(VersionEdit { dropped: vec![id], ..VersionEdit::default() })
    })
}
