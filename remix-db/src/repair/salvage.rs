//! Saving what can be read of a store into a new one.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use remix_index::Run;
use remix_store::Store;

use super::copy::Copier;
use super::open::open_cut_to;
use super::problems::Problems;
use super::verify::{UNFINISHED_SALVAGE, load_catalog};
use crate::catalog::{Catalog, DEFAULT_KEYSPACE, Views};
use crate::compaction::{is_staged, keyspace_of};
use crate::engine::{list_existing, list_logs};
use crate::files::{FileKind, FileName, Folder};
use crate::log::{LogContents, LogFile};
use crate::operation::{KeyspaceId, decode_all};
use crate::range::Span;
use crate::{Db, Error, LostRange, Options, Result};

/// What [`Options::salvage`] could not save.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Salvage {
    /// One error for each damaged or missing file that it needed.
    pub problems: Vec<Error>,
    /// Outside these ranges the new store is exactly as the old one was. A damaged log or manifest
    /// leaves no trace of which keys it concerned, so then each keyspace is listed whole, although
    /// nearly all of it may have been saved.
    pub lost: Vec<LostRange>,
}

pub(super) fn salvage(
    options: &Options,
    folder: &Arc<Folder>,
    new_store: impl Store + Clone,
) -> Result<Salvage> {
    // A writer would delete files under it. The listing comes first, since a lock makes its folder.
    list_existing(folder)?;
    let _lock = folder.lock()?;
    let mut problems = Problems::default();
    let catalog = load_catalog(options, folder, &mut problems)?;
    let is_all_in_doubt = !problems.0.is_empty();

    drop(options.folder(new_store.clone())?.lock_empty("a salvage")?);
    let db = options.clone().create(true).read_only(false).open_store(new_store)?;
    db.keyspace(UNFINISHED_SALVAGE)?;
    let mut job = Job { folder, db: &db, copiers: BTreeMap::new(), problems, is_all_in_doubt };
    match catalog {
        Some(catalog) => job.copy_by_catalog(&catalog)?,
        None => job.copy_by_numbers()?,
    }

    let Job { copiers, problems, is_all_in_doubt, .. } = job;
    let mut lost = Vec::new();
    for mut copier in copiers.into_values() {
        copier.lost.extend(is_all_in_doubt.then(Span::default));
        lost.extend(copier.finish()?);
    }
    db.flush()?;
    db.drop_keyspace(UNFINISHED_SALVAGE)?;
    db.close()?;
    Ok(Salvage { problems: problems.0, lost })
}

struct Job<'a> {
    folder: &'a Arc<Folder>,
    db: &'a Db,
    copiers: BTreeMap<KeyspaceId, Copier>,
    problems: Problems,
    is_all_in_doubt: bool,
}

impl Job<'_> {
    fn copy_by_catalog(&mut self, catalog: &Catalog) -> Result<()> {
        // The logs are read first, since no lock keeps a writer on an object store from deleting them.
        let mut logs = Vec::new();
        for log in list_logs(self.folder, catalog)? {
            logs.extend(self.read_log(log.name(), Some((catalog, log)))?);
        }
        for entry in &catalog.keyspaces {
            let keyspace = self.db.keyspace_with(&entry.name, entry.options.clone())?;
            let mut copier = Copier::new(self.db, keyspace);
            let Views { staged, partitions } = &entry.views;
            for (number, partition) in partitions.all().iter().enumerate() {
                copier.partition(partition, &partitions.span(number), &mut self.problems)?;
            }
            staged.iter().try_for_each(|staged| copier.staged(staged, &mut self.problems))?;
            self.copiers.insert(entry.id, copier);
        }
        logs.iter().try_for_each(|log| self.replay(log, true))
    }

    /// With no manifest, the order in which files were made is the best guess at their age,
    /// except that staged runs come last.
    fn copy_by_numbers(&mut self) -> Result<()> {
        let names = list_existing(self.folder)?.ours;
        let of_kind = |kind| names.iter().copied().filter(move |name| name.kind == kind);
        self.add_unnamed(KeyspaceId::DEFAULT)?;
        let (folder, mut tables) = (self.folder, Vec::from_iter(of_kind(FileKind::Table)));
        tables.sort_by_cached_key(|&name| {
            open_cut_to(folder, name, u64::MAX).is_ok_and(|it| is_staged(it.id()))
        });
        for name in tables {
            let blame = |error| folder.read_error(name, error);
            let opened = open_cut_to(folder, name, u64::MAX);
            let Some(table) = self.problems.note(opened)? else { continue };
            self.add_unnamed(keyspace_of(table.id()))?;
            if let Some(copier) = self.copiers.get_mut(&keyspace_of(table.id())) {
                copier.table(&table, &Span::default(), blame, &mut self.problems)?;
            }
        }
        for name in of_kind(FileKind::Log) {
            self.read_log(name, None)?.iter().try_for_each(|log| self.replay(log, false))?;
        }
        Ok(())
    }

    /// Only the manifest had the names.
    fn add_unnamed(&mut self, id: KeyspaceId) -> Result<()> {
        if let Entry::Vacant(place) = self.copiers.entry(id) {
            let name = match id {
                KeyspaceId::DEFAULT => DEFAULT_KEYSPACE.into(),
                KeyspaceId(number) => format!("keyspace-{number}"),
            };
            place.insert(Copier::new(self.db, self.db.keyspace(&name)?));
        }
        Ok(())
    }

    /// A good log is read as recovery would read it, and a damaged one for all its intact batches.
    fn read_log(
        &mut self,
        name: FileName,
        known: Option<(&Catalog, LogFile)>,
    ) -> Result<Option<LogContents>> {
        let whole =
            known.map(|(catalog, log)| LogContents::read(self.folder, catalog.store_id, log));
        let read = match self.problems.note(whole.transpose())?.flatten() {
            Some(log) => Ok(log),
            None => {
                self.is_all_in_doubt = true;
                LogContents::salvage(self.folder, name, known.map(|(catalog, _)| catalog.store_id))
            }
        };
        self.problems.note(read)
    }

    fn replay(&mut self, log: &LogContents, has_catalog: bool) -> Result<()> {
        for (_, batch) in log.batches() {
            for operation in decode_all(batch).map_while(|operation| operation) {
                if !has_catalog {
                    self.add_unnamed(operation.keyspace)?;
                }
                // The keyspace may have been dropped.
                if let Some(copier) = self.copiers.get_mut(&operation.keyspace) {
                    copier.apply(operation.change)?;
                }
            }
        }
        Ok(())
    }
}
