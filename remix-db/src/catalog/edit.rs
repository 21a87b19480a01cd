//! The change that one commit makes to the catalog.

use std::sync::Arc;

use hashbrown::HashSet;

use super::{Catalog, KeyspaceEntry, Levels, Splice, ValueEdit};
use crate::KeyspaceOptions;
use crate::files::StoredFile;
use crate::operation::KeyspaceId;
use crate::range::Span;

#[derive(Default)]
pub(crate) struct VersionEdit {
    /// Keyspaces that are created, or get new options.
    pub(crate) keyspaces: Vec<KeyspaceSettings>,
    pub(crate) dropped: Vec<KeyspaceId>,
    /// In order of keyspace, depth and position.
    pub(crate) splices: Vec<Splice>,
    /// At most one for each keyspace.
    pub(crate) values: Vec<ValueEdit>,
    /// Where filters have dropped pairs, for transactions to know of. It is not stored.
    pub(crate) filtered: Vec<(KeyspaceId, Span)>,
}

pub(crate) struct KeyspaceSettings {
    pub(crate) id: KeyspaceId,
    pub(crate) name: Arc<str>,
    pub(crate) options: KeyspaceOptions,
}

/// The files that an edit brings into the store, and those that it lets go.
pub(crate) struct FileChanges<'a> {
    pub(crate) added: Vec<&'a StoredFile>,
    pub(crate) removed: Vec<&'a StoredFile>,
}

impl VersionEdit {
    /// The splices may come in any order, but those at one position must be in key order.
    pub(crate) fn of_splices(mut splices: Vec<Splice>) -> Self {
        splices.sort_by_key(|it| (it.keyspace, it.depth, it.replaced.start, it.replaced.end));
        Self { splices, ..Self::default() }
    }

    /// The edit that makes a [blank](Catalog::blank) catalog into `catalog`.
    pub(super) fn snapshot_of(catalog: &Catalog) -> Self {
        let mut edit = Self::default();
        for KeyspaceEntry { id, name, options, levels } in &catalog.keyspaces {
            let (id, name, options) = (*id, Arc::clone(name), options.clone());
            edit.keyspaces.push(KeyspaceSettings { id, name, options });
            for (depth, level) in levels.iter().filter(|(_, level)| !level.is_empty()) {
                let added = level.iter().collect();
                edit.splices.push(Splice { keyspace: id, depth, replaced: 0..0, added });
            }
            if !levels.values().files().is_empty() {
                edit.values.push(levels.values().snapshot(id));
            }
        }
        edit
    }

    /// `catalog` with this edit made. `None` if the edit does not fit it.
    pub(crate) fn applied_to(&self, catalog: &Catalog) -> Option<Catalog> {
        let mut catalog = catalog.clone();
        for KeyspaceSettings { id, name, options } in &self.keyspaces {
            match catalog.position(*id) {
                Some(position) => catalog.keyspaces[position].options = options.clone(),
                None if *id >= catalog.next_keyspace => {
                    let (name, options, levels) =
                        (Arc::clone(name), options.clone(), Levels::default());
                    catalog.keyspaces.push(KeyspaceEntry { id: *id, name, options, levels });
                    catalog.next_keyspace = KeyspaceId(id.0.checked_add(1)?);
                }
                None => return None,
            }
        }
        for splices in self.splices.chunk_by(|a, b| (a.keyspace, a.depth) == (b.keyspace, b.depth))
        {
            let (position, depth) = (catalog.position(splices[0].keyspace)?, splices[0].depth);
            let levels = &mut catalog.keyspaces[position].levels;
            levels.set(depth, levels.at(depth).spliced(depth, splices)?);
        }
        for edit in &self.values {
            let position = catalog.position(edit.keyspace)?;
            let levels = &mut catalog.keyspaces[position].levels;
            levels.set_values(levels.values().edited(edit)?);
        }
        for &id in &self.dropped {
            catalog.keyspaces.remove(catalog.position(id)?);
        }
        Some(catalog)
    }

    /// It visits only the partitions that the edit touches. `old` is the catalog before it.
    pub(crate) fn file_changes<'a>(&'a self, old: &'a Catalog) -> FileChanges<'a> {
        let dropped = self.dropped.iter().flat_map(|&id| old.keyspace(id));
        let replaced = self.splices.iter().flat_map(|splice| old.replaced_by(splice)).flatten();
        let placed = self.splices.iter().flat_map(|splice| &splice.added);
        let mut removed = Vec::from_iter(replaced.flat_map(|it| it.files()));
        removed.extend(dropped.flat_map(|keyspace| keyspace.levels.files()));
        let mut added = Vec::from_iter(placed.flat_map(|it| it.partition.files()));
        for edit in &self.values {
            let files = old.keyspace(edit.keyspace).map(|keyspace| keyspace.levels.values());
            let gone = edit.removed.iter().filter_map(|&first| files?.holding(first));
            removed.extend(gone.map(|it| &it.file.file));
            added.extend(edit.added.iter().map(|it| &it.file));
        }

        let [before, after] = [&removed, &added]
            .map(|files| files.iter().map(|file| file.name).collect::<HashSet<_>>());
        removed.retain(|file| !after.contains(&file.name));
        added.retain(|file| !before.contains(&file.name));
        FileChanges { added, removed }
    }
}
