//! Verifying a whole store, and rebuilding the indexes that fail.

use std::sync::Arc;

use remix_store::Store;

use super::check;
use super::problems::Problems;
use crate::catalog::{Catalog, KeyspaceEntry, Partition, Staged, Views};
use crate::engine::{Engine, Handle, find_catalog, list_logs};
use crate::files::{FileName, Folder};
use crate::log::LogContents;
use crate::range::Span;
use crate::{Error, Options, Result};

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
    /// The size of the tables and their indexes.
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

pub(super) fn verify(options: &Options, folder: &Arc<Folder>) -> Result<Verification> {
    let (mut found, mut problems) = (Verification::default(), Problems::default());
    if let Some(catalog) = load_catalog(options, folder, &mut problems)? {
        for Views { staged, partitions } in catalog.keyspaces.iter().map(|it| &it.views) {
            let spans = (0..).map(|number| partitions.span(number));
            let staged = staged.iter().map(|staged| (staged.runs(), Span::default()));
            for (runs, span) in partitions.all().iter().zip(spans).chain(staged) {
                let mut has_good_tables = true;
                for table in &runs.tables {
                    has_good_tables &= problems.note(check::table(table, &span))?.is_some();
                }
                if has_good_tables && problems.note(check::index(runs))?.is_none() {
                    found.bad_indexes.push(runs.index.name);
                }
                found.tables += runs.tables.len() as u64;
                found.entries += runs.entries();
            }
        }
        found.bytes = catalog.files().map(|file| file.bytes).sum();
    }
    Ok(Verification { problems: problems.0, ..found })
}

/// Checks the manifest and the logs. `None` if the manifest is lost.
pub(super) fn load_catalog(
    options: &Options,
    folder: &Arc<Folder>,
    problems: &mut Problems,
) -> Result<Option<Arc<Catalog>>> {
    if let Some(engine) =
        problems.note(Engine::open_read_only(options.clone(), Arc::clone(folder)))?
    {
        let catalog = Arc::clone(&engine.current.load().catalog);
        if catalog.named(UNFINISHED_SALVAGE).is_some() {
            let problem =
                "the salvage that made it was cut off; delete it and salvage again".into();
            problems.0.push(Error::Corruption { file: folder.path(), offset: 0, problem });
        }
        return Ok(Some(catalog));
    }
    // If only a log is at fault, the rest can still be read.
    let catalog = problems.note(find_catalog(folder))?.flatten();
    if let Some(catalog) = &catalog {
        for log in list_logs(folder, catalog)? {
            problems.note(LogContents::read(folder, catalog.store_id, log))?;
        }
    }
    Ok(catalog.map(Arc::new))
}

pub(super) fn rebuild_indexes(
    options: &Options,
    store: impl Store,
    found: &Verification,
) -> Result<()> {
    // With no thread, no flush can run into a bad index first.
    let mut handle = Handle::open(&options.clone().create(false).background_threads(0), store)?;
    let is_bad = |partition: &Arc<Partition>| found.bad_indexes.contains(&partition.index.name);
    let rebuild = |keyspace: &KeyspaceEntry| {
        let destination = handle.destination(keyspace);
        let reindex = |runs: &Partition| destination.partition(runs.tables.clone(), None);
        let mend = |(start, partition)| match is_bad(&partition) {
            true => Ok((start, Arc::new(reindex(&partition)?))),
            false => Ok((start, partition)),
        };
        let mut views =
            keyspace.views.over(keyspace.views.partitions.iter().map(mend).collect::<Result<_>>()?);
        if let Some(staged) = views.staged.as_mut().filter(|staged| is_bad(staged.runs())) {
            *staged = Staged::new(reindex(staged.runs())?);
        }
        Ok(views)
    };
    let has_bad = |keyspace: &&KeyspaceEntry| keyspace.views.indexed().any(is_bad);
    let ids: Vec<_> =
        handle.current.load().catalog.keyspaces.iter().filter(has_bad).map(|k| k.id).collect();
    for id in ids {
        handle.replace_views(id, rebuild)?;
    }
    handle.close()
}
