//! What a store holds outside its memtables: keyspaces, their views, and their files.
//!
//! All of it is immutable. A commit makes a new [`Catalog`] that shares what has not changed, and
//! writes it out as a manifest.

pub(crate) mod manifest;
mod partition;
mod partitions;
mod staged;
mod table_file;

use std::sync::Arc;

pub(crate) use partition::{Partition, SortedView, SortedViewError};
pub(crate) use partitions::{Partitions, Pieces};
pub(crate) use staged::Staged;
pub(crate) use table_file::{Table, TableFile};

use crate::KeyspaceOptions;
use crate::files::{FileName, StoredFile};
use crate::log::LogExtent;
use crate::operation::KeyspaceId;
use crate::random::random_id;
use crate::range::Span;

pub(crate) const DEFAULT_KEYSPACE: &str = "default";

#[derive(Clone)]
pub(crate) struct Catalog {
    pub(crate) store_id: u64,
    pub(crate) next_keyspace: KeyspaceId,
    /// The counter of file numbers, as of the manifest that this was read from or descends from.
    pub(crate) next_file: u64,
    /// All that older logs held is in tables.
    pub(crate) logs: LogExtent,
    /// In order of id. The default keyspace is first.
    pub(crate) keyspaces: Vec<KeyspaceEntry>,
}

#[derive(Clone)]
pub(crate) struct KeyspaceEntry {
    pub(crate) id: KeyspaceId,
    pub(crate) name: Arc<str>,
    pub(crate) options: KeyspaceOptions,
    pub(crate) views: Views,
}

/// A keyspace's tables.
#[derive(Clone, Default)]
pub(crate) struct Views {
    /// Newer than all that the partitions hold.
    pub(crate) staged: Option<Arc<Staged>>,
    pub(crate) partitions: Arc<Partitions>,
}

impl Views {
    /// The same staged view, over other partitions.
    pub(crate) fn over(&self, partitions: Partitions) -> Self {
        Self { staged: self.staged.clone(), partitions: Arc::new(partitions) }
    }

    /// The size of the tables whose entries all lie in `span`.
    pub(crate) fn bytes_within(&self, span: &Span) -> u64 {
        let partitions = self.partitions.all()[self.partitions.meeting(span)].iter();
        let all = partitions.chain(self.staged.iter().map(|staged| staged.runs()));
        let within = all.flat_map(|runs| &runs.tables).filter(|table| table.is_within(span));
        within.map(|table| table.data_bytes).sum()
    }

    /// Each set of tables that has an index: the partitions, and then the staged view.
    pub(crate) fn indexed(&self) -> impl Iterator<Item = &Arc<Partition>> {
        self.partitions.all().iter().chain(self.staged.iter().map(|staged| staged.runs()))
    }
}

impl Catalog {
    /// The catalog of a new store, whose log is yet to be made.
    pub(crate) fn new(default_options: KeyspaceOptions) -> Self {
        let mut catalog = Self {
            store_id: random_id(),
            next_keyspace: KeyspaceId::DEFAULT,
            next_file: 1,
            logs: LogExtent::Objects { floor: 1, end: 1 },
            keyspaces: Vec::new(),
        };
        catalog.add_keyspace(DEFAULT_KEYSPACE, default_options);
        catalog
    }

    pub(crate) fn add_keyspace(&mut self, name: &str, options: KeyspaceOptions) {
        let (id, views) = (self.next_keyspace, Views::default());
        self.next_keyspace.0 += 1;
        self.keyspaces.push(KeyspaceEntry { id, name: name.into(), options, views });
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

    /// Does nothing if the keyspace has been dropped.
    pub(crate) fn set_views(&mut self, id: KeyspaceId, views: Views) {
        if let Some(position) = self.position(id) {
            self.keyspaces[position].views = views;
        }
    }

    /// Every partition and staged view.
    pub(crate) fn indexed(&self) -> impl Iterator<Item = &Arc<Partition>> {
        self.keyspaces.iter().flat_map(|keyspace| keyspace.views.indexed())
    }

    /// Every table and index.
    pub(crate) fn files(&self) -> impl Iterator<Item = &StoredFile> {
        self.indexed().flat_map(|partition| partition.files())
    }

    /// The size of all tables and indexes.
    pub(crate) fn bytes(&self) -> u64 {
        self.files().fold(0, |sum, file| sum.saturating_add(file.bytes))
    }

    /// Every file that it needs, with a folder's logs.
    pub(crate) fn names(&self) -> hashbrown::HashSet<FileName> {
        let logs = self.logs.files().iter().map(|log| log.name());
        self.files().map(|file| file.name).chain(logs).collect()
    }
}
