//! What a store holds outside its memtables: keyspaces, their levels, and the files of those.
//!
//! All of it is immutable. A commit applies a [`VersionEdit`] to the [`Catalog`], which gives a new
//! one that shares what has not changed, and writes that edit to a manifest.

mod depth;
mod edit;
mod level;
mod levels;
pub(crate) mod manifest;
mod partition;
mod reuse;
mod sizes;
mod starts;
mod table_file;
mod value_file;
mod value_files;
mod zones;

use std::sync::Arc;

pub(crate) use depth::{Depth, MAX_UPPER_LEVELS};
pub(crate) use edit::{FileChanges, KeyspaceSettings, VersionEdit};
pub(crate) use level::{Level, Placed, Splice, Totals};
pub(crate) use levels::Levels;
pub(crate) use partition::{Partition, PendingDeletes, SortedView, SortedViewError};
pub(crate) use reuse::reusing;
pub(crate) use sizes::{Dead, EntrySizes};
pub(crate) use table_file::{Table, TableFile, TableWalk};
pub(crate) use value_file::{COLLECTION_PAUSE, Located, Value, ValueFacts, ValueFile, ValueReader};
pub(crate) use value_files::{Counted, ValueEdit, ValueFiles};
pub(crate) use zones::{Outlook, StretchWriter};

use crate::files::{Contents, FileName, Folder, StoredFile};
use crate::log::LogExtent;
use crate::operation::KeyspaceId;
use crate::random::random_id;
use crate::{Error, KeyspaceOptions, Result};

pub(crate) const DEFAULT_KEYSPACE: &str = "default";

#[derive(Clone)]
pub(crate) struct Catalog {
    pub(crate) store_id: u64,
    pub(crate) next_keyspace: KeyspaceId,
    /// The counter of file numbers, as of the manifest that this was read from or descends from.
    pub(crate) next_file: u64,
    /// The logs to replay. All that older ones held is in tables.
    pub(crate) logs: LogExtent,
    /// In order of id. The default keyspace is first.
    pub(crate) keyspaces: Vec<KeyspaceEntry>,
}

#[derive(Clone)]
pub(crate) struct KeyspaceEntry {
    pub(crate) id: KeyspaceId,
    pub(crate) name: Arc<str>,
    pub(crate) options: KeyspaceOptions,
    pub(crate) levels: Levels,
}

impl Catalog {
    /// The partitions that `splice` replaces. `None` if there are no such partitions.
    pub(crate) fn replaced_by(&self, splice: &Splice) -> Option<&[Arc<Partition>]> {
        let level = self.keyspace(splice.keyspace)?.levels.at(splice.depth);
        level.partitions().get(splice.replaced.clone())
    }

    /// A catalog with no keyspace at all, to which a snapshot is applied.
    pub(crate) fn blank() -> Self {
        Self {
            store_id: 0,
            next_keyspace: KeyspaceId::DEFAULT,
            next_file: 1,
            logs: LogExtent::Objects { floor: 1, end: 1 },
            keyspaces: Vec::new(),
        }
    }

    /// The catalog of a new store, whose log is yet to be made.
    pub(crate) fn new(options: KeyspaceOptions) -> Self {
        let (id, name, levels) = (KeyspaceId::DEFAULT, DEFAULT_KEYSPACE.into(), Levels::default());
        Self {
            store_id: random_id(),
            next_keyspace: KeyspaceId(1),
            keyspaces: vec![KeyspaceEntry { id, name, options, levels }],
            ..Self::blank()
        }
    }

    pub(crate) fn position(&self, id: KeyspaceId) -> Option<usize> {
        self.keyspaces.binary_search_by_key(&id, |keyspace| keyspace.id).ok()
    }

    pub(crate) fn keyspace(&self, id: KeyspaceId) -> Option<&KeyspaceEntry> {
        Some(&self.keyspaces[self.position(id)?])
    }

    pub(crate) fn named(&self, name: &str) -> Option<&KeyspaceEntry> {
        self.keyspaces.iter().find(|keyspace| *keyspace.name == *name)
    }

    /// Every level of every keyspace.
    pub(crate) fn levels(&self) -> impl Iterator<Item = &Level> {
        self.keyspaces.iter().flat_map(|keyspace| keyspace.levels.iter()).map(|(_, level)| level)
    }

    pub(crate) fn partitions(&self) -> impl Iterator<Item = &Arc<Partition>> {
        self.levels().flat_map(Level::partitions)
    }

    pub(crate) fn value_files(&self) -> impl Iterator<Item = &Counted> {
        self.keyspaces.iter().flat_map(|keyspace| keyspace.levels.values().files())
    }

    /// Every table, index and value file.
    pub(crate) fn files(&self) -> impl Iterator<Item = &StoredFile> {
        self.keyspaces.iter().flat_map(|keyspace| keyspace.levels.files())
    }

    /// Each of those, with what it should hold.
    pub(crate) fn contents(&self) -> impl Iterator<Item = (&StoredFile, Contents)> {
        let values = self.value_files().map(|it| &it.file);
        let values = values.map(|it| (&it.file, Contents::Values { id: it.facts.id }));
        self.partitions().flat_map(|partition| partition.contents()).chain(values)
    }

    /// The size of all those files.
    pub(crate) fn bytes(&self) -> u64 {
        let values = self.keyspaces.iter().map(|it| it.levels.values().totals().file_bytes);
        self.levels().map(|it| it.totals().file_bytes).chain(values).fold(0, u64::saturating_add)
    }

    /// About how much of the value files is garbage.
    pub(crate) fn dead_value_bytes(&self) -> u64 {
        let dead = self.keyspaces.iter().map(|it| it.levels.values().totals().dead_bytes);
        dead.fold(0, u64::saturating_add)
    }

    /// Every file that it needs, with a folder's logs.
    pub(crate) fn names(&self) -> hashbrown::HashSet<FileName> {
        let logs = self.logs.files().iter().map(|log| log.name());
        self.files().map(|file| file.name).chain(logs).collect()
    }

    /// Fails if this build cannot write a keyspace's tables. An opening for writing asks this, so
    /// that the first flush does not fail.
    pub(crate) fn check_codecs(&self, folder: &Folder) -> Result<()> {
        let mut codecs = self.keyspaces.iter().map(|keyspace| keyspace.options.compression);
        let missing = codecs.find(|codec| !codec.is_available()).map(|codec| codec.to_string());
        missing
            .map_or(Ok(()), |feature| Err(Error::MissingFeature { file: folder.path(), feature }))
    }
}
