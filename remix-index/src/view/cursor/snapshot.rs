//! Moving through the sorted view as it was at a sequence number.

use core::fmt;

use super::{Cursor, Outcome};
use crate::view::lanes::failed;
use crate::view::versions::{AsOf, Seen};
use crate::{BlockSource, Entry, KeyOrder, Remix, Run, Runs, Visit};

/// A [`Cursor`] that sees only the entries and the range deletes whose sequence numbers are at most
/// its own. Its [`Visit`] applies to those.
///
/// It compares no keys to step, but the index holds no sequence numbers of entries. So it reads
/// each key that it passes. Only under [`Visit::Live`], and only if the view has range deletes with
/// sequence numbers, does it pass unread a key that such a range hides from it.
///
/// See [`Remix::get_at`] for an example.
pub struct SnapshotCursor<S: BlockSource, R: Run, const LANES: usize = 16> {
    /// It stands on the newest version of the key, except under [`Visit::Every`].
    cursor: Cursor<S, R, LANES>,
    visit: Visit,
    sequence: u64,
    /// It counts only while `cursor` stands on an entry.
    seen: Seen,
}

#[derive(Clone, Copy)]
enum Way {
    Forward,
    Back,
}

impl<S: BlockSource, R: Run> SnapshotCursor<S, R> {
    /// A cursor that stands nowhere.
    #[inline]
    pub fn new(visit: Visit, sequence: u64) -> Self {
        Self::with_lanes(visit, sequence)
    }
}

impl<S: BlockSource, R: Run, const LANES: usize> SnapshotCursor<S, R, LANES> {
    /// As [`new`](SnapshotCursor::new), for any number of lanes. See [`Cursor::with_lanes`].
    #[inline]
    pub fn with_lanes(visit: Visit, sequence: u64) -> Self {
        let cursor = Cursor::with_lanes(if visit == Visit::Every { visit } else { Visit::Newest });
        Self { cursor, visit, sequence, seen: Seen { segment: 0, slot: 0, is_deleted: false } }
    }

    /// See [`Cursor::set_read_ahead`].
    pub fn set_read_ahead(&mut self, slots: u32) {
        self.cursor.set_read_ahead(slots);
    }

    /// Moves to the first entry at or after `key`.
    pub fn seek<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        key: &[u8],
    ) -> Outcome<bool, S, R> {
        self.cursor.seek(view, key)?;
        self.settle(view, Way::Forward)
    }

    /// Moves to the last entry at or before `key`.
    pub fn seek_for_prev<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        key: &[u8],
    ) -> Outcome<bool, S, R> {
        self.cursor.seek_for_prev(view, key)?;
        self.settle(view, Way::Back)
    }

    /// Moves to the first entry.
    pub fn first<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<bool, S, R> {
        self.cursor.first(view)?;
        self.settle(view, Way::Forward)
    }

    /// Moves to the last entry.
    pub fn last<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<bool, S, R> {
        self.cursor.last(view)?;
        self.settle(view, Way::Back)
    }

    /// Moves to the next entry.
    #[inline]
    pub fn next<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<bool, S, R> {
        self.cursor.next(view)?;
        self.settle(view, Way::Forward)
    }

    /// Moves to the previous entry.
    #[inline]
    pub fn prev<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<bool, S, R> {
        self.cursor.prev(view)?;
        self.settle(view, Way::Back)
    }

    /// Lends the entry that the cursor stands on. One that is covered by a range delete that the
    /// snapshot sees is given as a tombstone.
    #[inline]
    pub fn entry<'a, C: Runs<Run = R>, O: KeyOrder>(
        &'a mut self,
        view: &'a Remix<S, C, O>,
    ) -> Outcome<Option<Entry<'a>>, S, R> {
        self.read(view, true)
    }

    /// As [`entry`](Self::entry), but the value may be left out if that saves reading.
    #[inline]
    pub fn key<'a, C: Runs<Run = R>, O: KeyOrder>(
        &'a mut self,
        view: &'a Remix<S, C, O>,
    ) -> Outcome<Option<Entry<'a>>, S, R> {
        self.read(view, false)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read<'a, C: Runs<Run = R>, O: KeyOrder>(
        &'a mut self,
        view: &'a Remix<S, C, O>,
        needs_value: bool,
    ) -> Outcome<Option<Entry<'a>>, S, R> {
        let (seen, cursor) = (self.seen, &self.cursor);
        if cursor.slot().is_none() || cursor.view != view.fingerprint {
            return Ok(None);
        }
        if (seen.segment, seen.slot) != (cursor.segment, cursor.slot) {
            return self.as_of(view).read(seen, needs_value).map(Some);
        }
        let Some((run, position, state)) = self.cursor.reach(view)? else { return Ok(None) };
        let entry = if needs_value { run.entry(position, state) } else { run.key(position, state) };
        Ok(Some(entry.map_err(failed(run))?.deleted_if(seen.is_deleted)))
    }

    /// Goes on from where `cursor` stands, to an entry that the snapshot stops at.
    #[inline]
    fn settle<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        way: Way,
    ) -> Outcome<bool, S, R> {
        while self.cursor.slot().is_some() {
            let seen = self.look(view).inspect_err(|_| self.cursor.leave(view))?;
            if let Some(seen) = seen.filter(|it| !it.is_deleted || self.visit != Visit::Live) {
                self.seen = seen;
                return Ok(true);
            }
            match way {
                Way::Forward => self.cursor.next(view)?,
                Way::Back => self.cursor.prev(view)?,
            };
        }
        Ok(false)
    }

    /// What the snapshot sees where `cursor` stands.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn look<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<Option<Seen>, S, R> {
        let (place, selector) = ((self.cursor.segment, self.cursor.slot), self.cursor.selector());
        // A range that covers the newest version covers all the others.
        if self.visit == Visit::Live && self.as_of(view).is_covered(place, selector)? == Some(true)
        {
            return Ok(None);
        }
        let Some((run, position, state)) = self.cursor.reach(view)? else { return Ok(None) };
        let entry = run.key(position, state).map_err(failed(run))?;
        match (entry.sequence <= self.sequence, entry.is_value()) {
            (true, is_value) => self.as_of(view).see(place, selector, is_value).map(Some),
            _ if self.visit == Visit::Every => Ok(None),
            _ => self.as_of(view).find_older(place.0, place.1),
        }
    }

    #[inline(always)]
    fn as_of<'a, C: Runs<Run = R>, O>(
        &'a mut self,
        view: &'a Remix<S, C, O>,
    ) -> AsOf<'a, S, C, O, LANES> {
        let Cursor { pin, lanes, .. } = &mut self.cursor;
        AsOf { view, sequence: self.sequence, pin, lanes }
    }
}

impl<S: BlockSource, R: Run, const LANES: usize> fmt::Debug for SnapshotCursor<S, R, LANES> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SnapshotCursor")
            .field("visit", &self.visit)
            .field("sequence", &self.sequence)
            .field("slot", &self.cursor.slot())
            .finish_non_exhaustive()
    }
}
