//! Verifying a whole store, and rebuilding the indexes that fail.

use std::sync::Arc;

use remix_store::Store;

use super::check;
use super::problems::Problems;
use crate::catalog::{Catalog, KeyspaceEntry, Placed};
use crate::files::FileName;
use crate::functions::Definitions;
use crate::instance::Handle;
use crate::log::{Ending, LogFile, LogReader};
use crate::storage::Protocol;
use crate::{Error, Options, Result, compaction};

/// A salvage makes this keyspace first and drops it last, so that a part is not taken for the whole.
pub(super) const UNFINISHED_SALVAGE: &str = "unfinished remixdb salvage";

/// What [`Options::verify`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Verification {
    /// One error for each file that is damaged or missing. It is empty if the store is whole.
    pub problems: Vec<Error>,
    /// How many tables were checked.
    pub tables: u64,
    /// How many entries they have, with old versions and tombstones.
    pub entries: u64,
    /// How many value files were checked.
    pub value_files: u64,
    /// The size of the tables, their indexes and the value files.
    pub bytes: u64,
    /// Those that are bad although their tables are good.
    bad_indexes: Vec<FileName>,
}

impl Verification {
    /// Whether nothing but indexes is damaged, so that [`Options::repair`] loses nothing.
    pub fn is_repairable(&self) -> bool {
        self.problems.len() == self.bad_indexes.len()
    }
}

pub(super) fn verify(storage: &dyn Protocol) -> Result<Verification> {
    let (mut found, mut problems) = (Verification::default(), Problems::default());
    if let Some(catalog) = load_catalog(storage, &mut problems)? {
        for KeyspaceEntry { levels, .. } in &catalog.keyspaces {
            let mut has_good_values = true;
            for counted in levels.values().files() {
                has_good_values &= problems.note(check::value_file(&counted.file))?.is_some();
                found.value_files += 1;
            }
            for Placed { span, partition } in levels.iter().flat_map(|(_, level)| level.iter()) {
                let mut has_good_tables = true;
                for table in &partition.tables {
                    has_good_tables &= problems.note(check::table(table, &span))?.is_some();
                }
                if has_good_tables && problems.note(check::index(&partition))?.is_none() {
                    found.bad_indexes.push(partition.index.name);
                } else if has_good_tables && has_good_values {
                    problems.note(check::references(&partition, levels))?;
                }
                found.tables += partition.tables.len() as u64;
                found.entries += partition.entries();
            }
        }
        found.bytes = catalog.bytes();
    }
    Ok(Verification { problems: problems.0, ..found })
}

/// Checks the manifests and the logs. `None` if the catalog is lost.
pub(super) fn load_catalog(
    storage: &dyn Protocol,
    problems: &mut Problems,
) -> Result<Option<Arc<Catalog>>> {
    if let Some((catalog, _)) =
        problems.note(storage.follower().catch_up(&Definitions::default()))?
    {
        if catalog.named(UNFINISHED_SALVAGE).is_some() {
            let problem =
                "the salvage that made it was cut off; delete it and salvage again".into();
            problems.0.push(Error::Corruption {
                file: storage.folder().path(),
                offset: 0,
                problem,
            });
        }
        return Ok(Some(Arc::clone(catalog)));
    }
    // If only a log is at fault, the rest can still be read.
    let catalog = problems.note(storage.find_catalog())?.flatten();
    if let Some(catalog) = &catalog {
        for log in storage.list_logs(catalog)? {
            problems.note(read_batches(storage, catalog, log))?;
        }
    }
    Ok(catalog)
}

/// The batches of a log, as an opening would read it.
pub(super) fn read_batches(
    storage: &dyn Protocol,
    catalog: &Catalog,
    log: (LogFile, Ending),
) -> Result<Vec<Vec<u8>>> {
    let (bytes, mut batches) = (storage.read_log(log.0.name())?, Vec::new());
    let mut reader = LogReader::new(storage.folder(), catalog.store_id, log, &bytes[..])?;
    while let Some((_, batch)) = reader.next_batch()? {
        batches.push(batch.into());
    }
    Ok(batches)
}

pub(super) fn rebuild_indexes(
    options: &Options,
    store: impl Store,
    found: &Verification,
) -> Result<()> {
    // With no thread, no flush can run into a bad index first.
    let handle = Handle::open(&options.clone().create(false).background_threads(0), store)?;
    let ids =
        Vec::from_iter(handle.versions.catalog().keyspaces.iter().map(|keyspace| keyspace.id));
    for id in ids {
        compaction::rebuild_indexes(&handle.primary()?.compactor, id, &found.bad_indexes)?;
    }
    handle.close()
}
