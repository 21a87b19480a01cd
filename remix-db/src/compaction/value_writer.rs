//! Writing large values to value files.

use std::sync::Arc;

use remix_index::values::{ValueFileBuilder, ValueId};

use super::destination::{Destination, Unsynced, WRITE_BYTES, refused};
use super::picker::value_file_bytes;
use crate::Result;
use crate::catalog::{ValueFacts, ValueFile};
use crate::files::{FileKind, Output, StoredFile};
use crate::operation::KeyspaceId;
use crate::reference::Reference;
use crate::sync::Mutex;

/// New value files, each with its keyspace.
pub(super) type NewValueFiles = Vec<(KeyspaceId, Arc<ValueFile>)>;

/// A value file that is being written.
pub(super) struct OpenValueFile {
    output: Output,
    file: StoredFile,
    builder: ValueFileBuilder,
    facts: ValueFacts,
}

impl OpenValueFile {
    pub(super) fn create(destination: &Destination) -> Result<Self> {
        let Destination { folder, options, .. } = destination;
        let name = folder.new_name(FileKind::Values);
        let (id, compression) = (destination.id_of(name), options.compression);
        let builder = ValueFileBuilder::new(id, compression, options.compression_level);
        let builder = builder.map_err(|_| destination.missing_codec(name))?;
        let facts = ValueFacts {
            id,
            origins: 0..=0,
            directory_offset: 0,
            values: 0,
            value_bytes: 0,
            least_key: Default::default(),
            greatest_key: Default::default(),
            compression,
        };
        let file = StoredFile::new(folder, name);
        Ok(Self { output: folder.create(name)?, file, builder, facts })
    }

    /// Adds a value that has no reference yet.
    fn add_new(&mut self, key: &[u8], value: &[u8]) -> Result<Reference> {
        let id = ValueId { origin: self.file.name.number, slot: self.builder.value_count() };
        let bytes = self.builder.add(id, key, value).map_err(|error| refused(&self.file, error))?;
        self.note(Reference { id, bytes }, key)
    }

    /// Adds a value from another file, whose reference must stay good.
    pub(super) fn add_moved(
        &mut self,
        reference: Reference,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        self.builder.add(reference.id, key, value).map_err(|error| refused(&self.file, error))?;
        self.note(reference, key).map(drop)
    }

    fn note(&mut self, reference: Reference, key: &[u8]) -> Result<Reference> {
        let (facts, origin) = (&mut self.facts, reference.id.origin);
        let is_first = facts.values == 0;
        facts.origins = if is_first { origin } else { *facts.origins.start() }..=origin;
        if is_first || *key < *facts.least_key {
            facts.least_key = key.into();
        }
        if *key > *facts.greatest_key {
            facts.greatest_key = key.into();
        }
        facts.values += 1;
        facts.value_bytes += u64::from(reference.bytes);
        if self.builder.output().len() >= WRITE_BYTES {
            self.output.append(self.builder.output())?;
            self.file.bytes += self.builder.output().len() as u64;
            self.builder.clear_output();
        }
        Ok(reference)
    }

    /// The file still needs its sync.
    pub(super) fn finish(self) -> Result<(Arc<ValueFile>, Output)> {
        let Self { output, mut file, builder, facts } = self;
        let (rest, directory_offset) = builder.finish();
        output.append(&rest)?;
        file.bytes += rest.len() as u64;
        Ok((Arc::new(ValueFile::new(file, ValueFacts { directory_offset, ..facts })), output))
    }
}

/// Cuts a stream of one keyspace's large values into files.
pub(crate) struct ValueWriter {
    destination: Destination,
    open: Option<OpenValueFile>,
    unsynced: Unsynced,
    finished: Vec<Arc<ValueFile>>,
    /// About how much it will be given, if that is known.
    expected_bytes: u64,
    finished_bytes: u64,
}

impl ValueWriter {
    pub(crate) fn new(destination: Destination, expected_bytes: u64) -> Self {
        let (unsynced, finished) = (Unsynced::default(), Vec::new());
        Self { destination, open: None, unsynced, finished, expected_bytes, finished_bytes: 0 }
    }

    #[inline(never)]
    pub(super) fn add(&mut self, key: &[u8], value: &[u8]) -> Result<Reference> {
        let Destination { stored_value_bytes, most_value_file_bytes, .. } = self.destination;
        let all_bytes = stored_value_bytes + self.expected_bytes.max(self.finished_bytes);
        let most_bytes = value_file_bytes(all_bytes, most_value_file_bytes);
        // So only a file of one value passes the limit, and such a file is never rewritten.
        if self.open.as_ref().is_some_and(|it| it.builder.bytes() + value.len() as u64 > most_bytes)
        {
            self.end_file()?;
        }
        let file = match &mut self.open {
            Some(file) => file,
            none => none.insert(OpenValueFile::create(&self.destination)?),
        };
        file.add_new(key, value)
    }

    fn end_file(&mut self) -> Result<()> {
        let Some((file, output)) = self.open.take().map(OpenValueFile::finish).transpose()? else {
            return Ok(());
        };
        self.unsynced.replace(output, &self.destination.folder)?;
        self.finished_bytes += file.file.bytes;
        self.finished.push(file);
        Ok(())
    }

    /// Returns its files, synced.
    pub(crate) fn finish(mut self) -> Result<Vec<Arc<ValueFile>>> {
        self.end_file()?;
        self.unsynced.sync().map(|()| self.finished)
    }
}

/// The value writers of jobs that are committed together or not at all. One job goes on with the
/// file of another, so that a flush into many partitions does not make as many files.
#[derive(Default)]
pub(super) struct ValuePool {
    idle: Mutex<Vec<ValueWriter>>,
    expected_bytes: u64,
}

impl ValuePool {
    /// For jobs that bring about so many bytes.
    pub(super) fn expecting(expected_bytes: u64) -> Self {
        Self { expected_bytes, ..Self::default() }
    }

    pub(super) fn take(&self, destination: &Destination) -> ValueWriter {
        let mut idle = self.idle.lock();
        match idle.iter().position(|it| it.destination.keyspace == destination.keyspace) {
            Some(position) => idle.swap_remove(position),
            None => ValueWriter::new(destination.clone(), self.expected_bytes),
        }
    }

    pub(super) fn give_back(&self, writer: ValueWriter) {
        self.idle.lock().push(writer);
    }

    /// Call it only if every job has succeeded: one that failed took its writer's files along.
    pub(super) fn finish(self) -> Result<NewValueFiles> {
        let (mut writers, mut files) = (self.idle.into_inner(), Vec::new());
        // All start for the disk before any is waited for.
        writers.iter_mut().try_for_each(ValueWriter::end_file)?;
        for writer in writers {
            let keyspace = writer.destination.keyspace;
            files.extend(writer.finish()?.into_iter().map(|file| (keyspace, file)));
        }
        Ok(files)
    }
}
