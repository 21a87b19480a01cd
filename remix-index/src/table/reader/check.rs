//! Checking a whole table against its checksums.

use super::{PAGE, Table};
use crate::source::Walk;
use crate::table::layout::COUNT_ARRAY;
use crate::{BlockSource, FileError};

impl<S: BlockSource> Table<S> {
    /// Checks every block as it is stored now, whatever the source has checked before. Call it on
    /// a copy of a table. It expands nothing, and so needs no codec.
    pub fn check_blocks(&self) -> Result<(), FileError<S::Error>> {
        // These pages say where the data blocks lie, so they are checked first.
        let mut walk = Walk::new(&self.source, self.id, 0);
        walk.pages(self.counts..self.counts + COUNT_ARRAY.pages(self.data_pages) * PAGE)?;
        if let Some(array) = self.placement.array() {
            walk.pages(self.places..self.places + array.pages(self.data_pages + 1) * PAGE)?;
        }
        let dictionary = self.dictionary.as_ref().map(|dictionary| dictionary.block);
        dictionary
            .into_iter()
            .chain(self.deleted_ranges)
            .chain(self.annex)
            .try_for_each(|block| walk.block(block))?;

        let (mut walk, mut pin) =
            (Walk::new(&self.source, self.id, self.data_end), S::Pin::default());
        let mut page = 0;
        while page < self.data_pages {
            let (extent, _) = self.find(page, 0, &mut pin)?;
            walk.block(self.block(extent))?;
            page = extent.first_page + extent.pages;
        }
        Ok(())
    }
}
