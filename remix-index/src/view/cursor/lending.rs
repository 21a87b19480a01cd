//! A cursor that keeps its current entry, so that a merge can compare it through a shared borrow.

use core::fmt;
use core::marker::PhantomData;
use core::ptr::NonNull;

use super::{Cursor, Outcome, Slot};
use crate::{BlockSource, KeyOrder, Remix, Run, Runs, StablePin, Visit};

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
    cursor: Cursor<S, R, LANES>,
}

/// A key and a value that lie in a view, or in memory that a cursor's pins keep alive. References
/// would have to stay valid while the cursor is dropped.
#[derive(Clone, Copy)]
struct Lent<'v>([NonNull<[u8]>; 2], PhantomData<&'v [u8]>);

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
        Self { lent: None, cursor: Cursor::with_lanes(visit) }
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
        self.lent = entry.map(|it| Lent([it.key, it.value].map(NonNull::from), PhantomData));
        Ok(true)
    }

    /// The key and the value that the last move read. `None` if that move failed or ran off an
    /// end, or after [`release`](Self::release).
    #[inline(always)]
    pub fn pair(&self) -> Option<(&[u8], &[u8])> {
        // SAFETY: the bytes were lent for a borrow of a view and of a run's state. The view is
        // borrowed for `'v`. The state has not been used since, or `lent` would be clear, and it
        // cannot be while `self` is borrowed. It may have moved, which `StablePin` allows.
        self.lent.map(|Lent([key, value], _)| unsafe { (key.as_ref(), value.as_ref()) })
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
        &mut self.cursor
    }
}

impl<S: BlockSource, R: Run, const LANES: usize> fmt::Debug for LendingCursor<'_, S, R, LANES> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LendingCursor").field("cursor", &self.cursor).finish_non_exhaustive()
    }
}
