//! Open descriptors: one that appends, and one that reads at any offset.

use std::fs;
use std::io::{self, Write};

use remix_store::{NewFile, ReadAt};

#[derive(Debug)]
pub(crate) struct Writer(fs::File);

impl Writer {
    pub(crate) fn new(file: fs::File) -> Self {
        Self(file)
    }
}

impl NewFile for Writer {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        (&self.0).write_all(bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

#[derive(Debug)]
pub(crate) struct Reader(fs::File);

impl Reader {
    pub(crate) fn new(file: fs::File) -> Self {
        Self(file)
    }
}

impl ReadAt for Reader {
    #[cfg(unix)]
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        std::os::unix::fs::FileExt::read_at(&self.0, buffer, offset)
    }

    #[cfg(windows)]
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        std::os::windows::fs::FileExt::seek_read(&self.0, buffer, offset)
    }

    #[cfg(not(any(unix, windows)))]
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        use std::io::{Read, Seek, SeekFrom};
        use std::sync::{Mutex, PoisonError};

        // With no positioned read, a seek and its read must not be parted.
        static POSITION: Mutex<()> = Mutex::new(());
        let _guard = POSITION.lock().unwrap_or_else(PoisonError::into_inner);
        (&self.0).seek(SeekFrom::Start(offset))?;
        (&self.0).read(buffer)
    }

    #[cfg(any(target_os = "linux", target_os = "android", target_os = "freebsd"))]
    fn will_need(&self, ranges: &[std::ops::Range<u64>]) {
        use rustix::fs::{Advice, fadvise};

        for range in ranges {
            // No length would mean the whole rest of the file.
            if let len @ Some(_) = std::num::NonZero::new(range.end.saturating_sub(range.start)) {
                // Only a hint: the read that follows reports any real failure.
                let _ = fadvise(&self.0, range.start, len, Advice::WillNeed);
            }
        }
    }
}
