//! Keeping open files open when a follower reads its catalog anew from a snapshot.

use std::sync::Arc;

use hashbrown::HashMap;

use super::{Catalog, Partition, TableFile, ValueFile, VersionEdit};
use crate::files::{FileName, StoredFile};

/// The same catalog, with the open files of `earlier` wherever it names them.
pub(crate) fn reusing(catalog: &Catalog, earlier: &Catalog) -> Catalog {
    let (known, mut edit) = (Known::of(earlier), VersionEdit::snapshot_of(catalog));
    for placed in edit.splices.iter_mut().flat_map(|splice| &mut splice.added) {
        placed.partition = known.partition(&placed.partition);
    }
    for file in edit.values.iter_mut().flat_map(|edit| &mut edit.added) {
        *file = Arc::clone(known.value_file(file));
    }
    let rebuilt = edit.applied_to(&Catalog::blank());
    let keyspaces = rebuilt.map_or_else(|| catalog.keyspaces.clone(), |it| it.keyspaces);
    Catalog { keyspaces, logs: catalog.logs.clone(), ..*catalog }
}

struct Known<'a> {
    /// By the name of the index.
    partitions: HashMap<FileName, &'a Arc<Partition>>,
    tables: HashMap<FileName, &'a Arc<TableFile>>,
    value_files: HashMap<FileName, &'a Arc<ValueFile>>,
}

impl<'a> Known<'a> {
    fn of(catalog: &'a Catalog) -> Self {
        let tables = catalog.partitions().flat_map(|partition| &partition.tables);
        Self {
            partitions: catalog.partitions().map(|it| (it.index.name, it)).collect(),
            tables: tables.map(|table| (table.file.name, table)).collect(),
            value_files: catalog.value_files().map(|it| (it.file.file.name, &it.file)).collect(),
        }
    }

    fn partition(&self, new: &Partition) -> Arc<Partition> {
        let tables = || new.tables.iter().map(|table| self.table(table));
        let figures = |it: &Partition| (it.index.bytes, it.live_keys, it.pending);
        if let Some(&known) = self.partitions.get(&new.index.name)
            && figures(known) == figures(new)
            && known.tables.iter().map(Arc::as_ptr).eq(tables().map(Arc::as_ptr))
        {
            return Arc::clone(known);
        }
        let index = StoredFile::found(&new.index.folder, new.index.name, new.index.bytes);
        let mut partition = Partition::new(tables().cloned().collect(), index, new.live_keys);
        (partition.pending, partition.dead) = (new.pending, new.dead.clone());
        partition.top_of_tree = new.top_of_tree.clone();
        Arc::new(partition)
    }

    fn value_file<'b>(&'b self, new: &'b Arc<ValueFile>) -> &'b Arc<ValueFile> {
        let is_same =
            |it: &&Arc<ValueFile>| (it.file.bytes, &it.facts) == (new.file.bytes, &new.facts);
        self.value_files.get(&new.file.name).copied().filter(is_same).unwrap_or(new)
    }

    fn table<'b>(&'b self, new: &'b Arc<TableFile>) -> &'b Arc<TableFile> {
        let is_same = |known: &&Arc<TableFile>| {
            (known.id, known.file.bytes, known.entries) == (new.id, new.file.bytes, new.entries)
                && (&known.first_key, &known.last_key) == (&new.first_key, &new.last_key)
        };
        self.tables.get(&new.file.name).copied().filter(is_same).unwrap_or(new)
    }
}
