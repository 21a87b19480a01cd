//! The other side: block-indexed tables with Bloom filters, under a merging iterator.
//!
//! It has the tricks that the index has: keys compared a word at a time, searches without
//! branches, prefetches from the mean size of an entry, and checksums checked once. It trusts its
//! files past their checksums, and knows no tombstones, long keys or compression.

mod block;
mod block_index;
mod bloom;
mod key;
mod merge;
mod table;

use std::path::Path;

use anyhow::Result;
use memmap2::Mmap;

use self::merge::MergingIterator;
pub use self::merge::Seeks;
use self::table::Table;
use super::data;
use super::workload::{Reader, SCAN_PAIRS};

/// Writes and maps a table for each run.
pub fn write(folder: &Path, runs: &[Vec<u64>]) -> Result<Vec<Mmap>> {
    let write_one = |(number, pairs): (usize, &Vec<u64>)| {
        let path = folder.join(format!("{number}.sst"));
        let pairs = pairs.iter().map(|&pair| (data::stored_key(pair), data::value(pair)));
        std::fs::write(&path, table::build(pairs))?;
        // SAFETY: the file must not change while it is mapped, and the folder is this process's.
        Ok(unsafe { Mmap::map(&std::fs::File::open(path)?) }?)
    };
    runs.iter().enumerate().map(write_one).collect()
}

/// Opens the tables, the newest first.
pub fn open(files: &[Mmap]) -> Result<Vec<Table<'_>>> {
    files.iter().rev().map(|file| Table::open(file)).collect()
}

pub struct BaselineReader<'a> {
    tables: &'a [Table<'a>],
    iterator: MergingIterator<'a>,
    seeks: Seeks,
}

impl<'a> BaselineReader<'a> {
    pub fn new(tables: &'a [Table<'a>], seeks: Seeks) -> Self {
        Self { tables, iterator: MergingIterator::new(tables), seeks }
    }

    pub fn index_bytes(&self) -> u64 {
        self.tables.iter().map(Table::index_bytes).sum()
    }
}

impl Reader for BaselineReader<'_> {
    fn seek(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        self.iterator.seek(key, self.seeks)?;
        if let Some((key, _)) = self.iterator.pair() {
            out.extend_from_slice(key);
        }
        Ok(())
    }

    fn scan(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        self.iterator.seek(key, self.seeks)?;
        for _ in 0..SCAN_PAIRS {
            let Some((key, value)) = self.iterator.pair() else { break };
            out.extend_from_slice(key);
            out.extend_from_slice(value);
            self.iterator.next()?;
        }
        Ok(())
    }

    fn get(&mut self, key: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let probe = bloom::Probe::new(key);
        if self.seeks == Seeks::Overlapped {
            self.tables.iter().for_each(|table| table.filter.prefetch(&probe));
        }
        for table in self.tables.iter().filter(|table| table.filter.may_hold(&probe)) {
            if let Some(value) = table.get(key)? {
                out.extend_from_slice(value);
                break;
            }
        }
        Ok(())
    }
}

/// Starts to load a cache line. The address need not be valid.
#[inline(always)]
fn prefetch(byte: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction needs SSE, which every x86-64 CPU has, and it cannot fault.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(byte.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: `prfm` is in the base instruction set, cannot fault, and changes no visible state.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) byte, options(nostack, readonly));
    }
    let _ = byte;
}
