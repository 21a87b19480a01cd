//! Saving what can be read of a store into a new one.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::mem;
use std::rc::Rc;

use remix_index::Run;
use remix_store::Store;

use super::copy::Copier;
use super::open::open_cut_to;
use super::problems::Problems;
use super::values::FoundValues;
use super::verify::{UNFINISHED_SALVAGE, load_catalog, read_batches};
use crate::catalog::{Catalog, DEFAULT_KEYSPACE, Depth, Placed, Table};
use crate::compaction::{depth_of, keyspace_of};
use crate::files::{FileKind, FileName};
use crate::instance::restore_keyspace;
use crate::log::{Ending, LogFile, intact_batches};
use crate::operation::{KeyspaceId, decode_all};
use crate::range::Span;
use crate::storage::Protocol;
use crate::{Db, Error, KeyspaceOptions, LostRange, Options, Result};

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
    storage: &dyn Protocol,
    new_store: impl Store + Clone,
) -> Result<Salvage> {
    // A writer would delete files under it. The listing comes first, since a lock makes its folder.
    storage.list()?;
    let _lock = storage.folder().lock()?;
    let mut problems = Problems::default();
    let catalog = load_catalog(storage, &mut problems)?;
    let is_all_in_doubt = !problems.0.is_empty();

    drop(options.storage(new_store.clone())?.lock_empty("a salvage")?);
    let plain = options.new_keyspaces.clone().with_no_rules();
    let db =
        options.clone().create(true).read_only(false).new_keyspaces(plain).open_store(new_store)?;
    db.keyspace(UNFINISHED_SALVAGE)?;
    let mut job = Job { storage, db: &db, copiers: BTreeMap::new(), problems, is_all_in_doubt };
    match &catalog {
        Some(catalog) => job.copy_by_catalog(catalog)?,
        None => job.copy_by_numbers()?,
    }

    let Job { copiers, problems, is_all_in_doubt, .. } = job;
    let mut lost = Vec::new();
    for mut copier in copiers.into_values() {
        copier.lost.extend(is_all_in_doubt.then(Span::default));
        lost.extend(copier.finish()?);
    }
    db.flush()?;
    for entry in catalog.iter().flat_map(|catalog| &catalog.keyspaces) {
        if entry.options != copying_options(&entry.options) {
            restore_keyspace(&db.handle, &entry.name, entry.options.clone())?;
        }
    }
    db.drop_keyspace(UNFINISHED_SALVAGE)?;
    // An operator that panics has lost nothing, and the reads of its keys will report it.
    db.close()
        .or_else(|it| if let Error::FunctionPanicked { .. } = it { Ok(()) } else { Err(it) })?;
    Ok(Salvage { problems: problems.0, lost })
}

/// A keyspace's options while it is filled. Its keys must neither gain an expiry nor be filtered out.
fn copying_options(options: &KeyspaceOptions) -> KeyspaceOptions {
    let merge_operator = options.merge_operator.clone();
    KeyspaceOptions { merge_operator, ..options.clone().with_no_rules() }
}

struct Job<'a> {
    storage: &'a dyn Protocol,
    db: &'a Db,
    copiers: BTreeMap<KeyspaceId, Copier>,
    problems: Problems,
    is_all_in_doubt: bool,
}

impl Job<'_> {
    fn copy_by_catalog(&mut self, catalog: &Catalog) -> Result<()> {
        // The logs are read first, since no lock keeps a writer on an object store from deleting them.
        let mut logs = Vec::new();
        for log in self.storage.list_logs(catalog)? {
            logs.append(&mut self.read_log(log.0.name(), Some((catalog, log)))?);
        }
        for entry in &catalog.keyspaces {
            restore_keyspace(&self.db.handle, &entry.name, copying_options(&entry.options))?;
            let keyspace = self.db.keyspace(&entry.name)?;
            let values =
                FoundValues::named(self.storage.folder(), &entry.levels, &mut self.problems)?;
            let mut copier = Copier::new(self.db, keyspace, Rc::new(values));
            for (depth, level) in entry.levels.iter().rev() {
                for Placed { span, partition } in level.iter() {
                    match depth {
                        Depth::Bottom => copier.partition(&partition, &span, &mut self.problems)?,
                        Depth::Upper(_) => copier.staged(&partition, &span, &mut self.problems)?,
                    }
                    copier.end_level()?;
                }
            }
            self.copiers.insert(entry.id, copier);
        }
        self.replay(&logs, None)
    }

    /// With no manifest, the levels are applied from the bottom up. Within each, the order in which
    /// files were made is the best guess at their age.
    fn copy_by_numbers(&mut self) -> Result<()> {
        let (listing, folder) = (self.storage.list()?, self.storage.folder());
        let values = listing.of_kind(FileKind::Values);
        let values = &Rc::new(FoundValues::listed(folder, values, &mut self.problems)?);
        self.add_unnamed(KeyspaceId::DEFAULT, values)?;
        let mut tables = listing.of_kind(FileKind::Table).to_vec();
        tables.sort_by_cached_key(|&name| {
            Reverse(
                open_cut_to(folder, name, u64::MAX, Table::open)
                    .map_or(Depth::Bottom, |it| depth_of(it.id())),
            )
        });
        let mut depth = Depth::Bottom;
        for name in tables {
            let blame = |error| folder.read_error(name, error);
            let opened = open_cut_to(folder, name, u64::MAX, Table::open);
            let Some(table) = self.problems.note(opened)? else { continue };
            if mem::replace(&mut depth, depth_of(table.id())) != depth {
                self.copiers.values_mut().try_for_each(Copier::end_level)?;
            }
            self.add_unnamed(keyspace_of(table.id()), values)?;
            if let Some(copier) = self.copiers.get_mut(&keyspace_of(table.id())) {
                copier.table(table, &Span::default(), blame, &mut self.problems)?;
            }
        }
        self.copiers.values_mut().try_for_each(Copier::end_level)?;
        for &name in listing.of_kind(FileKind::Log) {
            let batches = self.read_log(name, None)?;
            self.replay(&batches, Some(values))?;
        }
        Ok(())
    }

    /// Only the manifest had the names.
    fn add_unnamed(&mut self, id: KeyspaceId, values: &Rc<FoundValues>) -> Result<()> {
        if let Entry::Vacant(place) = self.copiers.entry(id) {
            let name = match id {
                KeyspaceId::DEFAULT => DEFAULT_KEYSPACE.into(),
                KeyspaceId(number) => format!("keyspace-{number}"),
            };
            place.insert(Copier::new(self.db, self.db.keyspace(&name)?, Rc::clone(values)));
        }
        Ok(())
    }

    /// A good log is read as recovery would read it, and a damaged one for all its intact batches.
    fn read_log(
        &mut self,
        name: FileName,
        known: Option<(&Catalog, (LogFile, Ending))>,
    ) -> Result<Vec<Vec<u8>>> {
        let storage = self.storage;
        let whole = known.map(|(catalog, log)| read_batches(storage, catalog, log));
        if let Some(batches) = self.problems.note(whole.transpose())?.flatten() {
            return Ok(batches);
        }
        self.is_all_in_doubt = true;
        let intact = storage.read_log(name).and_then(|log| {
            let store_id = known.map(|(catalog, _)| catalog.store_id);
            let batches = intact_batches(storage.folder(), name, store_id, &log)?;
            Ok(batches.into_iter().map(|batch| log[batch].to_vec()).collect())
        });
        Ok(self.problems.note(intact)?.unwrap_or_default())
    }

    /// With no catalog there are `values`, for the keyspaces that only the log shows.
    fn replay(&mut self, batches: &[Vec<u8>], values: Option<&Rc<FoundValues>>) -> Result<()> {
        for batch in batches {
            for operation in decode_all(batch).map_while(|operation| operation) {
                if let Some(values) = values {
                    self.add_unnamed(operation.keyspace, values)?;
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
