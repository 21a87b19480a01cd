//! Memory maps, within a budget for the whole process.

use std::fs;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use memmap2::{Mmap, MmapOptions};

/// Linux's default for `vm.max_map_count`, assumed where the setting cannot be read.
const USUAL_MAP_LIMIT: usize = 65_530;

/// How many more files may be mapped.
#[derive(Debug)]
pub(crate) struct Budget {
    free: AtomicUsize,
}

impl Budget {
    pub(crate) const fn new(maps: usize) -> Self {
        Self { free: AtomicUsize::new(maps) }
    }

    /// Half the system's limit. The allocator and thread stacks draw on the same limit, and the
    /// process aborts if they find it spent.
    pub(crate) fn of_process() -> &'static Self {
        static BUDGET: LazyLock<Budget> = LazyLock::new(|| {
            let setting = fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
            Budget::new(setting.trim().parse().unwrap_or(USUAL_MAP_LIMIT) / 2)
        });
        &BUDGET
    }

    /// Maps an immutable file of `len` bytes, unless the budget is spent or the system refuses.
    pub(crate) fn map(&'static self, file: &fs::File, len: u64) -> Option<Bytes> {
        let len = usize::try_from(len).ok()?;
        if len == 0 {
            return Some(Bytes::new());
        }
        self.free.fetch_update(Relaxed, Relaxed, |free| free.checked_sub(1)).ok()?;
        let share = Share(self);
        // SAFETY: the file must not change while it is mapped. `Store::open` is only for files
        // that are complete, a store has no way to rewrite or truncate one, and `FsStore` requires
        // that other programs leave its files alone.
        let map = unsafe { MmapOptions::new().len(len).map(file) }.ok()?;
        Some(Bytes::from_owner(CountedMap { map, _share: share }))
    }
}

/// One map's part of a budget, which it gives back when dropped.
struct Share(&'static Budget);

impl Drop for Share {
    fn drop(&mut self) {
        self.0.free.fetch_add(1, Relaxed);
    }
}

struct CountedMap {
    map: Mmap,
    _share: Share,
}

impl AsRef<[u8]> for CountedMap {
    fn as_ref(&self) -> &[u8] {
        &self.map
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refused_map_gives_its_share_back() -> std::io::Result<()> {
        static ONE_MAP: Budget = Budget::new(1);
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("table");
        fs::write(&path, b"bytes")?;

        let write_only = fs::File::options().append(true).open(&path)?;
        assert_eq!(ONE_MAP.map(&write_only, 5), None);
        assert_eq!(ONE_MAP.map(&fs::File::open(&path)?, 5).as_deref(), Some(&b"bytes"[..]));
        Ok(())
    }
}
