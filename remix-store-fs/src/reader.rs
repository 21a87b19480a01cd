//! Reading an immutable file at any offset.

#[cfg(unix)]
use std::ops::Range;
use std::sync::Arc;
use std::{fs, io};

use remix_store::{Budget, ReadAt, Share};

use crate::folder::{Folder, Purpose};

#[derive(Debug)]
pub(crate) enum Reader {
    Open {
        file: fs::File,
        _share: Share,
    },
    /// Past the budget of descriptors, the file is opened for each read that misses the cache.
    Closed(Arc<Folder>, Box<str>),
}

impl Reader {
    pub(crate) fn new(file: fs::File, folder: Arc<Folder>, name: &str, budget: &Budget) -> Self {
        let open = |share| Self::Open { file: without_read_ahead(file), _share: share };
        budget.take(1).map_or_else(|| Self::Closed(folder, name.into()), open)
    }

    fn with_file<T>(&self, read: impl FnOnce(&fs::File) -> io::Result<T>) -> io::Result<T> {
        match self {
            Self::Open { file, .. } => read(file),
            Self::Closed(folder, name) => {
                read(&without_read_ahead(folder.open_file(name, Purpose::Read)?))
            }
        }
    }
}

impl ReadAt for Reader {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.with_file(|file| read_at(file, offset, buffer))
    }

    #[cfg(any(target_os = "linux", target_os = "android", target_os = "freebsd"))]
    fn will_need(&self, ranges: &[Range<u64>]) {
        use rustix::fs::{Advice, fadvise};

        // Only a hint: the read that follows reports any real failure.
        let _ = self.with_file(|file| {
            for Range { start, end } in ranges.iter().cloned().flat_map(in_pieces) {
                fadvise(file, start, std::num::NonZero::new(end - start), Advice::WillNeed)?;
            }
            Ok(())
        });
    }
}

/// Cuts a range into parts that are not empty. Linux takes from one hint no more than the device's
/// own read-ahead, which by default is this much.
#[cfg(unix)]
pub(crate) fn in_pieces(at: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    const PIECE_BYTES: u64 = 128 << 10;
    at.clone()
        .step_by(PIECE_BYTES as usize)
        .map(move |start| start..at.end.min(start + PIECE_BYTES))
}

fn without_read_ahead(file: fs::File) -> fs::File {
    #[cfg(any(target_os = "linux", target_os = "android", target_os = "freebsd"))]
    let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random);
    file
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
