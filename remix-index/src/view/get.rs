//! Point queries, which tags let skip the read of most absent keys.

use core::fmt;

use super::begun::{BegunSeek, Nearest, Stage};
use super::lanes::{Lanes, failed};
use super::layout::{self, RUN};
use super::segment::{SegmentSearch, Visit, is_tombstone};
use super::versions::AsOf;
use crate::kernel::{Job, Vector};
use crate::{BlockSource, Entry, KeyOrder, Position, Remix, Run, Runs, ViewError};

/// What a point query holds while its result is lent: one pin and one run's state. It is cheap to
/// make, and can serve one view after another.
pub struct Scratch<S: BlockSource, R: Run> {
    view: u64,
    pub(crate) pin: S::Pin,
    pub(crate) lanes: Lanes<R, 1>,
}

impl<S: BlockSource, R: Run> Default for Scratch<S, R> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn default() -> Self {
        Self { view: 0, pin: S::Pin::default(), lanes: Lanes::new() }
    }
}

impl<S: BlockSource, R: Run> Scratch<S, R> {
    /// Drops what it holds of any other view.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn attach(&mut self, fingerprint: u64) {
        if self.view != fingerprint {
            *self = Self { view: fingerprint, ..Self::default() };
        }
    }
}

impl<S: BlockSource, R: Run> fmt::Debug for Scratch<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scratch").finish_non_exhaustive()
    }
}

/// The only entry that can be a key's newest version.
#[derive(Clone, Copy)]
struct Candidate {
    selector: u8,
    position: Position,
    /// Its segment and slot.
    place: (u32, u32),
}

impl<S: BlockSource, C: Runs, O: KeyOrder> Remix<S, C, O> {
    /// The newest version of `key`, which may be a tombstone; `None` if no run has the key.
    /// An entry that a newer run's range delete covers is given as a tombstone.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn get<'a>(
        &'a self,
        key: &[u8],
        scratch: &'a mut Scratch<S, C::Run>,
    ) -> Result<Option<Entry<'a>>, ViewError<S, C>> {
        self.end_get(BegunSeek::new(self, key, Stage::Stopped(None)), scratch)
    }

    /// As [`get`](Self::get), but the value may be left out if that saves reading.
    #[inline]
    pub fn get_key<'a>(
        &'a self,
        key: &[u8],
        scratch: &'a mut Scratch<S, C::Run>,
    ) -> Result<Option<Entry<'a>>, ViewError<S, C>> {
        self.end_get_key(BegunSeek::new(self, key, Stage::Stopped(None)), scratch)
    }

    /// As [`get`](Self::get), for a snapshot that sees the entries and the range deletes whose
    /// sequence numbers are at most `sequence`. `None` if it sees no version of the key.
    ///
    /// An absent key costs what it does in `get`. Among `n` versions it reads about log2 `n`.
    ///
    /// ```
    /// # use remix_index::{Entry, Position, Remix, RemixBuilder, Run, Scratch};
    /// use remix_index::{SnapshotCursor, Visit};
    /// # struct Rows(Vec<Entry<'static>>);
    /// # impl Run for Rows {
    /// #     type Error = &'static str;
    /// #     type State = ();
    /// #     fn id(&self) -> u64 { 1 }
    /// #     fn entry_count(&self) -> u64 { self.0.len() as u64 }
    /// #     fn entry<'a>(&'a self, at: Position, _: &mut ()) -> Result<Entry<'a>, &'static str> {
    /// #         self.0.get(at.0 as usize).copied().ok_or("no such row")
    /// #     }
    /// # }
    ///
    /// let ripe = Entry::new(b"pear", b"ripe").with_sequence(7);
    /// let hard = Entry::new(b"pear", b"hard").with_sequence(3);
    /// let runs = [Rows(vec![ripe, hard])];
    /// let index = RemixBuilder::new(2).build(&runs)?;
    /// let view = Remix::open(&index[..], index.len() as u64, &runs[..])?;
    ///
    /// assert_eq!(view.get_at(b"pear", 6, &mut Scratch::default())?, Some(hard));
    /// let mut cursor = SnapshotCursor::new(Visit::Live, 7);
    /// cursor.seek(&view, b"p")?;
    /// assert_eq!(cursor.entry(&view)?, Some(ripe));
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    pub fn get_at<'a>(
        &'a self,
        key: &[u8],
        sequence: u64,
        scratch: &'a mut Scratch<S, C::Run>,
    ) -> Result<Option<Entry<'a>>, ViewError<S, C>> {
        let Some(Candidate { selector, position, place }) = self.candidate(key, scratch)? else {
            return Ok(None);
        };
        let (run, Scratch { pin, lanes, .. }) = (&self.runs[usize::from(selector & RUN)], scratch);
        let newest = run.key(position, &mut lanes.claim(selector & RUN).state);
        let newest = newest.map_err(failed(run))?;
        if !self.is_same_key(key, newest.key) {
            return Ok(None);
        }
        let (is_seen, is_value) = (newest.sequence <= sequence, newest.is_value());
        let mut as_of = AsOf { view: self, sequence, pin, lanes };
        let seen = match is_seen {
            true => Some(as_of.see(place, selector, is_value)?),
            false => as_of.find_older(place.0, place.1)?,
        };
        seen.map(|seen| as_of.read(seen, true)).transpose()
    }

    /// A [`get`](Self::get) of the key whose search has been [begun](Self::begin_seek).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn end_get<'a>(
        &'a self,
        begun: BegunSeek<'_>,
        scratch: &'a mut Scratch<S, C::Run>,
    ) -> Result<Option<Entry<'a>>, ViewError<S, C>> {
        self.read_candidate(begun, scratch, C::Run::entry)
    }

    /// The same for [`get_key`](Self::get_key).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn end_get_key<'a>(
        &'a self,
        begun: BegunSeek<'_>,
        scratch: &'a mut Scratch<S, C::Run>,
    ) -> Result<Option<Entry<'a>>, ViewError<S, C>> {
        self.read_candidate(begun, scratch, C::Run::key)
    }

    /// Hints that `key` will be asked for soon. Call it for a batch of keys and then
    /// [`get`](Self::get) them, and their reads overlap. Any error is left for `get` to report.
    pub fn prefetch(&self, key: &[u8], scratch: &mut Scratch<S, C::Run>) {
        self.scout(key, scratch);
    }

    /// As [`prefetch`](Self::prefetch). It returns whether the index has shown that the key is very
    /// likely to be there.
    ///
    /// A slow source may fail a read whose bytes are on their way. This then hints what the search
    /// would most likely have read next, so that both come in one round trip.
    pub fn scout(&self, key: &[u8], scratch: &mut Scratch<S, C::Run>) -> bool {
        let (selector, from, distance) = match self.candidate(key, scratch) {
            Ok(Some(Candidate { selector, position, .. })) => (selector, position, 0),
            Ok(None) => return false,
            Err(_) => match self.nearest_despite_failure(key, &mut scratch.pin) {
                Some(nearest) => (nearest.selector, nearest.cursor_offset, nearest.distance.into()),
                None => return false,
            },
        };
        let state = &mut scratch.lanes.claim(selector & RUN).state;
        self.runs[usize::from(selector & RUN)].prefetch(from, distance..distance + 1, state);
        true
    }

    /// The entry that may have `key`, as far as the index alone tells. Its run is known to exist.
    #[cold]
    fn nearest_despite_failure(&self, key: &[u8], pin: &mut S::Pin) -> Option<Nearest> {
        let anchor = self.anchors.search(&self.source, &self.order, key, pin);
        let anchor = anchor.inspect_err(|_| self.hint_beneath_leaf(key, [0, 0])).ok()??;
        match self.search_segment(key, anchor, false) {
            Stage::Searched(_, nearest) if nearest.may_match => Some(nearest),
            _ => None,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read_candidate<'a>(
        &'a self,
        begun: BegunSeek<'_>,
        scratch: &'a mut Scratch<S, C::Run>,
        read: impl FnOnce(
            &'a C::Run,
            Position,
            &'a mut <C::Run as Run>::State,
        ) -> Result<Entry<'a>, <C::Run as Run>::Error>,
    ) -> Result<Option<Entry<'a>>, ViewError<S, C>> {
        let key = begun.key;
        let candidate = match begun.stage_in(self) {
            Stage::Searched(anchor, nearest) if nearest.may_match => {
                scratch.attach(self.fingerprint);
                let (selector, number) = (nearest.selector, nearest.selector & RUN);
                let (run, lane) = (&self.runs[usize::from(number)], scratch.lanes.claim(number));
                let position = run.advance_to_read(
                    nearest.cursor_offset,
                    nearest.distance.into(),
                    &mut lane.state,
                );
                let place = (anchor.segment, nearest.slot.into());
                Some(Candidate { selector, position: position.map_err(failed(run))?, place })
            }
            Stage::Untagged(_) | Stage::Searched(..) => None,
            _ => self.candidate(key, scratch)?,
        };
        let Some(Candidate { selector, position, .. }) = candidate else { return Ok(None) };
        let run = &self.runs[usize::from(selector & RUN)];
        let state = &mut scratch.lanes.claim(selector & RUN).state;
        let entry = read(run, position, state).map_err(failed(run))?;
        Ok(self.is_same_key(key, entry.key).then(|| entry.deleted_if(is_tombstone(selector))))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn is_same_key(&self, a: &[u8], b: &[u8]) -> bool {
        if O::IS_BYTEWISE { a == b } else { self.order.compare(a, b).is_eq() }
    }

    /// Its run is known to exist.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn candidate(
        &self,
        key: &[u8],
        scratch: &mut Scratch<S, C::Run>,
    ) -> Result<Option<Candidate>, ViewError<S, C>> {
        scratch.attach(self.fingerprint);
        self.kernel.run(FindCandidate { view: self, key, scratch })
    }
}

struct FindCandidate<'a, S: BlockSource, C: Runs, O> {
    view: &'a Remix<S, C, O>,
    key: &'a [u8],
    scratch: &'a mut Scratch<S, C::Run>,
}

impl<S: BlockSource, C: Runs, O: KeyOrder> Job for FindCandidate<'_, S, C, O> {
    type Output = Result<Option<Candidate>, ViewError<S, C>>;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn run<V: Vector>(self, vector: V) -> Self::Output {
        let Self { view, key, scratch: Scratch { pin, lanes, .. } } = self;
        let Some((segment, anchor)) = view.segment_of(key, pin)? else { return Ok(None) };
        let keys = Visit::Newest.slots(vector, segment.selectors);
        let tagged = match segment.tags() {
            Some(tags) => keys & vector.equal(tags, u8::MAX, layout::tag(key)),
            None => keys,
        };
        if tagged == 0 {
            return Ok(None);
        }
        let slot = match segment.splits() {
            Some(splits) if view.search == SegmentSearch::SplitBits => {
                let nearest = splits.nearest(vector, keys, key);
                (tagged >> nearest & 1 != 0).then_some(nearest)
            }
            _ => view.compare_keys((segment, anchor), tagged, key, view.search, lanes)?.ok(),
        };
        let Some(slot) = slot else { return Ok(None) };
        let (_, position, _) = lanes.reach(vector, &view.runs, &segment, slot)?;
        Ok(Some(Candidate {
            selector: segment.selector(slot),
            position,
            place: (segment.number, slot),
        }))
    }
}
