//! The log in a folder: a series of files.
//!
//! The file after the active one is made ahead of time, by the flush that retires an old one. So a
//! switch of memtables needs no I/O and no commit.

use std::sync::Arc;

use crate::Result;
use crate::files::{FileKind, Folder, Output};
use crate::log::{FILE_HEADER_BYTES, LogExtent, LogFile, RecordBuffer};
use crate::storage::{Batches, Log, SlowIo};
use crate::sync::Mutex;

/// Each opening that writes adds a file. This many are flushed, so that an opening reads few.
const MOST_INHERITED_FILES: usize = 16;

pub(super) struct FileLog {
    folder: Arc<Folder>,
    store_id: u64,
    inherited: Inherited,
    frozen: Option<LogFile>,
    active: OpenFile,
    /// It is filled outside the writers' lock, and is always there unless a file is frozen.
    next: Arc<Mutex<Option<OpenFile>>>,
    /// The length that the sync under way will cover.
    syncing_bytes: u64,
}

/// The files of earlier openings, which are never appended to again.
#[derive(Default)]
pub(super) struct Inherited {
    pub(super) files: Vec<LogFile>,
    /// Whether any has bytes after its end, which are neither read nor checked.
    pub(super) has_leftovers: bool,
}

struct OpenFile {
    file: LogFile,
    output: Arc<Output>,
}

impl OpenFile {
    /// Makes a file with only its header, and leaves it to `fill` to sync that.
    fn create<T>(
        folder: &Folder,
        store_id: u64,
        fill: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(Self, T)> {
        let name = folder.new_name(FileKind::Log);
        let file = LogFile { number: name.number, synced_bytes: FILE_HEADER_BYTES as u64 };
        let mut log = Self { file, output: Arc::new(folder.create(name)?) };
        let header = RecordBuffer::file_header(store_id, name.number);
        let filled = log.output.append(&header).and_then(|()| fill(&mut log));
        filled.map(|filled| (log, filled)).inspect_err(|_| folder.trash.add(name))
    }

    fn create_empty(folder: &Folder, store_id: u64) -> Result<Self> {
        Ok(Self::create(folder, store_id, |log| log.output.sync())?.0)
    }

    /// A first record waits for a batch. Nothing would sync it alone, so a closed store would have
    /// bytes that its manifest does not vouch for.
    #[inline]
    fn write_out(&self, records: &mut RecordBuffer) -> Result<()> {
        if records.has_batches() && !records.pending().is_empty() {
            self.output.append(records.pending())?;
            records.clear();
        }
        Ok(())
    }

    fn mark_synced(&mut self, records: &mut RecordBuffer, synced_bytes: u64) -> Result<()> {
        self.file.synced_bytes = synced_bytes;
        records.mark_synced(synced_bytes);
        self.write_out(records)
    }
}

impl FileLog {
    /// Makes the active file, with `batches` in it, and the next. It syncs both, but not the folder.
    pub(super) fn create(
        folder: &Arc<Folder>,
        store_id: u64,
        inherited: Inherited,
        batches: Batches<'_>,
    ) -> Result<(Self, RecordBuffer)> {
        let (active, records) = OpenFile::create(folder, store_id, |log| {
            let mut records = RecordBuffer::for_file(store_id, log.file.number, 0);
            batches(&mut |batch| {
                records.add(batch);
                if records.is_full() { log.write_out(&mut records) } else { Ok(()) }
            })?;
            log.write_out(&mut records)?;
            log.output.sync()?;
            if records.has_batches() {
                let bytes = records.bytes();
                log.mark_synced(&mut records, bytes)?;
            }
            Ok(records)
        })?;
        let next = Arc::new(Mutex::new(Some(OpenFile::create_empty(folder, store_id)?)));
        let folder = Arc::clone(folder);
        Ok((
            Self { folder, store_id, inherited, frozen: None, active, next, syncing_bytes: 0 },
            records,
        ))
    }
}

impl Log for FileLog {
    fn write_out(&mut self, records: &mut RecordBuffer) -> Result<()> {
        self.active.write_out(records)
    }

    fn check_exists(&self) -> Result<()> {
        self.active.output.check_exists()
    }

    fn begin_sync(&mut self, records: &mut RecordBuffer) -> Result<SlowIo> {
        self.active.write_out(records)?;
        self.syncing_bytes = records.bytes();
        let output = Arc::clone(&self.active.output);
        Ok(Box::new(move || output.sync()))
    }

    fn end_sync(&mut self, records: &mut RecordBuffer) -> Result<()> {
        self.active.mark_synced(records, self.syncing_bytes)
    }

    fn switch(&mut self) -> RecordBuffer {
        let next = self.next.lock().take().expect("the last flush or the opening made a next log");
        let frozen = *self.frozen.insert(std::mem::replace(&mut self.active, next).file);
        RecordBuffer::for_file(self.store_id, self.active.file.number, frozen.synced_bytes)
    }

    fn prepare_next(&self) -> SlowIo {
        let (folder, store_id, next) =
            (Arc::clone(&self.folder), self.store_id, Arc::clone(&self.next));
        Box::new(move || {
            if next.lock().is_none() {
                let created = OpenFile::create_empty(&folder, store_id)?;
                *next.lock() = Some(created);
            }
            Ok(())
        })
    }

    fn extent(&self, is_flush: bool) -> LogExtent {
        let (active, next) = (self.active.file, self.next.lock().as_ref().map(|next| next.file));
        let inherited = self.inherited.files.iter().copied();
        LogExtent::Files(match self.frozen {
            Some(_) if is_flush => [active].into_iter().chain(next).collect(),
            Some(frozen) => inherited.chain([frozen, active]).collect(),
            None => inherited.chain([active]).chain(next).collect(),
        })
    }

    fn retire_frozen(&mut self) {
        (self.frozen, self.inherited) = (None, Inherited::default());
    }

    fn is_fragmented(&self, at_rest: bool) -> bool {
        let Inherited { files, has_leftovers } = &self.inherited;
        at_rest && (files.len() >= MOST_INHERITED_FILES || *has_leftovers)
    }
}
