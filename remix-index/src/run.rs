//! What the sorted view needs of the sequences beneath it.

use core::ops::{Deref, Range};

use crate::Entry;

/// The most runs that one view can index.
pub const MAX_RUNS: usize = 63;

/// A place in a run. Its meaning is the run's own; an index stores it as a cursor offset, in four
/// bytes if every position fits and in eight otherwise. Positions need not ascend, but must mean
/// the same each time the run is opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Position(pub u64);

/// An immutable sorted sequence of entries: a [`Table`](crate::Table), or a host engine's own.
///
/// A run may hold several versions of a key, newest first, if their
/// [`sequence`](Entry::sequence) numbers fall. If positions are simply 0, 1, 2…, then
/// [`id`](Self::id), [`entry_count`](Self::entry_count) and [`entry`](Self::entry) are all that
/// there is to write.
///
/// An intact index asks only for entries that exist. A run should answer any other position with
/// an error and not a panic. `check_run` holds a run to all these rules.
pub trait Run {
    /// Why a read failed.
    type Error;

    /// What a cursor keeps for this run between reads: pins, a decoded block, a key buffer.
    /// A state is used with one run only, and positions may be asked for in any order.
    type State: Default;

    /// Whether any entry can have a [`sequence`](Entry::sequence) above zero. If none can, a rebuild
    /// need not read old versions to check their order.
    const HAS_SEQUENCES: bool = true;

    /// Tells this run from any other that an index might be opened with. An index stores it, so
    /// it must outlast a restart, and change if the entries or their positions do.
    fn id(&self) -> u64;

    /// How many entries there are, counting tombstones and every version.
    fn entry_count(&self) -> u64;

    /// Lends the entry at a position.
    fn entry<'a>(
        &'a self,
        at: Position,
        state: &'a mut Self::State,
    ) -> Result<Entry<'a>, Self::Error>;

    /// As [`entry`](Self::entry), but free to leave the value out if that saves reading.
    #[inline(always)]
    fn key<'a>(
        &'a self,
        at: Position,
        state: &'a mut Self::State,
    ) -> Result<Entry<'a>, Self::Error> {
        self.entry(at, state)
    }

    /// The position of the first entry.
    fn first(&self) -> Position {
        Position(0)
    }

    /// The position `entries` entries after `from`. A view passes 0 to 64, and never goes past the
    /// last entry. It is called before every read, and a build calls it all along each run, so a
    /// run that must read a block to learn its length should remember that.
    #[inline(always)]
    fn advance(
        &self,
        from: Position,
        entries: u32,
        _state: &mut Self::State,
    ) -> Result<Position, Self::Error> {
        Ok(Position(from.0.wrapping_add(entries.into())))
    }

    /// As [`advance`](Self::advance), when the entry is about to be read. A run may then look in the
    /// entry's block.
    #[inline(always)]
    fn advance_to_read(
        &self,
        from: Position,
        entries: u32,
        state: &mut Self::State,
    ) -> Result<Position, Self::Error> {
        self.advance(from, entries, state)
    }

    /// How many entries before and after `at`, which was just read, share its block. The binary
    /// search tries those first, since they cost no further I/O.
    #[inline(always)]
    fn block_neighbours(&self, _at: Position, _state: &Self::State) -> (u32, u32) {
        (0, 0)
    }

    /// Hints that the entries at these distances after `from` will be read soon. An empty range
    /// says only that reads are coming near that distance, which is worth no I/O.
    #[inline(always)]
    fn prefetch(&self, _from: Position, _entries: Range<u32>, _state: &mut Self::State) {}

    /// Calls `each` with the start, and the exclusive end if there is one, of every range that
    /// this run deletes from older runs. The run's own entries stay.
    ///
    /// These ranges have no sequence numbers, and so hide entries from every snapshot.
    fn deleted_ranges(&self, _each: impl FnMut(&[u8], Option<&[u8]>)) -> Result<(), Self::Error> {
        Ok(())
    }

    /// Write this in the place of [`deleted_ranges`](Self::deleted_ranges) if ranges have sequence
    /// numbers, which it passes third. A snapshot from before a range does not see it. Such a range
    /// also deletes those of the run's own entries that have a lower number.
    fn deleted_ranges_with_sequence(
        &self,
        mut each: impl FnMut(&[u8], Option<&[u8]>, u64),
    ) -> Result<(), Self::Error> {
        self.deleted_ranges(|start, end| each(start, end, 0))
    }
}

/// Makes a pointer to a run a run.
macro_rules! forward_run {
    ($pointer:ty) => {
        impl<R: Run> Run for $pointer {
            type Error = R::Error;
            type State = R::State;

            const HAS_SEQUENCES: bool = R::HAS_SEQUENCES;

            fn id(&self) -> u64 {
                R::id(self)
            }

            fn entry_count(&self) -> u64 {
                R::entry_count(self)
            }

            #[inline(always)]
            fn entry<'a>(
                &'a self,
                at: Position,
                state: &'a mut R::State,
            ) -> Result<Entry<'a>, R::Error> {
                R::entry(self, at, state)
            }

            #[inline(always)]
            fn key<'a>(
                &'a self,
                at: Position,
                state: &'a mut R::State,
            ) -> Result<Entry<'a>, R::Error> {
                R::key(self, at, state)
            }

            fn first(&self) -> Position {
                R::first(self)
            }

            #[inline(always)]
            fn advance(
                &self,
                from: Position,
                by: u32,
                state: &mut R::State,
            ) -> Result<Position, R::Error> {
                R::advance(self, from, by, state)
            }

            #[inline(always)]
            fn advance_to_read(
                &self,
                from: Position,
                by: u32,
                state: &mut R::State,
            ) -> Result<Position, R::Error> {
                R::advance_to_read(self, from, by, state)
            }

            #[inline(always)]
            fn block_neighbours(&self, at: Position, state: &R::State) -> (u32, u32) {
                R::block_neighbours(self, at, state)
            }

            #[inline(always)]
            fn prefetch(&self, from: Position, entries: Range<u32>, state: &mut R::State) {
                R::prefetch(self, from, entries, state);
            }

            fn deleted_ranges(
                &self,
                each: impl FnMut(&[u8], Option<&[u8]>),
            ) -> Result<(), R::Error> {
                R::deleted_ranges(self, each)
            }

            fn deleted_ranges_with_sequence(
                &self,
                each: impl FnMut(&[u8], Option<&[u8]>, u64),
            ) -> Result<(), R::Error> {
                R::deleted_ranges_with_sequence(self, each)
            }
        }
    };
}

forward_run!(&R);
#[cfg(feature = "alloc")]
forward_run!(alloc::boxed::Box<R>);
#[cfg(feature = "alloc")]
forward_run!(alloc::rc::Rc<R>);
#[cfg(all(feature = "alloc", target_has_atomic = "ptr"))]
forward_run!(alloc::sync::Arc<R>);

/// A view's runs, from oldest to newest: a borrowed slice, a `Vec`, or anything else that
/// dereferences to a slice of them.
pub trait Runs: Deref<Target = [Self::Run]> {
    /// The type of each run.
    type Run: Run;
}

impl<R: Run, C: Deref<Target = [R]>> Runs for C {
    type Run = R;
}
