//! What Linux and glibc know of this process and its files.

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

/// The bytes that the process has written, by all its threads.
pub struct Written {
    /// The pages of files that it dirtied, by a call or through a map. They count even if the file
    /// is deleted before they reach the disk, as a log often is.
    pub pages: u64,
    /// What it passed to `write` and its like.
    pub calls: u64,
}

impl Written {
    pub fn so_far() -> Result<Self> {
        Ok(Self { pages: figure("io", "write_bytes")?, calls: figure("io", "wchar")? })
    }

    pub fn since(&self, earlier: &Self) -> Self {
        Self { pages: self.pages - earlier.pages, calls: self.calls - earlier.calls }
    }
}

/// The bytes that `malloc` has handed out and not got back.
pub fn heap_bytes() -> u64 {
    // SAFETY: the call has no requirements.
    let heap = unsafe { libc::mallinfo2() };
    (heap.uordblks + heap.hblkhd) as u64
}

pub fn peak_resident_bytes() -> Result<u64> {
    Ok(figure("status", "VmHWM")? << 10)
}

/// Gives free memory back, and lowers the peak to what is then resident, which it returns.
pub fn reset_peak_resident_bytes() -> Result<u64> {
    // SAFETY: the call has no requirements.
    unsafe { libc::malloc_trim(0) };
    fs::write("/proc/self/clear_refs", "5").context("cannot reset the peak of resident memory")?;
    peak_resident_bytes()
}

/// The space that is allocated to the files under a folder. An open store may delete some meanwhile.
pub fn disk_bytes(folder: &Path) -> Result<u64> {
    files_under(folder)?.iter().map(|path| allocated_bytes(path)).sum()
}

/// The space that is allocated to a file, which is none if it has been deleted.
pub fn allocated_bytes(file: &Path) -> Result<u64> {
    match file.metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
        metadata => Ok(metadata?.blocks() * 512),
    }
}

fn figure(file: &str, name: &str) -> Result<u64> {
    let path = format!("/proc/self/{file}");
    let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    let rest = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let figure = rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok());
    figure.with_context(|| format!("{path} has no {name}"))
}

/// Drops the files of a store that maps none of them from the page cache, and checks that they have gone.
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

pub fn files_under(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() { files.extend(files_under(&path)?) } else { files.push(path) }
    }
    Ok(files)
}
