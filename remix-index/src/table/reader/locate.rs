//! Where a data block lies in the file, given the page that it starts in.

use super::{PAGE, Table};
use crate::frame::{self, Array, U64_ARRAY};
use crate::table::layout::{MAX_BLOCK_PAGES, NO_START, START_ARRAY};
use crate::{BlockSource, Corruption, Damage, FileError};

/// How a table's data blocks are placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Placement {
    /// Each block fills whole pages.
    Padded,
    /// A block starts anywhere in its first page, and the block starts say where.
    Unpadded,
    /// Pages are only numbers, and the block offsets say where each block is.
    Compressed,
}

impl Placement {
    /// Whether so many pages of data can end at `data_end`.
    pub(super) fn allows(self, data_end: u64, data_pages: u32) -> bool {
        match self {
            Self::Padded => data_end == u64::from(data_pages) * PAGE,
            Self::Unpadded => data_end / PAGE == u64::from(data_pages),
            Self::Compressed => true,
        }
    }

    /// The array that places the blocks. It has an item for each page, and one for the end.
    pub(super) fn array(self) -> Option<Array> {
        match self {
            Self::Padded => None,
            Self::Unpadded => Some(START_ARRAY),
            Self::Compressed => Some(U64_ARRAY),
        }
    }
}

fn invalid(offset: u64) -> Corruption {
    Corruption::new(offset, Damage::DataBlock)
}

impl<S: BlockSource> Table<S> {
    /// The offset, stored bytes and pages of a block that may not be one padded page.
    ///
    /// An `Extent` that came back through memory would stall the common case too, which could
    /// then not start to load the block until the count had arrived.
    #[inline(never)]
    pub(super) fn measure(
        &self,
        first_page: u32,
        pin: &mut S::Pin,
    ) -> Result<(u64, u32, u32), FileError<S::Error>> {
        if self.placement == Placement::Unpadded {
            return self.measure_unpadded(first_page, pin);
        }
        let pages = self.count_pages(first_page, pin)?;
        let plain_bytes = pages * PAGE as u32;
        if self.placement == Placement::Padded {
            return Ok((u64::from(first_page) * PAGE, plain_bytes, pages));
        }
        let mut offset = |page| frame::read_u64(&self.source, self.id, self.places, page, pin);
        let (start, end) = (offset(first_page)?, offset(first_page + pages)?);
        // A block that would not shrink is stored whole, after a small header.
        if start > end || end > self.data_end || end - start > 2 * u64::from(plain_bytes) {
            return Err(invalid(self.places).into());
        }
        Ok((start, (end - start) as u32, pages))
    }

    /// A block has its first page, and those after it whose count is zero.
    #[inline(always)]
    fn count_pages(&self, first_page: u32, pin: &mut S::Pin) -> Result<u32, FileError<S::Error>> {
        let mut pages = 1;
        while first_page + pages < self.data_pages {
            let counts = self.counts(first_page + pages, pin)?;
            let zeros = counts.iter().take_while(|&&count| count == 0).count();
            pages += zeros as u32;
            if pages > MAX_BLOCK_PAGES {
                return Err(invalid(self.counts).into());
            }
            if zeros < counts.len() {
                break;
            }
        }
        Ok(pages)
    }

    /// A block ends where the next starts, which most often the very next item gives.
    #[inline(always)]
    fn measure_unpadded(
        &self,
        first_page: u32,
        pin: &mut S::Pin,
    ) -> Result<(u64, u32, u32), FileError<S::Error>> {
        let (mut page, mut start) = (first_page, 0);
        while page <= self.data_pages && page - first_page <= MAX_BLOCK_PAGES {
            for &item in self.starts(page, pin)? {
                let within = u16::from_le_bytes(item);
                let offset = u64::from(page) * PAGE + u64::from(within);
                if page == first_page {
                    start = offset;
                } else if within != NO_START {
                    if start >= offset || offset > self.data_end {
                        return Err(invalid(self.places).into());
                    }
                    return Ok((start, (offset - start) as u32, page - first_page));
                }
                page += 1;
            }
        }
        Err(invalid(self.places).into())
    }

    /// The block starts from `page` on, as far as one read gives them. There is at least one.
    #[inline(always)]
    fn starts<'a>(
        &'a self,
        page: u32,
        pin: &'a mut S::Pin,
    ) -> Result<&'a [[u8; 2]], FileError<S::Error>> {
        let offset = self.places + START_ARRAY.offset(page);
        Ok(frame::read_to_page_end(&self.source, self.id, offset, pin)?.as_chunks().0)
    }

    /// Where a read-ahead from `page` begins. That is at the start of a block if it can be, since a
    /// cache knows by nothing else which blocks it has.
    pub(super) fn page_offset(
        &self,
        page: u32,
        pin: &mut S::Pin,
    ) -> Result<u64, FileError<S::Error>> {
        let beyond = match self.placement {
            Placement::Padded => 0,
            Placement::Unpadded => {
                let starts = self.starts(page, pin)?.iter().map(|&item| u16::from_le_bytes(item));
                let next = (0..).zip(starts).find(|&(_, within)| within != NO_START);
                next.map_or(0, |(pages, within)| pages * PAGE + u64::from(within))
            }
            Placement::Compressed => {
                return frame::read_u64(&self.source, self.id, self.places, page, pin);
            }
        };
        Ok(u64::from(page) * PAGE + beyond)
    }
}
