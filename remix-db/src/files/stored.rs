//! A table, an index or a value file, which is deleted once the store and all readers have let it go.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, OnceLock};

use remix_index::{Block, BlockSource, FileError};
use remix_store::{File, Held, Pin, attempt};

use super::{FileKind, FileName, Folder};
use crate::{Error, Result};

/// No manifest names the file yet. Its drop deletes it, so a failed job cleans up after itself.
const NEW: u8 = 0;
/// A manifest names the file.
const KEPT: u8 = 1;
/// No manifest names the file any more, and its drop deletes it.
const RETIRED: u8 = 2;

/// The most of a table's end that its opening asks for. At the default size that has all the counts.
const TAIL_BYTES: u64 = 32 << 10;

/// S3 takes no more in one upload.
const MAX_UPLOAD_BYTES: usize = (5_usize << 10).saturating_mul(1 << 20);

pub(crate) struct StoredFile {
    pub(crate) folder: Arc<Folder>,
    pub(crate) name: FileName,
    pub(crate) bytes: u64,
    state: AtomicU8,
    opened: OnceLock<SharedFile>,
}

impl StoredFile {
    /// A file that is about to be written.
    pub(crate) fn new(folder: &Arc<Folder>, name: FileName) -> Self {
        let (state, opened) = (AtomicU8::new(NEW), OnceLock::new());
        Self { folder: Arc::clone(folder), name, bytes: 0, state, opened }
    }

    pub(crate) fn check_fits_one_upload(&self) -> Result<()> {
        let bytes = usize::try_from(self.bytes).unwrap_or(usize::MAX);
        Error::check_size("file to upload", bytes, MAX_UPLOAD_BYTES)
    }

    /// A file that a manifest names.
    pub(crate) fn found(folder: &Arc<Folder>, name: FileName, bytes: u64) -> Self {
        let mut file = Self::new(folder, name);
        file.bytes = bytes;
        file.keep();
        let open = folder.access().already_open(name, bytes);
        file.opened = open.map(SharedFile).map_or_else(OnceLock::new, Into::into);
        file
    }

    /// Call it before writing a manifest that names the file: a failed write may yet land.
    pub(crate) fn keep(&self) {
        self.state.store(KEPT, Ordering::Relaxed);
    }

    /// Call it once no manifest names the file.
    pub(crate) fn retire(&self) {
        self.state.store(RETIRED, Ordering::Relaxed);
        self.folder.trash.hold(self.bytes);
    }

    /// Opens it on first use. Successive indexes share a table's map and its checked blocks.
    pub(crate) fn open(&self) -> Result<SharedFile> {
        self.open_with_data(if self.name.kind == FileKind::Index { 0 } else { self.bytes })
    }

    /// As [`open`](Self::open). An object store holds what is read past `data_bytes`, since every
    /// read needs some of that.
    pub(crate) fn open_with_data(&self, data_bytes: u64) -> Result<SharedFile> {
        if !self.folder.access().has_round_trips() {
            attempt::check_may_block().map_err(|error| self.folder.unreadable(self.name, error))?;
        }
        if let Some(file) = self.opened.get() {
            return Ok(file.clone());
        }
        let mut file = self.folder.open_known(self.name, self.bytes, data_bytes)?;
        self.check_len(file.len())?;
        // A file that has just been written is in memory already.
        if self.state.load(Ordering::Relaxed) != NEW
            && let Some(file) = Arc::get_mut(&mut file).filter(|file| file.is_mapped())
        {
            self.warm(file, data_bytes);
        }
        Ok(self.opened.get_or_init(|| SharedFile(file)).clone())
    }

    /// Where reads are round trips, asks for `range`, and does not wait. The read will report any failure.
    pub(crate) fn expect(&self, data_bytes: u64, range: Range<u64>) {
        if self.folder.access().has_round_trips()
            && let Ok(file) = self.open_with_data(data_bytes)
        {
            file.read_ahead(range);
        }
    }

    /// The same for its trailer, or for all that follows `data_bytes` if that is at most `small_bytes`.
    pub(crate) fn expect_end(&self, data_bytes: u64, small_bytes: u64) {
        let is_small = self.bytes.saturating_sub(data_bytes) <= small_bytes;
        self.expect(data_bytes, if is_small { data_bytes..self.bytes } else { self.last_byte() });
    }

    /// Runs `read`. If that finds damage in what may be a copy of the trailer, it runs on the original.
    pub(crate) fn read_trailer<T>(&self, read: impl Fn() -> Result<T>) -> Result<T> {
        let was_copy = || self.opened.get().is_some_and(|file| file.0.reject(self.last_byte()));
        match read() {
            Err(Error::Corruption { .. }) if was_copy() => {
                attempt::check_may_block().map_err(|it| self.folder.unreadable(self.name, it))?;
                read()
            }
            outcome => outcome,
        }
    }

    fn last_byte(&self) -> Range<u64> {
        self.bytes.saturating_sub(1)..self.bytes
    }

    /// Opens it for one pass, which leaves none of its pages in the process's memory.
    pub(crate) fn open_uncached(&self) -> Result<SharedFile> {
        let file = self.folder.open_uncached(self.name)?;
        self.check_len(file.len()).map(|()| SharedFile(Arc::new(file)))
    }

    /// Keeps the first reads from fetching, a page at a time, what every read needs.
    fn warm(&self, file: &mut File, data_bytes: u64) {
        match self.name.kind {
            FileKind::Index => file.warm_with_use(),
            _ => file.read_ahead(data_bytes.max(self.bytes.saturating_sub(TAIL_BYTES))..self.bytes),
        }
    }

    pub(super) fn check_len(&self, len: u64) -> Result<()> {
        if len == self.bytes {
            return Ok(());
        }
        let problem = format!("it has {len} bytes, and should have {}", self.bytes);
        Err(self.folder.damaged(self.name, len.min(self.bytes), problem))
    }
}

impl Drop for StoredFile {
    fn drop(&mut self) {
        let state = *self.state.get_mut();
        if state == RETIRED {
            self.folder.trash.release(self.bytes);
        }
        if state != KEPT && self.folder.process.is_current() {
            // Some systems cannot delete a file that is open.
            self.opened.take();
            self.folder.trash.add(self.name);
        }
    }
}

#[derive(Clone)]
pub(crate) struct SharedFile(Arc<File>);

impl SharedFile {
    pub(crate) fn is_mapped(&self) -> bool {
        self.0.is_mapped()
    }

    /// See [`File::afresh`].
    pub(crate) fn afresh(&self) -> Self {
        Self(self.0.afresh())
    }

    /// See [`File::hold`].
    #[inline]
    pub(crate) fn hold(&self, block: Block) -> Result<Held<'_>, FileError<io::Error>> {
        self.0.hold(block)
    }

    /// See [`File::expect`].
    #[inline]
    pub(crate) fn expect(&self, block: Block, start: u32) {
        self.0.expect(block, start);
    }
}

impl BlockSource for SharedFile {
    type Error = io::Error;
    type Pin = Pin;

    #[inline(always)]
    fn read<'a>(&'a self, at: Range<u64>, pin: &'a mut Pin) -> io::Result<&'a [u8]> {
        self.0.read(at, pin)
    }

    #[inline(always)]
    fn prefetch(&self, ranges: &[Range<u64>]) {
        self.0.prefetch(ranges);
    }

    fn read_ahead(&self, at: Range<u64>) {
        self.0.read_ahead(at);
    }

    #[inline(always)]
    fn read_block<'a>(
        &'a self,
        block: Block,
        pin: &'a mut Pin,
    ) -> Result<&'a [u8], FileError<io::Error>> {
        self.0.read_block(block, pin)
    }

    #[inline]
    fn read_block_with<'a>(
        &'a self,
        block: Block,
        dictionary: &remix_index::Dictionary,
        pin: &'a mut Pin,
    ) -> Result<&'a [u8], FileError<io::Error>> {
        self.0.read_block_with(block, dictionary, pin)
    }

    #[inline(always)]
    fn block_in_place(&self, block: Block) -> Option<&[u8]> {
        self.0.block_in_place(block)
    }
}
