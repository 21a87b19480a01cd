//! Moving through the sorted view.

mod hints;
mod in_place;
mod landing;
mod lending;
mod snapshot;

use core::fmt;
use core::ops::Range;

use self::landing::Seek;
pub use self::lending::LendingCursor;
pub use self::snapshot::SnapshotCursor;
use super::begun::{BegunSeek, Stage};
use super::lanes::{Lanes, Reached, failed};
use super::layout::{PLACEHOLDER, RUN};
use super::read_ahead::RunSet;
use super::search::Relation;
use super::segment::{Visit, is_tombstone};
use super::slot::Slot;
use super::slots::{self, Slots};
use crate::kernel::BASELINE;
use crate::{BlockSource, Entry, Error, KeyOrder, Remix, Run, Runs};

type Outcome<T, S, R> = Result<T, Error<<S as BlockSource>::Error, <R as Run>::Error>>;

type Selectors = [u8; Slots::BITS as usize];

const DEFAULT_READ_AHEAD: u32 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    /// New, or after an error.
    Nowhere,
    BeforeFirst,
    OnEntry,
    AfterLast,
}

/// A place in a [`Remix`].
///
/// It holds integers and pins and no borrow, so each method takes the view. Given another view, it
/// starts afresh. A move reads only the index, apart from the one key that a seek compares, and
/// returns whether the cursor now stands on an entry; [`entry`](Self::entry) then lends it.
///
/// A cursor that ran off one end stays there until it turns round. On a new cursor, and after a
/// move has failed, `next` is `first` and `prev` is `last`. No method allocates.
///
/// It keeps a [`Run::State`] for each of `LANES` runs. With more runs than that, some share a
/// lane, and lose their state whenever the cursor passes from one to the other.
pub struct Cursor<S: BlockSource, R: Run, const LANES: usize = 16> {
    view: u64,
    visit: Visit,
    place: Place,
    segment: u32,
    slot: u32,
    /// The slots of this segment that it may stand on; none unless it stands on one.
    stops: Slots,
    /// Those of them that `next` can move to with no hint falling due.
    clear_stops: Slots,
    read_ahead: u32,
    /// The slots, numbered through the whole view, that have been hinted since the last seek.
    hinted: Range<u64>,
    /// The runs that have had a hint since the last seek.
    announced: RunSet,
    /// Whether the next seek is likely to be followed by steps, as the last one was.
    expects_scan: bool,
    /// The last segment in which it started all lanes.
    started: Option<u32>,
    selectors: Selectors,
    pin: S::Pin,
    lanes: Lanes<R, LANES>,
}

impl<S: BlockSource, R: Run> Cursor<S, R> {
    /// A cursor that stands nowhere.
    #[inline]
    pub fn new(visit: Visit) -> Self {
        Self::with_lanes(visit)
    }
}

impl<S: BlockSource, R: Run, const LANES: usize> Cursor<S, R, LANES> {
    /// As [`new`](Cursor::new), for any number of lanes.
    #[inline]
    pub fn with_lanes(visit: Visit) -> Self {
        Self {
            view: 0,
            visit,
            place: Place::Nowhere,
            segment: 0,
            slot: 0,
            stops: 0,
            clear_stops: 0,
            read_ahead: DEFAULT_READ_AHEAD,
            hinted: 0..0,
            announced: 0,
            expects_scan: false,
            started: None,
            selectors: [PLACEHOLDER; _],
            pin: S::Pin::default(),
            lanes: Lanes::new(),
        }
    }

    /// How many slots ahead `next` and `prev` prefetch. The default, 32, suits memory; a slow
    /// source wants more, and zero turns it off.
    ///
    /// A seek that follows this call, or a scan, also starts to prepare for a scan.
    pub fn set_read_ahead(&mut self, slots: u32) {
        (self.read_ahead, self.expects_scan) = (slots, slots > 0);
        self.clear_stops = 0;
    }

    /// Moves to the first entry at or after `key`.
    #[inline]
    pub fn seek<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        key: &[u8],
    ) -> Outcome<bool, S, R> {
        self.end_seek(view, BegunSeek::new(view, key, Stage::Stopped(None)))
    }

    /// The first half of a [`seek`](Self::seek): it searches the anchors, and starts to fetch the
    /// segment. Other work, such as the search of a memtable, can then hide that cache miss. The
    /// cursor stands nowhere meanwhile.
    pub fn begin_seek<'k, C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        key: &'k [u8],
    ) -> Outcome<BegunSeek<'k>, S, R> {
        self.leave(view);
        let anchor = view.segment_of(key, &mut self.pin)?.map(|(_, anchor)| anchor);
        Ok(BegunSeek::new(view, key, anchor.map_or(Stage::Stopped(None), Stage::AtSegment)))
    }

    /// Hints what [`end_seek`](Self::end_seek) will read, once [`Remix::go_on`] has taken all its
    /// steps. If `is_for_scan`, it also starts on the runs that the first steps will reach. The
    /// cursor stands nowhere meanwhile.
    pub fn prepare_end<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        begun: &mut BegunSeek<'_>,
        is_for_scan: bool,
    ) {
        self.expects_scan = false;
        self.leave(view);
        if let Stage::Untagged(anchor) = begun.stage_in(view) {
            *begun = BegunSeek::new(view, begun.key, view.search_segment(begun.key, anchor, true));
        }
        match begun.stage_in(view) {
            Stage::Searched(anchor, nearest) if is_for_scan => {
                self.announce_from(view, anchor.segment, nearest.slot.into());
            }
            Stage::Searched(_, nearest) if !nearest.may_match => nearest.announce(&view.runs),
            _ => {}
        }
    }

    /// Ends a seek that [`begin_seek`](Self::begin_seek) or [`Remix::begin_seek`] began.
    /// One that was begun in another view starts afresh.
    #[inline]
    pub fn end_seek<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        begun: BegunSeek<'_>,
    ) -> Outcome<bool, S, R> {
        let stage = begun.stage_in(view);
        let expects_scan = core::mem::take(&mut self.expects_scan);
        let is_prepared = self.place == Place::Nowhere && self.view == view.fingerprint;
        let announced = if is_prepared { self.announced } else { 0 };
        self.leave(view);
        self.announced = announced;
        view.kernel.run(Seek { cursor: self, view, key: begun.key, stage, expects_scan })
    }

    /// Hints all that a [`seek`](Self::seek) of `key` and the first steps after it could read, so
    /// that a slow source can fetch it at once. The cursor then stands nowhere.
    ///
    /// It hints nothing unless a scan is expected: see [`set_read_ahead`](Self::set_read_ahead).
    pub fn prefetch_seek<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        key: &[u8],
    ) {
        self.prefetch_around(view, key, 0, self.read_ahead);
    }

    /// As [`prefetch_seek`](Self::prefetch_seek), for [`seek_for_prev`](Self::seek_for_prev) and
    /// steps back.
    pub fn prefetch_seek_for_prev<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        key: &[u8],
    ) {
        self.prefetch_around(view, key, self.read_ahead, 0);
    }

    /// Moves to the last entry at or before `key`.
    pub fn seek_for_prev<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        key: &[u8],
    ) -> Outcome<bool, S, R> {
        self.leave(view);
        let at = view.locate(key, view.search, &mut self.pin, &mut self.lanes)?;
        let beyond = at.slot + u32::from(at.relation == Relation::Equal);
        if self.visit != Visit::Every {
            return self.land_before(view, at.segment, beyond);
        }
        // The old versions of a key may run on into later segments.
        self.land_on_key_from(view, at.segment, beyond)?;
        self.step_back(view)
    }

    /// Moves to the first entry.
    pub fn first<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<bool, S, R> {
        self.leave(view);
        self.land_from(view, 0, 0, self.visit)
    }

    /// Moves to the last entry.
    pub fn last<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<bool, S, R> {
        self.leave(view);
        self.land_before(view, view.segment_count.saturating_sub(1), Slots::BITS)
    }

    /// Moves to the next entry, with no comparison of keys.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn next<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<bool, S, R> {
        let later = self.clear_stops & slots::after(self.slot);
        if later != 0 && self.view == view.fingerprint {
            self.slot = slots::first(later);
            return Ok(true);
        }
        self.next_and_hint(view)
    }

    /// Moves to the previous entry, with no comparison of keys.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn prev<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<bool, S, R> {
        self.clear_stops = 0;
        let earlier = self.stops & slots::before(self.slot);
        if earlier != 0 && self.view == view.fingerprint {
            self.slot = slots::last(earlier);
        } else if !self.step_back(view)? {
            return Ok(false);
        }
        let end = self.slot_in_view(view) + 1;
        let is_due = end <= self.hinted.start + u64::from(self.read_ahead / 2);
        if self.hinted.is_empty() || (is_due && self.hinted.start > 0) {
            let until = if self.hinted.is_empty() { end } else { end.min(self.hinted.start) };
            let span = end.saturating_sub(self.read_ahead.into())..until;
            self.hinted = span.start..end;
            self.hint(view, span);
        }
        Ok(true)
    }

    /// As [`next`](Self::next), `count` times. Under [`Visit::Live`] the cost does not grow with
    /// `count`.
    pub fn skip<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        count: u64,
    ) -> Outcome<bool, S, R> {
        self.attach(view);
        if self.visit == Visit::Live && count > 0 {
            let is_on_entry = self.place == Place::OnEntry;
            let rank = self.rank(view);
            self.leave(view);
            let passed = rank? + u64::from(is_on_entry);
            return self.seek_rank(view, passed.saturating_add(count - 1));
        }
        for _ in 0..count {
            if !self.step_on(view)? {
                break;
            }
        }
        Ok(self.place == Place::OnEntry)
    }

    /// How many live keys come before the cursor.
    pub fn rank<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<u64, S, R> {
        self.attach(view);
        Ok(match self.place {
            Place::Nowhere | Place::BeforeFirst => 0,
            Place::OnEntry => view.live_before(self.segment, self.slot, &mut self.pin)?,
            Place::AfterLast => view.live_keys(),
        })
    }

    /// Moves to the live key that has `rank` live keys before it.
    pub fn seek_rank<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
        rank: u64,
    ) -> Outcome<bool, S, R> {
        self.leave(view);
        let (segment, slot) = view.select(rank, &mut self.pin)?.unwrap_or((view.segment_count, 0));
        self.land_from(view, segment, slot, Visit::Live)
    }

    /// Lends the entry that the cursor stands on. One that a newer run's range delete covers is
    /// given as a tombstone.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn entry<'a, C: Runs<Run = R>, O: KeyOrder>(
        &'a mut self,
        view: &'a Remix<S, C, O>,
    ) -> Outcome<Option<Entry<'a>>, S, R> {
        let is_deleted = is_tombstone(self.selector());
        let Some((run, position, state)) = self.reach(view)? else { return Ok(None) };
        Ok(Some(run.entry(position, state).map_err(failed(run))?.deleted_if(is_deleted)))
    }

    /// As [`entry`](Self::entry), but the value may be left out if that saves reading.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn key<'a, C: Runs<Run = R>, O: KeyOrder>(
        &'a mut self,
        view: &'a Remix<S, C, O>,
    ) -> Outcome<Option<Entry<'a>>, S, R> {
        let is_deleted = is_tombstone(self.selector());
        let Some((run, position, state)) = self.reach(view)? else { return Ok(None) };
        Ok(Some(run.key(position, state).map_err(failed(run))?.deleted_if(is_deleted)))
    }

    /// What the index alone says of the entry that the cursor stands on.
    #[inline]
    pub fn slot(&self) -> Option<Slot> {
        let slot =
            Slot { segment: self.segment, index: self.slot as u8, selector: self.selector() };
        (self.place == Place::OnEntry).then_some(slot)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn selector(&self) -> u8 {
        self.selectors[self.slot as usize % self.selectors.len()]
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn reach<'a, C: Runs<Run = R>, O: KeyOrder>(
        &'a mut self,
        view: &'a Remix<S, C, O>,
    ) -> Outcome<Option<Reached<'a, R>>, S, R> {
        if self.place != Place::OnEntry || self.view != view.fingerprint {
            return Ok(None);
        }
        let number = self.selector() & RUN;
        let Some(run) = view.runs.get(usize::from(number)) else {
            return Err(view.invalid_segment(self.segment).into());
        };
        if !self.lanes.of(number).leads_to(self.segment, self.slot) {
            self.start_lane(view)?;
        }
        let lane = self.lanes.of(number);
        let position = lane.go_on(run, self.slot).map_err(failed(run))?;
        Ok(Some((run, position, &mut lane.state)))
    }

    /// Makes a lane lead to the cursor's slot.
    #[inline(never)]
    fn start_lane<C: Runs<Run = R>, O: KeyOrder>(
        &mut self,
        view: &Remix<S, C, O>,
    ) -> Outcome<(), S, R> {
        let segment = view.segment(self.segment, &mut self.pin)?;
        let is_scanning = !self.hinted.is_empty();
        if is_scanning && self.started != Some(self.segment) {
            self.started = Some(self.segment);
            self.lanes.start_all(BASELINE, &segment, view.runs.len())?;
        }
        self.lanes.reach(BASELINE, &view.runs, &segment, self.slot)?;
        Ok(())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn attach<C, O>(&mut self, view: &Remix<S, C, O>) {
        if self.view != view.fingerprint {
            // No view has been seen while the fingerprint is zero, so there is nothing to drop.
            if self.view != 0 {
                self.reset();
            }
            self.view = view.fingerprint;
        }
    }

    #[cold]
    fn reset(&mut self) {
        *self = Self { read_ahead: self.read_ahead, ..Self::with_lanes(self.visit) };
    }

    /// Readies for a jump.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn leave<C, O>(&mut self, view: &Remix<S, C, O>) {
        self.attach(view);
        (self.place, self.stops, self.hinted) = (Place::Nowhere, 0, 0..0);
        (self.clear_stops, self.announced) = (0, 0);
    }
}

impl<S: BlockSource, R: Run, const LANES: usize> fmt::Debug for Cursor<S, R, LANES> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cursor")
            .field("visit", &self.visit)
            .field("place", &self.place)
            .field("slot", &self.slot())
            .finish_non_exhaustive()
    }
}
