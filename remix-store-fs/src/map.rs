//! Memory maps of immutable files.

use std::fs;

use bytes::Bytes;
use memmap2::{Mmap, MmapOptions};

use crate::budget::{Budget, Share};

/// Maps an immutable file of `len` bytes, unless the budget is spent or the system refuses.
pub(crate) fn map(file: &fs::File, len: u64, budget: &'static Budget) -> Option<Bytes> {
    let len = usize::try_from(len).ok()?;
    if len == 0 {
        return Some(Bytes::new());
    }
    let share = budget.take()?;
    // SAFETY: the file must not change while it is mapped. `Store::open` is only for files
    // that are complete, a store has no way to rewrite or truncate one, and `FsStore` requires
    // that other programs leave its files alone.
    let map = unsafe { MmapOptions::new().len(len).map(file) }.ok()?;
    Some(Bytes::from_owner(CountedMap { map, _share: share }))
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
    use crate::budget::Budgets;

    #[test]
    fn refused_map_gives_its_share_back() -> std::io::Result<()> {
        static ONE_MAP: Budgets = Budgets::new(1, 0);
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("table");
        fs::write(&path, b"bytes")?;

        let write_only = fs::File::options().append(true).open(&path)?;
        assert_eq!(map(&write_only, 5, &ONE_MAP.maps), None);
        assert_eq!(map(&fs::File::open(&path)?, 5, &ONE_MAP.maps).as_deref(), Some(&b"bytes"[..]));
        Ok(())
    }
}
