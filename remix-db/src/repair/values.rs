//! Finding the values that a damaged store's tables refer to.

use std::ops::RangeInclusive;
use std::sync::Arc;

use remix_index::values::ValuePlace;
use remix_store::Pin;

use super::open::open_cut_to;
use super::problems::Problems;
use crate::Result;
use crate::catalog::{Levels, Value, ValueReader};
use crate::files::{FileName, Folder, StoredFile};
use crate::reference::Reference;

/// The value files that could be opened.
pub(super) struct FoundValues {
    folder: Arc<Folder>,
    /// In order of first origin. With no manifest they may overlap.
    files: Vec<FoundFile>,
    /// The origins of those that the manifest names and that are lost.
    lost: Vec<RangeInclusive<u64>>,
}

struct FoundFile {
    name: FileName,
    reader: ValueReader,
    /// The greatest origin of this file and of all before it.
    reach: u64,
}

/// What has become of a value.
pub(super) enum Fate<'a> {
    Saved(Value<'a>),
    Lost,
    /// It has been collected, so a newer entry hides the one that refers to it.
    Dead,
}

impl FoundValues {
    /// The files that the manifest names for one keyspace.
    pub(super) fn named(
        folder: &Arc<Folder>,
        levels: &Levels,
        problems: &mut Problems,
    ) -> Result<Self> {
        let (mut files, mut lost) = (Vec::new(), Vec::new());
        for file in levels.values().files().iter().map(|counted| &counted.file) {
            // Bytes added past a file's end do it no harm.
            let StoredFile { name, bytes, .. } = file.file;
            let shortened = || {
                open_cut_to(folder, name, bytes, ValueReader::open)
                    .ok()
                    .filter(|it| it.id() == file.facts.id)
            };
            match problems.note(file.reader_afresh())?.or_else(shortened) {
                Some(reader) => files.push((name, reader)),
                None => lost.push(file.facts.origins.clone()),
            }
        }
        Ok(Self { lost, ..Self::new(folder, files) })
    }

    /// All the files that there are. Origins are file numbers, so no two keyspaces share one.
    pub(super) fn listed(
        folder: &Arc<Folder>,
        names: &[FileName],
        problems: &mut Problems,
    ) -> Result<Self> {
        let mut files = Vec::new();
        for &name in names {
            files.extend(
                problems
                    .note(open_cut_to(folder, name, u64::MAX, ValueReader::open))?
                    .map(|it| (name, it)),
            );
        }
        Ok(Self::new(folder, files))
    }

    fn new(folder: &Arc<Folder>, mut files: Vec<(FileName, ValueReader)>) -> Self {
        files.sort_by_key(|(_, reader)| *reader.origins().start());
        let mut reach = 0;
        let files = files.into_iter().map(|(name, reader)| {
            reach = reach.max(*reader.origins().end());
            FoundFile { name, reader, reach }
        });
        Self { folder: Arc::clone(folder), files: files.collect(), lost: Vec::new() }
    }

    pub(super) fn read(&self, reference: &[u8], problems: &mut Problems) -> Result<Fate<'_>> {
        let Some(Reference { id, .. }) = Reference::decode(reference) else {
            return Ok(Fate::Lost);
        };
        let mut is_lost = self.lost.iter().any(|origins| origins.contains(&id.origin));
        let end = self.files.partition_point(|it| *it.reader.origins().start() <= id.origin);
        let near = self.files[..end].iter().rev().take_while(|it| it.reach >= id.origin);
        for FoundFile { name, reader, .. } in
            near.filter(|it| it.reader.origins().contains(&id.origin))
        {
            let read =
                |place: Option<ValuePlace>| place.map(|it| Value::read(reader, it)).transpose();
            let value = reader.find(id, &mut Pin::default()).and_then(read);
            match problems.note(value.map_err(|error| self.folder.read_error(*name, error)))? {
                Some(Some(value)) => return Ok(Fate::Saved(value)),
                Some(None) => {}
                None => is_lost = true,
            }
        }
        Ok(if is_lost { Fate::Lost } else { Fate::Dead })
    }
}
