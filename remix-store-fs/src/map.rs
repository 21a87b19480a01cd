//! Memory maps of immutable files.

use std::fs;
use std::ops::Range;
use std::sync::Arc;

use memmap2::{Mmap, MmapOptions};
use remix_store::{Cache, File, Share};

use crate::budget::Budgets;

/// Maps an immutable file of `len` bytes, unless the budget is spent or the system refuses.
pub(crate) fn map(file: &fs::File, len: u64, budgets: &Budgets, cache: &Cache) -> Option<File> {
    let len = usize::try_from(len).ok()?;
    if len == 0 {
        return Some(File::mapped([], cache));
    }
    let shares = [budgets.maps.take(1)?, budgets.mapped_bytes.take(len as u64)?];
    // SAFETY: the file must not change while it is mapped. `Store::open` is only for files
    // that are complete, a store has no way to rewrite or truncate one, and `FsStore` requires
    // that other programs leave its files alone.
    let map = unsafe { MmapOptions::new().len(len).map(file) }.ok()?;
    // Or the fault of one point read would bring in megabytes around it.
    #[cfg(unix)]
    let _ = map.advise(memmap2::Advice::Random);
    let map = CountedMap(Arc::new((map, shares)));
    let (file, other) = (File::mapped(map.clone(), cache), map.clone());
    Some(file.with_read_ahead(move |at| map.page_in(at)).with_bulk_load(move |at| other.load(at)))
}

#[derive(Clone)]
struct CountedMap(Arc<(Mmap, [Share; 2])>);

impl CountedMap {
    /// Only a hint: the read that follows meets any real failure.
    #[cfg(unix)]
    fn page_in(&self, at: Range<u64>) {
        for Range { start, end } in crate::reader::in_pieces(at) {
            let _ = self.0.0.advise_range(
                memmap2::Advice::WillNeed,
                start as usize,
                (end - start) as usize,
            );
        }
    }

    #[cfg(not(unix))]
    fn page_in(&self, _: Range<u64>) {}

    /// Linux reads a sequential map into large folios, in a third of the time that a hint takes with
    /// its single pages. The advice is for the whole map, since that for a part would split it.
    fn load(&self, at: Range<u64>) {
        #[cfg(target_os = "linux")]
        {
            use memmap2::Advice::{PopulateRead, Random, Sequential};

            let (map, bytes) = (&self.0.0, (at.end - at.start) as usize);
            let populate = |()| map.advise_range(PopulateRead, at.start as usize, bytes);
            let loaded = map.advise(Sequential).and_then(populate);
            let _ = map.advise(Random);
            if loaded.is_ok() {
                return;
            }
        }
        self.page_in(at);
    }
}

impl AsRef<[u8]> for CountedMap {
    fn as_ref(&self) -> &[u8] {
        &self.0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refused_map_gives_its_share_back() -> std::io::Result<()> {
        let one_map = Budgets::new(1, 5, 0);
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("table");
        fs::write(&path, b"bytes")?;

        let write_only = fs::File::options().append(true).open(&path)?;
        let map = |file: &fs::File| map(file, 5, &one_map, &Cache::new(0)).map(|file| file.len());
        assert_eq!(map(&write_only), None);
        assert_eq!(map(&fs::File::open(&path)?), Some(5));
        Ok(())
    }
}
