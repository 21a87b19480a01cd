//! Reading an immutable file at any offset.

use std::path::PathBuf;
use std::{fs, io};

use remix_store::ReadAt;

use crate::budget::{Budget, Share};

#[derive(Debug)]
pub(crate) enum Reader {
    Open {
        file: fs::File,
        _share: Share,
    },
    /// Past the budget of descriptors, the file is opened for each read that misses the cache.
    Closed(PathBuf),
}

impl Reader {
    pub(crate) fn new(file: fs::File, path: PathBuf, budget: &'static Budget) -> Self {
        budget.take().map_or(Self::Closed(path), |share| Self::Open { file, _share: share })
    }

    fn with_file<T>(&self, read: impl FnOnce(&fs::File) -> io::Result<T>) -> io::Result<T> {
        match self {
            Self::Open { file, .. } => read(file),
            Self::Closed(path) => read(&fs::File::open(path)?),
        }
    }
}

impl ReadAt for Reader {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.with_file(|file| read_at(file, offset, buffer))
    }

    #[cfg(any(target_os = "linux", target_os = "android", target_os = "freebsd"))]
    fn will_need(&self, ranges: &[std::ops::Range<u64>]) {
        use rustix::fs::{Advice, fadvise};

        // Only a hint: the read that follows reports any real failure.
        let _ = self.with_file(|file| {
            for range in ranges {
                // No length would mean the whole rest of the file.
                if let len @ Some(_) = std::num::NonZero::new(range.end.saturating_sub(range.start))
                {
                    fadvise(file, range.start, len, Advice::WillNeed)?;
                }
            }
            Ok(())
        });
    }
}

#[cfg(unix)]
fn read_at(file: &fs::File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    std::os::unix::fs::FileExt::read_at(file, buffer, offset)
}

#[cfg(windows)]
fn read_at(file: &fs::File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    std::os::windows::fs::FileExt::seek_read(file, buffer, offset)
}

#[cfg(not(any(unix, windows)))]
fn read_at(mut file: &fs::File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    use std::io::{Read, Seek, SeekFrom};
    use std::sync::{Mutex, PoisonError};

    // With no positioned read, a seek and its read must not be parted.
    static POSITION: Mutex<()> = Mutex::new(());
    let _guard = POSITION.lock().unwrap_or_else(PoisonError::into_inner);
    file.seek(SeekFrom::Start(offset))?;
    file.read(buffer)
}
