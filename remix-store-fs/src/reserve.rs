//! A file that only takes up room.

use std::fs;
use std::io::{self, BufWriter, ErrorKind, Read, Seek, SeekFrom, Write};

use crate::folder::{Folder, Purpose};

const WRITE_BYTES: usize = 256 << 10;

pub(crate) fn resize(folder: &Folder, name: &str, bytes: u64) -> io::Result<()> {
    if bytes == 0 {
        return match folder.delete(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        };
    }
    let file = folder.open_file(name, Purpose::Change)?;
    let held = file.metadata()?.len();
    if bytes <= held {
        return file.set_len(bytes);
    }
    // An attempt that fails holds all the free space for a moment, and the log's writes would fail.
    if free_bytes(&file).is_some_and(|free| free < bytes - held) {
        return Err(ErrorKind::StorageFull.into());
    }
    allocate(&file, held, bytes - held).inspect_err(|_| drop(file.set_len(held)))
}

/// `None` if the file system does not tell.
#[cfg(unix)]
fn free_bytes(file: &fs::File) -> Option<u64> {
    let disk = rustix::fs::fstatvfs(file).ok().filter(|disk| disk.f_blocks > 0)?;
    let blocks = if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
    Some(blocks.saturating_mul(disk.f_frsize))
}

#[cfg(not(unix))]
fn free_bytes(_: &fs::File) -> Option<u64> {
    None
}

#[cfg(any(target_os = "linux", target_os = "android", target_os = "freebsd"))]
fn allocate(file: &fs::File, offset: u64, bytes: u64) -> io::Result<()> {
    use rustix::fs::{FallocateFlags, fallocate};
    use rustix::io::{Errno, retry_on_intr};

    match retry_on_intr(|| fallocate(file, FallocateFlags::empty(), offset, bytes)) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => write_zeros(file, offset, bytes),
        result => Ok(result?),
    }
}

#[cfg(not(any(target_os = "linux", target_os = "android", target_os = "freebsd")))]
use write_zeros as allocate;

fn write_zeros(mut file: &fs::File, offset: u64, bytes: u64) -> io::Result<()> {
    file.seek(SeekFrom::Start(offset))?;
    let mut output = BufWriter::with_capacity(WRITE_BYTES, file);
    io::copy(&mut io::repeat(0).take(bytes), &mut output)?;
    output.flush()
}

#[cfg(all(test, unix))]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn reserve_takes_real_blocks_and_gives_them_back() -> io::Result<()> {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("room");
        for bytes in [1 << 20, 4 << 20, 1 << 16] {
            resize(&crate::folder::open(folder.path())?, "room", bytes)?;
            let metadata = fs::metadata(&path)?;
            assert_eq!(metadata.len(), bytes);
            assert!((bytes..2 * bytes).contains(&(metadata.blocks() * 512)));
        }
        Ok(())
    }

    /// An error of the system's own would have its number.
    #[test]
    fn more_than_is_free_is_refused_without_an_attempt() -> io::Result<()> {
        let folder = tempfile::tempdir()?;
        let error = resize(&crate::folder::open(folder.path())?, "room", 1 << 62).unwrap_err();
        assert_eq!((error.kind(), error.raw_os_error()), (ErrorKind::StorageFull, None));
        Ok(())
    }

    #[test]
    fn without_fallocate_the_file_grows_by_zeros() -> io::Result<()> {
        let file = tempfile::tempfile()?;
        write_zeros(&file, 0, 10)?;
        write_zeros(&file, 10, 300_000)?;
        assert_eq!(file.metadata()?.len(), 300_010);
        Ok(())
    }
}
