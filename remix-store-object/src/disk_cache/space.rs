//! Keeping the cache within its budget.
//!
//! A small file holds the total, for all processes, so that no opening lists the folder. It errs on
//! the high side. Once it passes the budget, the folder is measured and the parts that were used
//! least lately are deleted.

use std::fs::{self, DirEntry, File, Metadata, TryLockError};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use remix_store::mutex::Mutex;

use super::part::{PAGE_BYTES, Parts, by_part, open_private};

const TOTAL: &str = "remix-cache-total";
const OBJECT_SUFFIX: &str = ".remix-cache";

/// What a write may take beside its pages: a page of checksums, and a folder.
const OVERHEAD_BYTES: u64 = 2 * PAGE_BYTES;

/// An eviction frees this part of the budget, so that the folder is seldom measured.
const EVICTED_PART: u64 = 8;

/// A process that is stopped may hold the total's lock for ever, so a write waits only this long.
const LOCK_TRIES: u32 = 50;
const LOCK_PAUSE: Duration = Duration::from_millis(1);

pub(super) struct Space {
    folder: PathBuf,
    most_bytes: u64,
    /// This process's threads wait here, and not for the total's lock.
    turn: Mutex<()>,
    has_warned: AtomicBool,
}

impl Space {
    pub(super) fn new(folder: PathBuf, most_bytes: u64) -> Self {
        Self { folder, most_bytes, turn: Mutex::default(), has_warned: false.into() }
    }

    pub(super) fn folder_of(&self, key: u128) -> PathBuf {
        self.folder.join(format!("{key:032x}{OBJECT_SUFFIX}"))
    }

    /// Writes whole pages from `offset` on, as far as it can.
    pub(super) fn add(&self, parts: &Parts, offset: u64, bytes: &[u8]) {
        // More would only push out its own start.
        let bytes = &bytes[..bytes.len().min(self.most_at_once())];
        let added = by_part(offset..offset + bytes.len() as u64).try_for_each(|span| {
            let pages = &bytes[(span.start - offset) as usize..(span.end - offset) as usize];
            // On a full disk, a part that is half written only takes space.
            let write = || parts.write(span.start, pages).inspect_err(|_| parts.remove(span));
            self.with_room(pages.len() as u64, parts.folder(), write)
        });
        if let Err(error) = added
            && !self.has_warned.swap(true, Ordering::Relaxed)
        {
            tracing::warn!(%error, folder = %self.folder.display(), "the disk cache cannot be filled");
        }
    }

    fn most_at_once(&self) -> usize {
        let bytes = self.most_bytes - self.most_bytes / EVICTED_PART;
        let bytes = bytes.saturating_sub(2 * OVERHEAD_BYTES) / PAGE_BYTES * PAGE_BYTES;
        usize::try_from(bytes).unwrap_or(usize::MAX)
    }

    /// Deletes an object's parts. The total learns of that when the folder is next measured.
    pub(super) fn remove(&self, key: u128) {
        let _ = fs::remove_dir_all(self.folder_of(key));
    }

    /// Runs `write`, which adds so many `bytes` in `folder`, once there is room for them.
    fn with_room(
        &self,
        bytes: u64,
        folder: &Path,
        write: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let (_turn, bytes) =
            (self.turn.lock(), bytes.next_multiple_of(PAGE_BYTES) + OVERHEAD_BYTES);
        fs::create_dir_all(&self.folder)?;
        let mut total = Total::lock(&self.folder.join(TOTAL))?;
        let used_bytes = match total.read() {
            Some(used) if used.saturating_add(bytes) <= self.most_bytes => used,
            _ => self.evict(bytes)?,
        };
        total.write(used_bytes + bytes)?;
        fs::create_dir_all(folder)?;
        write()
    }

    /// Makes room for `bytes` and more, and returns what the cache then takes. It deletes only files
    /// with the cache's own names.
    fn evict(&self, bytes: u64) -> io::Result<u64> {
        let mut parts = Vec::new();
        for object in fs::read_dir(&self.folder)?.flatten().filter(is_object) {
            // This fails unless its parts have all gone.
            let _ = fs::remove_dir(object.path());
            for part in fs::read_dir(object.path()).into_iter().flatten().flatten().filter(is_part)
            {
                let Ok(found) = part.metadata() else { continue };
                let used = found.modified().unwrap_or(SystemTime::UNIX_EPOCH);
                // Any part may be the only one in its folder.
                parts.push((used, disk_bytes(&found) + PAGE_BYTES, part.path()));
            }
        }
        parts.sort_unstable();
        let mut used_bytes = OVERHEAD_BYTES + parts.iter().map(|part| part.1).sum::<u64>();
        let target = (self.most_bytes - self.most_bytes / EVICTED_PART).saturating_sub(bytes);
        for (_, part_bytes, path) in parts {
            if used_bytes > target && fs::remove_file(&path).is_ok() {
                used_bytes -= part_bytes;
                // This fails unless it was the last part.
                let _ = path.parent().map(fs::remove_dir);
            }
        }
        match used_bytes + bytes <= self.most_bytes {
            true => Ok(used_bytes),
            false => Err(io::Error::other("its files cannot be deleted")),
        }
    }
}

fn is_object(entry: &DirEntry) -> bool {
    let is_key = |key: &str| key.len() == 32 && u128::from_str_radix(key, 16).is_ok();
    entry.file_name().to_string_lossy().strip_suffix(OBJECT_SUFFIX).is_some_and(is_key)
        && entry.file_type().is_ok_and(|kind| kind.is_dir())
}

fn is_part(entry: &DirEntry) -> bool {
    entry.file_name().to_string_lossy().parse::<u64>().is_ok()
}

#[cfg(unix)]
fn disk_bytes(found: &Metadata) -> u64 {
    std::os::unix::fs::MetadataExt::blocks(found) * 512
}

#[cfg(not(unix))]
fn disk_bytes(found: &Metadata) -> u64 {
    found.len()
}

/// The file with the total, while this process has its lock. It holds the number and its complement.
struct Total(File);

impl Total {
    fn lock(path: &Path) -> io::Result<Self> {
        let file = open_private(path)?;
        for _ in 0..LOCK_TRIES {
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => thread::sleep(LOCK_PAUSE),
                locked => return Ok(locked.map(|()| Self(file))?),
            }
        }
        Err(TryLockError::WouldBlock.into())
    }

    /// `None` if the file is new or damaged.
    fn read(&mut self) -> Option<u64> {
        let mut words = [[0; 8]; 2];
        self.0.read_exact(words.as_flattened_mut()).ok()?;
        let [total, complement] = words.map(u64::from_le_bytes);
        (total == !complement).then_some(total)
    }

    fn write(&mut self, total: u64) -> io::Result<()> {
        self.0.rewind()?;
        self.0.write_all([total, !total].map(u64::to_le_bytes).as_flattened())
    }
}

impl Drop for Total {
    /// A child of `fork` may have a copy of the descriptor, which would keep the lock.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}
