//! The cache's files. Each holds some pages of one *part* of an object, in their places, after a
//! page with a checksum for each. What has not been written is a hole, and takes no space.
//!
//! A page counts only if its checksum holds, so writers need no lock and no order.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub(super) const PAGE_BYTES: u64 = 4 << 10;

/// The unit of eviction.
const PART_BYTES: u64 = 1 << 20;

const CHECKSUM_BYTES: usize = 8;

/// The files of one object.
#[derive(Clone)]
pub(super) struct Parts {
    folder: Arc<Path>,
    /// It makes a page fail in any other object.
    seed: u64,
    len: u64,
}

impl Parts {
    pub(super) fn new(folder: PathBuf, key: u128, len: u64) -> Self {
        let seed = xxh3_64(&[&key.to_le_bytes()[..], &len.to_le_bytes()].concat());
        Self { folder: folder.into(), seed, len }
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    /// The whole pages that `range` meets. The object's last may be short.
    pub(super) fn pages_of(&self, range: Range<u64>) -> Range<u64> {
        range.start - range.start % PAGE_BYTES..range.end.next_multiple_of(PAGE_BYTES).min(self.len)
    }

    /// The bytes of `pages`, and the span from the first page that is missing to the last.
    pub(super) fn read(&self, pages: Range<u64>) -> (Vec<u8>, Range<u64>) {
        let (mut bytes, mut missing) = (Vec::new(), None::<Range<u64>>);
        for span in by_part(pages.clone()) {
            let start = (span.start - pages.start) as usize;
            let sums = self.read_part(span.clone(), start, &mut bytes).unwrap_or_default();
            let (sums, _) = sums.as_chunks();
            for (number, at) in (span.start..span.end).step_by(PAGE_BYTES as usize).enumerate() {
                let end = span.end.min(at + PAGE_BYTES);
                let page = bytes.get((at - pages.start) as usize..(end - pages.start) as usize);
                let found = page.zip(sums.get(number));
                if found.is_none_or(|(page, sum)| self.checksum(at, page) != *sum) {
                    missing.get_or_insert(at..end).end = end;
                }
            }
        }
        (bytes, missing.unwrap_or_default())
    }

    /// Reads `span` into `bytes` from `start` on, and returns its checksums.
    fn read_part(
        &self,
        span: Range<u64>,
        start: usize,
        bytes: &mut Vec<u8>,
    ) -> io::Result<Vec<u8>> {
        let mut file = File::open(self.path(span.start))?;
        let len = span.end - span.start;
        let mut sums = vec![0; len.div_ceil(PAGE_BYTES) as usize * CHECKSUM_BYTES];
        file.seek(checksums_at(span.start))?;
        file.read_exact(&mut sums)?;
        bytes.resize(start, 0);
        bytes.reserve(len as usize);
        file.seek(pages_at(span.start))?;
        (&file).take(len).read_to_end(bytes)?;
        // Eviction goes by this time. A cache that is read-only does without.
        let _ = file.set_modified(SystemTime::now());
        Ok(sums)
    }

    /// Writes whole pages from `offset` on, which all lie in one part.
    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let pages = (offset..).step_by(PAGE_BYTES as usize).zip(bytes.chunks(PAGE_BYTES as usize));
        let sums = Vec::from_iter(pages.flat_map(|(at, page)| self.checksum(at, page)));
        let mut file = open_private(&self.path(offset))?;
        file.seek(pages_at(offset))?;
        file.write_all(bytes)?;
        file.seek(checksums_at(offset))?;
        file.write_all(&sums)
    }

    /// Deletes the parts that `range` meets.
    pub(super) fn remove(&self, range: Range<u64>) {
        by_part(range).for_each(|span| drop(fs::remove_file(self.path(span.start))));
    }

    fn path(&self, offset: u64) -> PathBuf {
        self.folder.join((offset / PART_BYTES).to_string())
    }

    /// It is never zero, which a hole reads as.
    fn checksum(&self, offset: u64, page: &[u8]) -> [u8; CHECKSUM_BYTES] {
        (xxh3_64_with_seed(page, self.seed.wrapping_add(offset)) | 1).to_le_bytes()
    }
}

/// `range`, cut where parts end.
pub(super) fn by_part(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let end = if range.is_empty() { 0 } else { range.end.div_ceil(PART_BYTES) };
    let numbers = range.start / PART_BYTES..end;
    numbers.map(move |it| range.start.max(it * PART_BYTES)..range.end.min((it + 1) * PART_BYTES))
}

fn checksums_at(offset: u64) -> SeekFrom {
    SeekFrom::Start(offset % PART_BYTES / PAGE_BYTES * CHECKSUM_BYTES as u64)
}

fn pages_at(offset: u64) -> SeekFrom {
    SeekFrom::Start(PAGE_BYTES + offset % PART_BYTES)
}

/// Opens or creates a file that only its owner can read, since the bucket's rights do not guard it.
pub(super) fn open_private(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.read(true).write(true).create(true).truncate(false).open(path)
}
