//! Finding the values of a value file.

use core::cmp::Ordering;
use core::ops::{Range, RangeInclusive};

use zerocopy::FromBytes;

use super::layout::{self, Header, ITEM_ARRAY, Item, ValueId};
use crate::frame::{self, Trailer};
use crate::page::CHECKSUM_BYTES;
use crate::source::Walk;
use crate::{Block, BlockSource, Corruption, Damage, FileError, MAX_VALUE_BYTES, PAGE_BYTES};

/// The largest value, and the smaller ones before it in its block.
const MAX_BLOCK_BYTES: u32 = (MAX_VALUE_BYTES + PAGE_BYTES) as u32;

/// A file of values, which are found by their ids.
#[derive(Debug)]
pub struct ValueFile<S> {
    source: S,
    id: u64,
    origins: RangeInclusive<u64>,
    value_count: u32,
    data_end: u64,
    keys: Block,
    directory: u64,
}

/// Where one value lies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ValuePlace {
    /// The value's id.
    pub id: ValueId,
    /// The block that holds it.
    pub block: Block,
    within: Range<u32>,
}

impl ValuePlace {
    /// Where the value starts in its block.
    #[inline]
    pub fn start(&self) -> u32 {
        self.within.start
    }

    /// The size of the value.
    pub fn value_bytes(&self) -> u32 {
        self.within.end - self.within.start
    }

    /// The value, within its block as a source lends that.
    #[inline]
    pub fn value_in<'a>(&self, block: &'a [u8]) -> Result<&'a [u8], Corruption> {
        let value = block.get(self.within.start as usize..self.within.end as usize);
        value.ok_or_else(|| self.block.damaged(Damage::DataBlock))
    }
}

impl<S: BlockSource> ValueFile<S> {
    /// Opens the file that fills the `file_bytes` bytes of `source`. It reads only the trailer.
    pub fn open(source: S, file_bytes: u64) -> Result<Self, FileError<S::Error>> {
        let mut pin = S::Pin::default();
        let trailer = Trailer::read(&layout::FORMAT, &source, file_bytes, &mut pin)?;
        let header = Header::read_from_bytes(trailer.header).map_err(|_| trailer.invalid())?;
        let (id, value_count) = (trailer.file_id, header.value_count.get());
        let (data, keys) = (trailer.section(layout::DATA), trailer.section(layout::KEYS));
        let key_bytes = u32::try_from(keys.end - keys.start).map_err(|_| trailer.invalid())?;
        let directory = trailer.array(layout::DIRECTORY, ITEM_ARRAY, value_count)?;
        let origins = header.first_origin.get()..=header.last_origin.get();
        let keys = Block::plain(id, keys.start, key_bytes);
        Ok(Self { source, id, origins, value_count, data_end: data.end, keys, directory })
    }

    /// The same file, read from another source of the same bytes. This reads nothing.
    pub fn with_source<T>(&self, source: T) -> ValueFile<T> {
        let Self { id, value_count, data_end, keys, directory, .. } = *self;
        let origins = self.origins.clone();
        ValueFile { source, id, origins, value_count, data_end, keys, directory }
    }

    /// The source that it reads.
    #[inline]
    pub fn source(&self) -> &S {
        &self.source
    }

    /// The id that seeds its checksums.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// From the origin of its first value to that of its last.
    pub fn origins(&self) -> RangeInclusive<u64> {
        self.origins.clone()
    }

    /// How many values it holds.
    pub fn value_count(&self) -> u32 {
        self.value_count
    }

    /// Hints where [`find`](Self::find) will look first. That is worth no I/O.
    #[inline]
    pub fn prefetch(&self, id: ValueId) {
        let offset = self.directory + ITEM_ARRAY.offset(id.slot.min(self.value_count));
        self.source.prefetch(core::slice::from_ref(&(offset..offset)));
    }

    /// Where the value with this id lies, if the file has it.
    #[inline]
    pub fn find(
        &self,
        id: ValueId,
        pin: &mut S::Pin,
    ) -> Result<Option<ValuePlace>, FileError<S::Error>> {
        // Until a file is rewritten, each value's slot is its place in the directory.
        let (mut among, mut probe) = (0..self.value_count, id.slot);
        while !among.is_empty() {
            probe = probe.clamp(among.start, among.end - 1);
            let item = self.item(probe, pin)?;
            match item.id().cmp(&id) {
                Ordering::Equal => return Ok(Some(self.place_of(probe, item)?)),
                Ordering::Less => among.start = probe + 1,
                Ordering::Greater => among.end = probe,
            }
            probe = among.start.midpoint(among.end);
        }
        Ok(None)
    }

    /// Calls `each` with every value's key and place, in order of id. It reads no value.
    pub fn visit(
        &self,
        mut each: impl FnMut(&[u8], ValuePlace),
    ) -> Result<(), FileError<S::Error>> {
        let (mut key_pin, mut pin) = (S::Pin::default(), S::Pin::default());
        self.source.read_ahead(self.keys.range().start..self.directory_range().end);
        let block = self.source.read_block(self.keys, &mut key_pin)?;
        let (mut keys, mut last) = (block.get(CHECKSUM_BYTES..).unwrap_or_default(), None);
        for number in 0..self.value_count {
            let split = keys.split_first_chunk().and_then(|(&length, rest)| {
                rest.split_at_checked(u16::from_le_bytes(length).into())
            });
            let (key, rest) = split.ok_or_else(|| self.keys.damaged(Damage::DataBlock))?;
            let place = self.place_of(number, self.item(number, &mut pin)?)?;
            if last.replace(place.id) >= Some(place.id) {
                return Err(self.invalid_item(number).into());
            }
            each(key, place);
            keys = rest;
        }
        Ok(())
    }

    /// Checks every block as it is stored now, as [`Table::check_blocks`](crate::Table) does.
    pub fn check_blocks(&self) -> Result<(), FileError<S::Error>> {
        let mut walk = Walk::new(&self.source, self.id, 0);
        walk.pages(self.directory_range())?;
        walk.block(self.keys)?;
        let mut walk = Walk::new(&self.source, self.id, self.data_end);
        let (mut pin, mut last) = (S::Pin::default(), None::<Block>);
        for number in 0..self.value_count {
            let block = self.place_of(number, self.item(number, &mut pin)?)?.block;
            match last.replace(block) {
                Some(last) if last == block => {}
                last if last.map_or(0, |it| it.range().end) == block.range().start => {
                    walk.block(block)?;
                }
                _ => return Err(self.invalid_item(number).into()),
            }
        }
        Ok(())
    }

    fn directory_range(&self) -> Range<u64> {
        self.directory..self.directory + ITEM_ARRAY.pages(self.value_count) * PAGE_BYTES as u64
    }

    #[inline]
    fn item(&self, number: u32, pin: &mut S::Pin) -> Result<Item, FileError<S::Error>> {
        let offset = self.directory + ITEM_ARRAY.offset(number);
        let bytes = frame::read_to_page_end(&self.source, self.id, offset, pin)?;
        Ok(Item::read_from_prefix(bytes).map_err(|_| self.invalid_item(number))?.0)
    }

    #[inline]
    fn place_of(&self, number: u32, item: Item) -> Result<ValuePlace, Corruption> {
        let (stored_bytes, expanded_bytes) = (item.stored_bytes.get(), item.expanded_bytes.get());
        let offset = item.block_offset.get().into();
        let block = Block::compressed(self.id, offset, stored_bytes, expanded_bytes);
        let within = item.start.get()..item.start.get().saturating_add(item.value_bytes.get());
        let is_sound = block.range().end <= self.data_end
            && stored_bytes.max(expanded_bytes) <= MAX_BLOCK_BYTES
            && (block.is_compressed() || stored_bytes >= PAGE_BYTES as u32)
            && self.origins.contains(&item.origin.get());
        let place = ValuePlace { id: item.id(), block, within };
        if is_sound { Ok(place) } else { Err(self.invalid_item(number)) }
    }

    #[cold]
    fn invalid_item(&self, number: u32) -> Corruption {
        Corruption::new(self.directory + ITEM_ARRAY.offset(number), Damage::DataBlock)
    }
}
