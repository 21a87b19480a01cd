//! Creating and dropping keyspaces.

use std::sync::atomic::Ordering;

use super::Engine;
use super::commit::Effects;
use crate::catalog::DEFAULT_KEYSPACE;
use crate::operation::KeyspaceId;
use crate::range::Span;
use crate::{Durability, Error, KeyspaceOptions, Result};

const MAX_NAME_BYTES: usize = 255;

impl Engine {
    /// Creates the keyspace if it is absent, and stores `options` if they are given and new.
    pub(crate) fn keyspace(
        &self,
        name: &str,
        options: Option<KeyspaceOptions>,
    ) -> Result<KeyspaceId> {
        if let Some(found) = self.current.load().catalog.named(name)
            && options.as_ref().is_none_or(|options| *options == found.options)
        {
            return Ok(found.id);
        }
        if name.is_empty() {
            return Err(Error::InvalidArgument { reason: "a keyspace needs a name".into() });
        }
        Error::check_size("keyspace name", name.len(), MAX_NAME_BYTES)?;
        if self.options.read_only && options.is_none() {
            return Err(Error::NoSuchKeyspace { name: name.into() });
        }
        options.iter().try_for_each(KeyspaceOptions::check)?;

        let mut id = KeyspaceId::DEFAULT;
        self.commit(Effects::default(), |catalog| {
            // Another thread may have created it meanwhile.
            match catalog.keyspaces.iter_mut().find(|keyspace| *keyspace.name == *name) {
                Some(found) => {
                    id = found.id;
                    found.options = options.unwrap_or_else(|| found.options.clone());
                }
                None => {
                    id = catalog.next_keyspace;
                    let defaults = || self.options.new_keyspaces.clone();
                    catalog.add_keyspace(name, options.unwrap_or_else(defaults));
                }
            }
            Ok(())
        })?;
        Ok(id)
    }

    pub(crate) fn drop_keyspace(&self, name: &str) -> Result<()> {
        if name == DEFAULT_KEYSPACE {
            let reason = "the default keyspace cannot be dropped; delete its keys instead".into();
            return Err(Error::InvalidArgument { reason });
        }
        self.early_deletions.fetch_add(1, Ordering::SeqCst);
        // The drop is durable at once, and must not outlive a write that came before it.
        self.persist(Durability::Sync)?;
        let missing = || Error::NoSuchKeyspace { name: name.into() };
        let id = self.current.load().catalog.named(name).ok_or_else(missing)?.id;
        self.commit(
            Effects { changed: vec![(id, Span::default())], ..Effects::default() },
            |catalog| {
                catalog.keyspaces.remove(catalog.position(id).ok_or_else(missing)?);
                Ok(())
            },
        )
    }
}
