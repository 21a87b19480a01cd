//! A file that is being appended to.

use std::fs;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use remix_store::NewFile;

use crate::folder::{Folder, Purpose};
use crate::sync;

/// Each part of this size starts for the disk as soon as it is complete. Every file is synced in
/// the end, and writers wait for a log's sync, which then has little left to do.
const WRITE_BACK_BYTES: u64 = 2 << 20;

#[derive(Debug)]
pub(crate) struct Writer {
    file: fs::File,
    bytes: AtomicU64,
    folder: Arc<Folder>,
    name: Box<str>,
}

impl Writer {
    pub(crate) fn create(folder: Arc<Folder>, name: &str) -> io::Result<Self> {
        let file = folder.open_file(name, Purpose::AppendToNew)?;
        Ok(Self { file, bytes: AtomicU64::new(0), folder, name: name.into() })
    }
}

impl NewFile for Writer {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        append(&self.file, self.bytes.load(Relaxed), bytes)?;
        let before = self.bytes.fetch_add(bytes.len() as u64, Relaxed);
        let [start, end] =
            [before, before + bytes.len() as u64].map(|at| at - at % WRITE_BACK_BYTES);
        if start < end {
            start_write_back(&self.file, start..end);
        }
        Ok(())
    }

    fn prepare_sync(&self) {
        let end = self.bytes.load(Relaxed);
        start_write_back(&self.file, end - end % WRITE_BACK_BYTES..end);
    }

    fn sync(&self) -> io::Result<()> {
        sync::data(&self.file)?;
        // The system syncs a deleted file without complaint.
        self.check_exists()
    }

    fn check_exists(&self) -> io::Result<()> {
        if self.folder.holds(&self.name, &self.file)? {
            return Ok(());
        }
        Err(io::Error::new(ErrorKind::NotFound, "the file or its folder has been removed"))
    }
}

/// With an offset, the call takes no lock on the file's position.
#[cfg(target_os = "linux")]
fn append(file: &fs::File, end: u64, bytes: &[u8]) -> io::Result<()> {
    std::os::unix::fs::FileExt::write_all_at(file, bytes, end)
}

#[cfg(not(target_os = "linux"))]
fn append(mut file: &fs::File, _: u64, bytes: &[u8]) -> io::Result<()> {
    io::Write::write_all(&mut file, bytes)
}

/// It does not wait, and so leaves any failure of the disk for the sync to report.
#[cfg(target_os = "linux")]
fn start_write_back(file: &fs::File, at: Range<u64>) {
    use std::os::fd::AsRawFd;

    let (offset, bytes) = (at.start as _, (at.end - at.start) as _);
    // SAFETY: the descriptor is open, and the call touches no memory of this process.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset, bytes, libc::SYNC_FILE_RANGE_WRITE) };
}

#[cfg(not(target_os = "linux"))]
fn start_write_back(_: &fs::File, _: Range<u64>) {}
