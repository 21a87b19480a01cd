//! What Linux knows of this process and its files.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub const PAGE_BYTES: u64 = 4096;

/// The bytes that the process has had read from the disk.
pub fn bytes_read() -> Result<u64> {
    figure("io", "read_bytes")
}

fn figure(file: &str, name: &str) -> Result<u64> {
    let path = format!("/proc/self/{file}");
    let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    let rest = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let figure = rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok());
    figure.with_context(|| format!("{path} has no {name}"))
}

/// Drops a closed store's files from the page cache, and checks that they have gone.
pub fn evict(folder: &Path) -> Result<()> {
    for path in files_under(folder)? {
        let file = File::open(&path)?;
        // Dirty pages would stay.
        file.sync_all()?;
        // SAFETY: the call takes no pointer, and the descriptor is open.
        let error =
            unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
        ensure!(
            error == 0,
            "cannot evict {}: {}",
            path.display(),
            io::Error::from_raw_os_error(error)
        );
        let pages = cached_pages(&file)?;
        ensure!(pages == 0, "{pages} pages of {} stay in memory; is it on a disk?", path.display());
    }
    Ok(())
}

fn cached_pages(file: &File) -> Result<usize> {
    if file.metadata()?.size() == 0 {
        return Ok(0);
    }
    // SAFETY: the map is never read, so a change to the file cannot matter.
    let map = unsafe { memmap2::Mmap::map(file)? };
    let mut pages = vec![0_u8; map.len().div_ceil(PAGE_BYTES as usize)];
    // SAFETY: the range is mapped, and `pages` has a byte for each page of it: none is under 4 KiB.
    let status =
        unsafe { libc::mincore(map.as_ptr().cast_mut().cast(), map.len(), pages.as_mut_ptr()) };
    ensure!(status == 0, "mincore: {}", io::Error::last_os_error());
    Ok(pages.iter().filter(|&&page| page & 1 == 1).count())
}

fn files_under(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() { files.extend(files_under(&path)?) } else { files.push(path) }
    }
    Ok(files)
}
