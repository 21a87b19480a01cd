//! Creating and dropping keyspaces.

use super::Handle;
use crate::catalog::{DEFAULT_KEYSPACE, KeyspaceEntry, KeyspaceSettings, VersionEdit};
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
    let definitions = &handle.options.definitions;
    if let Some(found) = handle.versions.current.load().catalog.named(name)
        && options.as_ref().is_none_or(|options| {
            *options == found.options
                || options
                    .clone()
                    .over(&found.options, definitions)
                    .is_ok_and(|it| it == found.options)
        })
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
    let primary = handle.primary()?;
    // No key may be given an expiry between the check and the commit.
    let names_operator = options.as_ref().is_some_and(|it| it.merge_operator.is_some());
    let _pause = names_operator.then(|| primary.writes.pause());
    store_options(handle, name, |found| {
        // Another thread may have created it meanwhile.
        let Some(found) = found else {
            let options = options.unwrap_or_else(|| handle.options.new_keyspaces.clone());
            return options.over(&KeyspaceOptions::new(), definitions);
        };
        let new = options.map(|options| options.over(&found.options, definitions)).transpose()?;
        let new = new.unwrap_or_else(|| found.options.clone());
        let version = handle.versions.current.load();
        let has_expiring = version.layers(found.id).is_some_and(|layers| layers.has_expiring());
        if has_expiring && new.merge_operator != found.options.merge_operator {
            let reason = "the keyspace has keys with an expiry; delete them, and compact it".into();
            return Err(Error::InvalidOption { name: "merge_operator", reason });
        }
        Ok(new)
    })
}

/// Gives a keyspace, which is created if it is absent, the options that another store had for it.
/// Their functions need not be defined.
pub(crate) fn restore_keyspace(
    handle: &Handle,
    name: &str,
    options: KeyspaceOptions,
) -> Result<KeyspaceId> {
    store_options(handle, name, |_| options.check().map(|()| options))
}

/// `decide` is given the keyspace, if it exists.
fn store_options(
    handle: &Handle,
    name: &str,
    decide: impl FnOnce(Option<&KeyspaceEntry>) -> Result<KeyspaceOptions>,
) -> Result<KeyspaceId> {
    let mut id = KeyspaceId::DEFAULT;
    handle.primary()?.committer.commit(Effects::default(), |catalog| {
        let found = catalog.named(name);
        id = found.map_or(catalog.next_keyspace, |found| found.id);
        let keyspaces = vec![KeyspaceSettings { id, name: name.into(), options: decide(found)? }];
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
