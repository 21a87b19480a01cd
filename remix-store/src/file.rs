//! An open immutable file, which lends checked blocks from a map or from the cache.

use std::fmt::{self, Debug};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use remix_index::{Block, BlockSource, Dictionary, FileError, PAGE_BYTES};

use crate::cache::{Cache, Entry, FileNumber, Request};
use crate::held::Held;
use crate::mapped::Mapped;
use crate::warm_up::WarmUp;
use crate::{Pin, ReadAt, attempt};

const PAGE: u64 = PAGE_BYTES as u64;

/// How many ranges go into one call of `will_need`. They gather on the stack.
const HINT_BATCH: usize = 64;

/// An open immutable file. Every backend opens this one type, so that a read which a map or the
/// cache can answer makes no virtual call.
pub struct File {
    backing: Backing,
    len: u64,
    number: FileNumber,
    cache: Cache,
}

enum Backing {
    Mapped(Mapped),
    Cached(Arc<dyn ReadAt>),
}

impl File {
    /// A file whose bytes are all addressable. Plain blocks are lent in place, and checked on
    /// first use; only compressed blocks go through `cache`.
    ///
    /// The checks lapse, in turn over all the files that share `cache`: one page's for every
    /// thousand or so pages that are read, which costs up to about 2% of the time spent reading.
    pub fn mapped(bytes: impl AsRef<[u8]> + Send + Sync + 'static, cache: &Cache) -> Self {
        let bytes = Bytes::from_owner(bytes);
        let len = bytes.len() as u64;
        Self::new(Backing::Mapped(Mapped::new(bytes, cache)), len, cache)
    }

    /// Gives a mapped file a way to bring a part of itself into memory ahead of a long scan.
    #[must_use]
    pub fn with_read_ahead(mut self, page_in: impl Fn(Range<u64>) + Send + Sync + 'static) -> Self {
        if let Backing::Mapped(map) = &mut self.backing {
            map.page_in = Some(Arc::new(page_in));
        }
        self
    }

    /// Gives a mapped file a way to load a large part of itself, for
    /// [`warm_with_use`](Self::warm_with_use). Unlike a read-ahead, it may wait for the disk.
    #[must_use]
    pub fn with_bulk_load(mut self, load: impl Fn(Range<u64>) + Send + Sync + 'static) -> Self {
        if let Backing::Mapped(map) = &mut self.backing {
            map.bulk_load = Some(Arc::new(load));
        }
        self
    }

    /// For a mapped file that is read all over, as an index is. After the first few, each block that
    /// is read for the first time also loads the file's next MiB, until all of it has been loaded.
    ///
    /// The open files that have been loaded so come to at most the capacity of their cache, of which
    /// they take nothing. Further files, and those that are not mapped, are read as before.
    pub fn warm_with_use(&mut self) {
        if let Backing::Mapped(map) = &mut self.backing {
            map.warm_up = Some(Box::new(WarmUp::new(self.len)));
        }
    }

    /// The same file, for whatever copies or rewrites its blocks: no earlier check of a mapped
    /// block counts. What it finds, good or bad, holds for the readers of `self` too.
    ///
    /// A block in the cache is not read again, since those are the very bytes that were checked.
    #[must_use]
    pub fn afresh(self: &Arc<Self>) -> Arc<Self> {
        let Backing::Mapped(map) = &self.backing else { return Arc::clone(self) };
        let (backing, cache) = (Backing::Mapped(map.afresh()), self.cache.clone());
        Arc::new(Self { backing, len: self.len, number: self.number, cache })
    }

    /// A file of `len` bytes whose blocks are read into `cache`, and checked as they enter it.
    pub fn cached(reader: Box<dyn ReadAt>, len: u64, cache: &Cache) -> Self {
        Self::new(Backing::Cached(reader.into()), len, cache)
    }

    fn new(backing: Backing, len: u64, cache: &Cache) -> Self {
        Self { backing, len, number: FileNumber::next(), cache: cache.clone() }
    }

    /// The file's length in bytes.
    #[expect(clippy::len_without_is_empty, reason = "a size on disk, not a collection")]
    #[inline]
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether plain blocks are lent in place.
    #[inline]
    pub fn is_mapped(&self) -> bool {
        matches!(self.backing, Backing::Mapped(_))
    }

    /// As [`read_block`](BlockSource::read_block), for a block that may be large. The result needs
    /// no pin beside it.
    #[inline]
    pub fn hold(&self, block: Block) -> Result<Held<'_>, FileError<io::Error>> {
        match &self.backing {
            Backing::Mapped(map) if !block.is_compressed() => {
                if !map.is_ready(block) {
                    map.page_in_unchecked(block);
                    self.check_mapped(map, block)?;
                }
                Ok(Held::in_place(map.read(block.range())))
            }
            _ => {
                let mut pin = Pin::default();
                self.read_cached_block(block, None, &mut pin)?;
                Ok(Held::pinned(pin))
            }
        }
    }

    /// Hints that `block` will soon be [held](Self::hold), and read from its byte `start` on. That is
    /// worth I/O, even to a map.
    pub fn expect(&self, block: Block, start: u32) {
        match &self.backing {
            Backing::Mapped(map) if !block.is_compressed() => map.expect(block, start),
            _ if self.cache.end_of_block(self.number, block.range().start).is_some() => {}
            _ => self.read_ahead(block.range()),
        }
    }

    /// Tells the backend that [unchecked](BlockSource::read) bytes have proved to be damaged. See
    /// [`ReadAt::reject`].
    #[doc(hidden)]
    pub fn reject(&self, at: Range<u64>) -> bool {
        matches!(&self.backing, Backing::Cached(reader) if reader.reject(at))
    }

    #[cold]
    #[inline(never)]
    fn check_mapped(&self, map: &Mapped, block: Block) -> Result<(), FileError<io::Error>> {
        if !map.is_checked(block) {
            attempt::check_may_block().map_err(FileError::Source)?;
        }
        Ok(map.make_ready(block, &self.cache)?)
    }

    #[inline(never)]
    fn read_cached_block<'a>(
        &self,
        block: Block,
        dictionary: Option<&Dictionary>,
        pin: &'a mut Pin,
    ) -> Result<&'a [u8], FileError<io::Error>> {
        if !pin.holds(self.number, &Request::Block(block)) {
            pin.entry = Some(match self.cache.get(self.number, block) {
                Some(entry) => entry,
                None => self.cache.insert(self.number, block, self.load(block, dictionary)?),
            });
        }
        Ok(pin.bytes())
    }

    #[inline(never)]
    fn load(
        &self,
        block: Block,
        dictionary: Option<&Dictionary>,
    ) -> Result<Vec<u8>, FileError<io::Error>> {
        let expand = |stored: &[u8]| match dictionary {
            Some(dictionary) => block.expand_with(stored, dictionary),
            None => block.expand(stored),
        };
        match &self.backing {
            Backing::Mapped(map) => {
                attempt::check_may_block().map_err(FileError::Source)?;
                expand(map.read(block.range())).map_err(FileError::widen)
            }
            Backing::Cached(reader) => {
                let fetch = || self.fetch(reader, block.range()).map_err(FileError::Source);
                // `expand` would copy a plain block, and this buffer is ours to keep.
                let check = |stored: Vec<u8>| match block.is_compressed() {
                    true => expand(&stored).map_err(FileError::widen),
                    false => block.check(&stored).map(|()| stored).map_err(Into::into),
                };
                match check(fetch()?) {
                    Err(FileError::Corrupt(_)) if reader.reject(block.range()) => {
                        // An attempt would give the same bytes again.
                        attempt::check_may_block().map_err(FileError::Source)?;
                        check(fetch()?)
                    }
                    outcome => outcome,
                }
            }
        }
    }

    #[inline(never)]
    fn read_unchecked<'a>(
        &self,
        reader: &Arc<dyn ReadAt>,
        at: Range<u64>,
        pin: &'a mut Pin,
    ) -> io::Result<&'a [u8]> {
        let request = Request::Unchecked(at.clone());
        if !pin.holds(self.number, &request) {
            let bytes = self.fetch(reader, at)?.into();
            pin.entry = Some(Arc::new(Entry { file: self.number, request, bytes }));
        }
        Ok(pin.bytes())
    }

    /// Reads the part of `at` that the file holds.
    fn fetch(&self, reader: &Arc<dyn ReadAt>, at: Range<u64>) -> io::Result<Vec<u8>> {
        let wanted = at.end.min(self.len).saturating_sub(at.start);
        let wanted = usize::try_from(wanted).map_err(|_| ErrorKind::OutOfMemory)?;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(wanted)?;
        bytes.resize(wanted, 0);
        let mut filled = 0;
        while filled < wanted {
            match attempt::read_at(
                (self.number, reader),
                at.start + filled as u64,
                &mut bytes[filled..],
            ) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        bytes.truncate(filled);
        Ok(bytes)
    }

    /// Tells `reader` of the pages in `ranges` that the cache lacks, joining neighbours.
    #[inline(never)]
    fn hint_missing_pages(&self, reader: &Arc<dyn ReadAt>, ranges: &[Range<u64>]) {
        let mut batch = [const { 0..0 }; HINT_BATCH];
        let mut count = 0;
        // A block that is not aligned can be found only by its start, and later ranges may lie in it.
        let mut cached = 0..0;
        for range in ranges {
            let mut at = if cached.contains(&range.start) { cached.end } else { range.start };
            while at < range.end.min(self.len) {
                if let Some(end) = self.end_of_cached(at) {
                    (cached, at) = (at..end, end);
                    continue;
                }
                let start = at - at % PAGE;
                at = start.saturating_add(PAGE).min(self.len);
                match batch[..count].last_mut() {
                    Some(last) if (last.start..=last.end).contains(&start) => {
                        last.end = last.end.max(at);
                    }
                    _ => {
                        if count == HINT_BATCH {
                            attempt::will_need((self.number, reader), &batch);
                            count = 0;
                        }
                        batch[count] = start..at;
                        count += 1;
                    }
                }
            }
        }
        if count > 0 {
            attempt::will_need((self.number, reader), &batch[..count]);
        }
    }

    /// The end of a cached block that holds the byte at `at`, and starts there or with its page.
    fn end_of_cached(&self, at: u64) -> Option<u64> {
        let ending = |start| self.cache.end_of_block(self.number, start).filter(|&end| end > at);
        let page = at - at % PAGE;
        ending(page).or_else(|| if page == at { None } else { ending(at) })
    }
}

impl BlockSource for File {
    type Error = io::Error;
    type Pin = Pin;

    /// Lends unchecked bytes, and bypasses the cache.
    #[inline]
    fn read<'a>(&'a self, at: Range<u64>, pin: &'a mut Pin) -> io::Result<&'a [u8]> {
        match &self.backing {
            Backing::Mapped(map) => Ok(map.read(at)),
            Backing::Cached(reader) => self.read_unchecked(reader, at, pin),
        }
    }

    #[inline(always)]
    fn prefetch(&self, ranges: &[Range<u64>]) {
        match &self.backing {
            Backing::Mapped(map) => map.prefetch(ranges),
            Backing::Cached(reader) => self.hint_missing_pages(reader, ranges),
        }
    }

    fn read_ahead(&self, at: Range<u64>) {
        let at = at.start.min(self.len)..at.end.min(self.len);
        match &self.backing {
            Backing::Mapped(map) => map.page_in.iter().for_each(|page_in| page_in(at.clone())),
            Backing::Cached(reader) => self.hint_missing_pages(reader, &[at]),
        }
    }

    #[inline(always)]
    fn read_block<'a>(
        &'a self,
        block: Block,
        pin: &'a mut Pin,
    ) -> Result<&'a [u8], FileError<io::Error>> {
        match &self.backing {
            Backing::Mapped(map) if !block.is_compressed() => {
                if !map.is_ready(block) {
                    self.check_mapped(map, block)?;
                }
                Ok(map.read(block.range()))
            }
            _ => Ok(self.read_cached_block(block, None, pin)?),
        }
    }

    #[inline]
    fn read_block_with<'a>(
        &'a self,
        block: Block,
        dictionary: &Dictionary,
        pin: &'a mut Pin,
    ) -> Result<&'a [u8], FileError<io::Error>> {
        self.read_cached_block(block, Some(dictionary), pin)
    }

    #[inline(always)]
    fn block_in_place(&self, block: Block) -> Option<&[u8]> {
        let Backing::Mapped(map) = &self.backing else { return None };
        map.is_ready(block).then(|| map.read(block.range()))
    }
}

impl Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File")
            .field("len", &self.len)
            .field("is_mapped", &self.is_mapped())
            .finish_non_exhaustive()
    }
}
