//! A cursor that keeps its current entry, so that a merge can compare it through a shared borrow.

use core::fmt;
use core::marker::PhantomData;
use core::ptr::NonNull;

use super::in_place::InPlace;
use super::{Cursor, Outcome, Place, Slot};
use crate::table::BlockRest;
use crate::view::layout::RUN;
use crate::view::segment::is_tombstone;
use crate::view::slots::{self, Slots};
use crate::{BlockSource, Entry, KeyOrder, Kind, Remix, Run, Runs, StablePin, Table, Visit};

/// A [`Cursor`] that reads the entry that each move lands on, and then lends it through `&self`,
/// with no further look-up and no error. It can itself be moved meanwhile.
///
/// It borrows every view that it moves in for `'v`, since the entry may lie in a view's runs.
///
/// ```
/// use remix_index::{Entry, LendingCursor, Remix, RemixBuilder, Table, TableBuilder, Visit};
///
/// let mut table = TableBuilder::new(1);
/// table.add(Entry::new(b"pear", b"ripe"))?;
/// let table = table.finish();
/// let runs = [Table::open(&table[..], table.len() as u64)?];
/// let index = RemixBuilder::new(2).build(&runs)?;
/// let view = Remix::open(&index[..], index.len() as u64, &runs[..])?;
///
/// let mut cursor: LendingCursor<_, _> = LendingCursor::with_lanes(Visit::Live);
/// cursor.move_and_read(&view, true, |cursor, view| cursor.seek(view, b"p"))?;
/// let moved = Box::new(cursor);
/// assert_eq!(moved.pair(), Some((&b"pear"[..], &b"ripe"[..])));
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
pub struct LendingCursor<'v, S: BlockSource, R: Run, const LANES: usize = 16> {
    /// What `cursor` lent last. Every mutable use of `cursor` clears this first.
    lent: Option<Lent<'v>>,
    /// It is kept for as long as all moves are steps in place.
    in_place: Option<InPlace<'v, LANES>>,
    cursor: Cursor<S, R, LANES>,
}

/// A key and a value that lie in a view, or in memory that a cursor's pins keep alive. References
/// would have to stay valid while the cursor is dropped.
#[derive(Clone, Copy)]
struct Lent<'v>([NonNull<[u8]>; 2], Kind, PhantomData<&'v [u8]>);

impl Lent<'_> {
    #[inline(always)]
    fn new(entry: Entry<'_>) -> Self {
        Self([entry.key, entry.value].map(NonNull::from), entry.kind, PhantomData)
    }
}

// SAFETY: it gives the same access as two `&[u8]`.
unsafe impl Send for Lent<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Lent<'_> {}

impl<'v, S: BlockSource, R: Run<State: StablePin>, const LANES: usize>
    LendingCursor<'v, S, R, LANES>
{
    /// A cursor that stands nowhere. See [`Cursor::with_lanes`].
    #[inline]
    pub fn with_lanes(visit: Visit) -> Self {
        Self { lent: None, in_place: None, cursor: Cursor::with_lanes(visit) }
    }

    /// Makes a move, and reads the entry that it lands on: as [`Cursor::entry`] does if
    /// `needs_value`, and as [`Cursor::key`] does otherwise. Returns what the move returned.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn move_and_read<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &'v Remix<S, C, O>,
        needs_value: bool,
        movement: impl FnOnce(&mut Cursor<S, R, LANES>, &Remix<S, C, O>) -> Outcome<bool, S, R>,
    ) -> Outcome<bool, S, R> {
        let cursor = self.release();
        if !movement(cursor, view)? {
            return Ok(false);
        }
        let entry = if needs_value { cursor.entry(view) } else { cursor.key(view) }?;
        self.lent = entry.map(Lent::new);
        Ok(true)
    }

    /// The key and the value that the last move read. `None` if that move failed or ran off an
    /// end, or after [`release`](Self::release).
    #[inline(always)]
    pub fn pair(&self) -> Option<(&[u8], &[u8])> {
        // SAFETY: the bytes were lent for a borrow of a view and of a run's state. The view is
        // borrowed for `'v`. The state has not been used since, or `lent` would be clear, and it
        // cannot be while `self` is borrowed. It may have moved, which `StablePin` allows.
        self.lent.map(|Lent([key, value], ..)| unsafe { (key.as_ref(), value.as_ref()) })
    }

    /// The kind of the entry that [`pair`](Self::pair) lends.
    #[inline(always)]
    pub fn kind(&self) -> Option<Kind> {
        self.lent.map(|Lent(_, kind, _)| kind)
    }

    /// See [`Cursor::slot`].
    #[inline]
    pub fn slot(&self) -> Option<Slot> {
        self.cursor.slot()
    }

    /// Stops lending the entry, and gives the plain cursor, which keeps its place.
    #[inline(always)]
    pub fn release(&mut self) -> &mut Cursor<S, R, LANES> {
        self.lent = None;
        self.in_place = None;
        &mut self.cursor
    }
}

impl<'v, S: BlockSource, T: BlockSource<Pin: StablePin> + 'v, const LANES: usize>
    LendingCursor<'v, S, Table<T>, LANES>
{
    /// [`move_and_read`](Self::move_and_read) with [`Cursor::next`], and much quicker for plain
    /// tables of small entries whose source lends [blocks in place](BlockSource::block_in_place).
    /// It keeps each run's block, and gives a source that must do I/O no hints.
    pub fn next_in_place<C: Runs<Run = Table<T>>, O: KeyOrder>(
        &mut self,
        view: &'v Remix<S, C, O>,
        needs_value: bool,
    ) -> Outcome<bool, S, Table<T>> {
        self.lent = None;
        let moved = self.step_in_place(view, needs_value);
        if !matches!(moved, Ok(true)) {
            self.in_place = None;
        }
        moved
    }

    /// The quickest case of [`next_in_place`](Self::next_in_place), in the same view. It moves only
    /// if the last move was such a step, the next entry is at hand, and its key is `wanted`.
    /// Returns whether it did.
    #[inline(always)]
    pub fn next_if(&mut self, wanted: impl FnOnce(&[u8]) -> bool) -> bool {
        self.take_next(|rest| rest.peek_short().filter(|entry| wanted(entry.key)))
    }

    /// As [`next_if`](Self::next_if), which takes only a value with a key of under 240 bytes, for a
    /// live entry of any kind.
    #[inline(always)]
    pub fn next_entry_if(&mut self, wanted: impl FnOnce(&Entry<'_>) -> bool) -> bool {
        self.take_next(
            #[inline(always)]
            |rest| rest.peek().filter(wanted),
        )
    }

    #[inline(always)]
    fn take_next(&mut self, peek: impl FnOnce(&BlockRest<'v>) -> Option<Entry<'v>>) -> bool {
        let (cursor, Some(in_place)) = (&mut self.cursor, &mut self.in_place) else { return false };
        let later = cursor.clear_stops & slots::after(cursor.slot);
        if later == 0 {
            return false;
        }
        let slot = slots::first(later);
        in_place.pass_until(&cursor.selectors, slot);
        let selector = cursor.selectors[slot as usize];
        let Some(rest) = in_place.rest(selector).filter(|_| !is_tombstone(selector)) else {
            return false;
        };
        let Some(entry) = peek(rest) else { return false };
        rest.skip();
        in_place.took(slot);
        (cursor.slot, self.lent) = (slot, Some(Lent::new(entry)));
        true
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn step_in_place<C: Runs<Run = Table<T>>, O: KeyOrder>(
        &mut self,
        view: &'v Remix<S, C, O>,
        needs_value: bool,
    ) -> Outcome<bool, S, Table<T>> {
        let cursor = &mut self.cursor;
        if cursor.view != view.fingerprint || cursor.place != Place::OnEntry {
            self.in_place = None;
        }
        let (in_place, segment) = (self.in_place.get_or_insert_with(InPlace::new), cursor.segment);
        if cursor.stops & slots::after(cursor.slot) == 0 {
            in_place.pass_until(&cursor.selectors, view.shape.slots.into());
        }
        if !cursor.step_on(view)? {
            return Ok(false);
        }
        match cursor.segment.wrapping_sub(segment) {
            0 => {}
            1 => in_place.enter_next_segment(),
            _ => *in_place = InPlace::new(),
        }
        let (slot, selector, lead) = (cursor.slot, cursor.selector(), cursor.read_ahead / 2);
        in_place.pass_until(&cursor.selectors, slot);
        in_place.took(slot);
        if slot + lead >= in_place.announced {
            cursor.announce_from(view, cursor.segment, slot);
            in_place.announced = slot.saturating_add(cursor.read_ahead);
            if in_place.announced >= view.shape.slots.into() {
                in_place.announced = u32::MAX;
            }
        }
        let due = in_place.announced.saturating_sub(lead).min(Slots::BITS);
        cursor.clear_stops = cursor.stops & slots::before(due);

        let mut spare = BlockRest::EMPTY;
        let rest = in_place.rest(selector).unwrap_or(&mut spare);
        let mut entry = rest.peek();
        if entry.is_none()
            && let Some((_, at, state)) = cursor.reach(view)?
        {
            let (run, runs) = (&view.runs[usize::from(selector & RUN)], view.runs.len() as u32);
            *rest = run.rest_of_block(at, state, lead.div_ceil(runs)).unwrap_or(BlockRest::EMPTY);
            entry = rest.peek();
        }
        rest.skip();
        self.lent = match entry {
            Some(entry) => Some(entry.deleted_if(is_tombstone(selector))),
            None if needs_value => cursor.entry(view)?,
            None => cursor.key(view)?,
        }
        .map(Lent::new);
        Ok(true)
    }
}

impl<S: BlockSource, R: Run, const LANES: usize> fmt::Debug for LendingCursor<'_, S, R, LANES> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LendingCursor").field("cursor", &self.cursor).finish_non_exhaustive()
    }
}
