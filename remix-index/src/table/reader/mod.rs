//! Reading a table as a run.

mod check;
mod dictionary;
mod hints;
mod lazy_dictionary;
mod locate;
mod streak;

use core::ops::Range;

use zerocopy::FromBytes;

use self::hints::Hints;
use self::lazy_dictionary::LazyDictionary;
use self::locate::Placement;
use self::streak::Streak;
use super::BlockRest;
use super::layout::{self, COUNT_ARRAY, Header, START_ARRAY, page_and_slot, position};
use crate::data_block;
use crate::frame::counted_bytes;
use crate::frame::{self, Trailer, U64_ARRAY};
use crate::page::CHECKSUM_BYTES;
use crate::{
    Block, BlockSource, Compression, Corruption, Damage, Entry, FileError, PAGE_BYTES, Position,
    Run, StablePin,
};

const PAGE: u64 = PAGE_BYTES as u64;

/// The least and the most that a scan in place prefetches of each run.
const LEAD_BYTES: (u32, u32) = (128, 1024);

/// A table file, read in place. It is a [`Run`], and is searched through a
/// [`Remix`](crate::Remix).
#[derive(Debug)]
pub struct Table<S> {
    source: S,
    id: u64,
    entry_count: u64,
    data_pages: u32,
    mean_entry_bytes: u32,
    /// The mean number of entries in a page, and at least one.
    page_entries: u8,
    compression: Compression,
    placement: Placement,
    data_end: u64,
    counts: u64,
    /// The offset of the block starts or the block offsets, whichever the placement has.
    places: u64,
    deleted_ranges: Option<Block>,
    annex: Option<Block>,
    dictionary: Option<LazyDictionary>,
}

/// A cursor's hold on one [`Table`]: the block that it last reached, and its source's pins.
#[derive(Debug, Default)]
pub struct TableState<P> {
    extent: Extent,
    hints: Hints,
    streak: Streak,
    metadata: P,
    data: P,
}

// SAFETY: the fields are private, and a table lends only bytes that its source lent through a pin.
unsafe impl<P: StablePin> StablePin for TableState<P> {}

/// A data block's place, as the counts give it. The default holds no entries.
#[derive(Clone, Copy, Debug, Default)]
struct Extent {
    offset: u64,
    stored_bytes: u32,
    first_page: u32,
    pages: u32,
    entries: u32,
}

impl Extent {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn is_jumbo(&self) -> bool {
        self.pages > 1 && self.entries == 1
    }

    /// The slot of the entry `entries` after `from`, if both are in this block.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn slot(&self, from: Position, entries: u32) -> Option<u32> {
        let first = position(self.first_page, 0).0;
        let slot = from.0.wrapping_add(entries.into()).wrapping_sub(first);
        (slot < self.entries.into() && slot >= entries.into()).then_some(slot as u32)
    }
}

impl<S: BlockSource> Table<S> {
    /// Opens the table that fills the `file_bytes` bytes of `source`. It reads only the trailer.
    pub fn open(source: S, file_bytes: u64) -> Result<Self, FileError<S::Error>> {
        let mut pin = S::Pin::default();
        let trailer = Trailer::read(&layout::FORMAT, &source, file_bytes, &mut pin)?;
        let id = trailer.file_id;
        let header = Header::read_from_bytes(trailer.header).map_err(|_| trailer.invalid())?;
        let compression = Compression::from_code(header.compression);
        let compression = compression.ok_or(FileError::NewerFormat)?;
        let (entry_count, data_pages) = (header.entry_count.get(), header.data_pages.get());

        let data = trailer.section(layout::DATA);
        let placement = match (compression, trailer.section(layout::BLOCK_STARTS).is_empty()) {
            (Compression::None, true) => Placement::Padded,
            (Compression::None, false) => Placement::Unpadded,
            _ => Placement::Compressed,
        };
        let [deleted_ranges, annex] = [layout::DELETED_RANGES, layout::ANNEX].map(|kind| {
            let Range { start, end } = trailer.section(kind);
            u32::try_from(end - start).map(|it| (it > 0).then(|| Block::plain(id, start, it)))
        });
        let sound = data.start == 0
            && data_pages <= layout::MAX_DATA_PAGES
            && placement.allows(data.end, data_pages)
            && entry_count <= u64::from(data_pages) * u64::from(u8::MAX)
            && header.mean_entry_bytes.get() <= PAGE_BYTES as u32;
        let (true, Ok(deleted_ranges), Ok(annex)) = (sound, deleted_ranges, annex) else {
            return Err(trailer.invalid().into());
        };
        let counts = trailer.array(layout::COUNTS, COUNT_ARRAY, data_pages)?;
        let items = |wanted| if placement == wanted { data_pages + 1 } else { 0 };
        let starts =
            trailer.array(layout::BLOCK_STARTS, START_ARRAY, items(Placement::Unpadded))?;
        let offsets =
            trailer.array(layout::BLOCK_OFFSETS, U64_ARRAY, items(Placement::Compressed))?;
        let dictionary = dictionary::find(&trailer, compression)?;
        Ok(Self {
            source,
            id,
            entry_count,
            data_pages,
            mean_entry_bytes: header.mean_entry_bytes.get(),
            page_entries: entry_count.div_ceil(data_pages.max(1).into()).max(1) as u8,
            compression,
            placement,
            data_end: data.end,
            counts,
            places: if placement == Placement::Unpadded { starts } else { offsets },
            deleted_ranges,
            annex,
            dictionary,
        })
    }

    /// The same table, read from another source of the same bytes. This reads nothing.
    pub fn with_source<T>(&self, source: T) -> Table<T> {
        Table {
            source,
            id: self.id,
            entry_count: self.entry_count,
            data_pages: self.data_pages,
            mean_entry_bytes: self.mean_entry_bytes,
            page_entries: self.page_entries,
            compression: self.compression,
            placement: self.placement,
            data_end: self.data_end,
            counts: self.counts,
            places: self.places,
            deleted_ranges: self.deleted_ranges,
            annex: self.annex,
            dictionary: self.dictionary.clone(),
        }
    }

    /// The source that the table reads.
    pub fn source(&self) -> &S {
        &self.source
    }

    /// How the data blocks are compressed.
    pub fn compression(&self) -> Compression {
        self.compression
    }

    /// The data blocks fill the file up to this offset.
    pub fn data_bytes(&self) -> u64 {
        self.data_end
    }

    /// Lends `read` the bytes that the host stored beside the entries, which may be none.
    pub fn annex<T>(&self, read: impl FnOnce(&[u8]) -> T) -> Result<T, FileError<S::Error>> {
        let Some(block) = self.annex else { return Ok(read(&[])) };
        let mut pin = S::Pin::default();
        let annex = counted_bytes(self.source.read_block(block, &mut pin)?);
        Ok(read(annex.ok_or_else(|| block.damaged(Damage::DataBlock))?))
    }

    /// The counts from `page` on, as far as one read gives them.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn counts<'a>(
        &'a self,
        page: u32,
        pin: &'a mut S::Pin,
    ) -> Result<&'a [u8], FileError<S::Error>> {
        let offset = self.counts + COUNT_ARRAY.offset(page);
        let counts = frame::read_to_page_end(&self.source, self.id, offset, pin)?;
        Ok(&counts[..counts.len().min((self.data_pages - page) as usize)])
    }

    /// Finds the block, and the slot in it, that lies `slot` entries after the start of `page`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn find(
        &self,
        mut page: u32,
        mut slot: u32,
        pin: &mut S::Pin,
    ) -> Result<(Extent, u32), FileError<S::Error>> {
        let entries = 'walk: loop {
            if page >= self.data_pages {
                return Err(Corruption::new(self.counts, Damage::Position).into());
            }
            for &count in self.counts(page, pin)? {
                if slot < count.into() {
                    break 'walk count.into();
                }
                slot -= u32::from(count);
                page += 1;
            }
        };
        let (offset, stored_bytes, pages) = match (entries, self.placement) {
            (2.., Placement::Padded) => (u64::from(page) * PAGE, PAGE as u32, 1),
            _ => self.measure(page, pin)?,
        };
        Ok((Extent { offset, stored_bytes, first_page: page, pages, entries }, slot))
    }

    /// Moves `state` to the block of the entry `entries` after `from`, and returns its slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn reach(
        &self,
        from: Position,
        entries: u32,
        state: &mut TableState<S::Pin>,
    ) -> Result<u32, FileError<S::Error>> {
        if let Some(slot) = state.extent.slot(from, entries) {
            return Ok(slot);
        }
        let (page, slot) = page_and_slot(from);
        let (extent, slot) = self.find(page, slot.saturating_add(entries), &mut state.metadata)?;
        self.enter(extent, state);
        Ok(slot)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn enter(&self, extent: Extent, state: &mut TableState<S::Pin>) {
        if state.streak.goes_on(state.extent.first_page, extent.first_page) {
            self.read_ahead(extent.first_page, state);
        }
        state.extent = extent;
        state.hints.leave_block();
    }

    /// Whether the entry `entries` after `from` is likely to be in the same block, and that is sure to
    /// be an ordinary one: only such a block has a second slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn stays_in_block(&self, from: Position, entries: u32) -> bool {
        let (page, slot) = page_and_slot(from);
        (1..u32::from(self.page_entries).saturating_sub(entries)).contains(&slot)
            && page < self.data_pages
            && self.placement == Placement::Padded
    }

    /// The block of `from`, as its own header gives it. The counts would be one more cache miss.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn extent_in_place(&self, from: Position, entries: u32) -> Option<Extent> {
        let (first_page, slot) = page_and_slot(from);
        let (offset, stored_bytes) = (u64::from(first_page) * PAGE, PAGE as u32);
        let block = self.source.block_in_place(Block::plain(self.id, offset, stored_bytes))?;
        let likely = Extent { entries: self.page_entries.into(), ..Extent::default() };
        self.prefetch_for_read(block, likely, slot + entries, Hints::default());
        let entries = data_block::entry_count(block)?.into();
        Some(Extent { offset, stored_bytes, first_page, pages: 1, entries })
    }

    /// As `reach`, for a position that `advance` has most likely just returned.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn reach_again(
        &self,
        at: Position,
        state: &mut TableState<S::Pin>,
    ) -> Result<u32, FileError<S::Error>> {
        match state.extent.slot(at, 0) {
            Some(slot) => Ok(slot),
            None => Ok(self.reach_apart(at, state)?),
        }
    }

    #[inline(never)]
    fn reach_apart(
        &self,
        at: Position,
        state: &mut TableState<S::Pin>,
    ) -> Result<u32, FileError<S::Error>> {
        self.reach(at, 0, state)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn block(&self, extent: Extent) -> Block {
        let compressed = self.placement == Placement::Compressed;
        let expanded_limit = if compressed { extent.pages * PAGE as u32 } else { 0 };
        Block::compressed(self.id, extent.offset, extent.stored_bytes, expanded_limit)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read<'a>(
        &'a self,
        slot: u32,
        state: &'a mut TableState<S::Pin>,
    ) -> Result<Entry<'a>, FileError<S::Error>> {
        let extent = state.extent;
        let bytes = match &self.dictionary {
            None => self.source.read_block(self.block(extent), &mut state.data)?,
            Some(dictionary) => self.read_with(self.block(extent), dictionary, &mut state.data)?,
        };
        self.prefetch_for_read(bytes, extent, slot, state.hints);
        let entry = match extent.is_jumbo() {
            false => data_block::entry(bytes, slot),
            true => data_block::jumbo_entry(bytes),
        };
        Ok(entry.ok_or_else(|| Corruption::new(extent.offset, Damage::DataBlock))?)
    }

    /// The entries from `at`, which `advance` has just returned, to the end of its block, if that is
    /// an ordinary one that the source lends in place. Each read prefetches about `lead` entries.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn rest_of_block(
        &self,
        at: Position,
        state: &TableState<S::Pin>,
        lead: u32,
    ) -> Option<BlockRest<'_>> {
        let extent = state.extent;
        let is_ordinary = !extent.is_jumbo() && self.placement != Placement::Compressed;
        let slot = extent.slot(at, 0).filter(|_| is_ordinary)?;
        let block = self.source.block_in_place(self.block(extent))?;
        let lead_bytes =
            lead.saturating_mul(self.mean_entry_bytes).clamp(LEAD_BYTES.0, LEAD_BYTES.1);
        Some(BlockRest::new(block, [slot as u16, extent.entries as u16], lead_bytes as u16))
    }

    #[inline(never)]
    fn read_jumbo_key<'a>(
        &'a self,
        state: &'a mut TableState<S::Pin>,
    ) -> Result<Entry<'a>, FileError<S::Error>> {
        let offset = state.extent.offset + CHECKSUM_BYTES as u64;
        let inner = Block::plain(self.id, offset, (PAGE_BYTES - CHECKSUM_BYTES) as u32);
        if data_block::jumbo_key(self.source.read_block(inner, &mut state.data)?).is_none() {
            return self.read(0, state);
        }
        // The borrow checker cannot yet lend from one arm alone; the pin makes this read free.
        let entry = data_block::jumbo_key(self.source.read_block(inner, &mut state.data)?);
        Ok(entry.ok_or_else(|| inner.damaged(Damage::DataBlock))?)
    }
}

impl<S: BlockSource> Run for Table<S> {
    type Error = FileError<S::Error>;
    type State = TableState<S::Pin>;

    const HAS_SEQUENCES: bool = false;

    fn id(&self) -> u64 {
        self.id
    }

    fn entry_count(&self) -> u64 {
        self.entry_count
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn entry<'a>(
        &'a self,
        at: Position,
        state: &'a mut Self::State,
    ) -> Result<Entry<'a>, Self::Error> {
        let slot = self.reach_again(at, state)?;
        self.read(slot, state)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn key<'a>(
        &'a self,
        at: Position,
        state: &'a mut Self::State,
    ) -> Result<Entry<'a>, Self::Error> {
        let slot = self.reach_again(at, state)?;
        if state.extent.is_jumbo() && self.placement != Placement::Compressed {
            let entry = self.read_jumbo_key(state)?;
            return Ok(Entry { kind: entry.kind, ..Entry::new(entry.key, entry.value) });
        }
        self.read(slot, state)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn advance(
        &self,
        from: Position,
        entries: u32,
        state: &mut Self::State,
    ) -> Result<Position, Self::Error> {
        if state.extent.slot(from, entries).is_some() {
            // In this form, the compiler sees that the read which follows is in the same block.
            return Ok(Position(from.0.wrapping_add(entries.into())));
        }
        let slot = self.reach(from, entries, state)?;
        Ok(position(state.extent.first_page, slot))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn advance_to_read(
        &self,
        from: Position,
        entries: u32,
        state: &mut Self::State,
    ) -> Result<Position, Self::Error> {
        if state.extent.slot(from, entries).is_none()
            && self.stays_in_block(from, entries)
            && let Some(extent) = self.extent_in_place(from, entries)
        {
            self.enter(extent, state);
        }
        self.advance(from, entries, state)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn block_neighbours(&self, at: Position, state: &Self::State) -> (u32, u32) {
        let (_, slot) = page_and_slot(at);
        (slot, state.extent.entries.saturating_sub(slot + 1))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn prefetch(&self, from: Position, entries: Range<u32>, state: &mut Self::State) {
        if entries.is_empty() {
            self.announce(from, entries.start, state);
        } else if !state.reads_will_prefetch(from, &entries) {
            self.hint(from, entries, state);
        }
    }

    fn deleted_ranges(
        &self,
        mut each: impl FnMut(&[u8], Option<&[u8]>),
    ) -> Result<(), Self::Error> {
        let Some(block) = self.deleted_ranges else { return Ok(()) };
        let mut pin = S::Pin::default();
        let mut rest = self.source.read_block(block, &mut pin)?.get(CHECKSUM_BYTES..);
        let mut take = |bytes: u32| {
            let (taken, left) = rest.and_then(|rest| rest.split_at_checked(bytes as usize)).unzip();
            rest = left;
            taken.ok_or_else(|| block.damaged(Damage::DataBlock))
        };
        let number = |bytes: &[u8]| bytes.iter().rfold(0, |sum, &byte| sum << 8 | u32::from(byte));
        for _ in 0..number(take(4)?) {
            let (start_bytes, end_bytes) = (number(take(4)?), number(take(4)?));
            let start = take(start_bytes)?;
            each(start, (end_bytes != layout::UNBOUNDED).then(|| take(end_bytes)).transpose()?);
        }
        Ok(())
    }
}
