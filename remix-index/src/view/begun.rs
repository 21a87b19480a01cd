//! A search in steps of one cache miss each, so that the misses of several searches overlap.

use super::anchor::{Anchor, Descent};
use super::layout::{self, RUN};
use super::segment::{SegmentSearch, Visit, slots_of_run};
use super::slots::{self, Slots};
use crate::kernel::{Job, Vector};
use crate::{BlockSource, KeyOrder, Position, Remix, Run, Runs};

/// A search for one key that is under way.
///
/// [`Remix::begin_seek`] or [`Cursor::begin_seek`](crate::Cursor::begin_seek) starts it, and
/// [`Cursor::end_seek`](crate::Cursor::end_seek) or [`Remix::end_get`] ends it, after any number of
/// calls of [`Remix::go_on`]. One that was begun in another view starts afresh.
///
/// ```
/// use remix_index::{Entry, Remix, RemixBuilder, Scratch, Table, TableBuilder};
///
/// let mut table = TableBuilder::new(1);
/// table.add(Entry::new(b"pear", b"ripe"))?;
/// let table = table.finish();
/// let runs = [Table::open(&table[..], table.len() as u64)?];
/// let index = RemixBuilder::new(2).build(&runs)?;
/// let view = Remix::open(&index[..], index.len() as u64, &runs[..])?;
///
/// let mut searches = [b"pear", b"plum"].map(|key| view.begin_seek(key));
/// while searches.iter_mut().fold(false, |any, search| view.go_on(search) | any) {}
/// let mut scratch = Scratch::default();
/// assert_eq!(view.end_get(searches[0], &mut scratch)?.unwrap().value, b"ripe");
/// assert!(view.end_get(searches[1], &mut scratch)?.is_none());
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct BegunSeek<'k> {
    pub(super) key: &'k [u8],
    view: u64,
    stage: Stage,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Stage {
    InAnchors(Descent),
    /// The segment is known, and has not been searched.
    AtSegment(Anchor),
    /// No entry of the segment has the key's tag.
    Untagged(Anchor),
    Searched(Anchor, Nearest),
    /// No step can help, and the end does all that is left. It also meets any failure again.
    Stopped(Option<Anchor>),
}

/// The only entry of a segment that can have the key.
#[derive(Clone, Copy, Debug)]
pub(super) struct Nearest {
    pub(super) slot: u8,
    pub(super) selector: u8,
    /// How many entries it lies after `cursor_offset`.
    pub(super) distance: u8,
    /// Whether its tag leaves that possible.
    pub(super) may_match: bool,
    pub(super) cursor_offset: Position,
}

impl<'k> BegunSeek<'k> {
    #[inline(always)]
    pub(super) fn new<S, C, O>(view: &Remix<S, C, O>, key: &'k [u8], stage: Stage) -> Self {
        Self { key, view: view.fingerprint, stage }
    }

    /// `false` once the steps have shown that no run has the key.
    #[inline]
    pub fn may_find(&self) -> bool {
        match self.stage {
            Stage::Untagged(_) => false,
            Stage::Searched(_, nearest) => nearest.may_match,
            _ => true,
        }
    }

    #[inline(always)]
    pub(super) fn stage_in<S, C, O>(&self, view: &Remix<S, C, O>) -> Stage {
        if self.view == view.fingerprint { self.stage } else { Stage::Stopped(None) }
    }
}

impl Stage {
    #[inline(always)]
    pub(super) fn anchor(self) -> Option<Anchor> {
        match self {
            Self::InAnchors(_) => None,
            Self::AtSegment(anchor) | Self::Untagged(anchor) | Self::Searched(anchor, _) => {
                Some(anchor)
            }
            Self::Stopped(anchor) => anchor,
        }
    }
}

impl Nearest {
    /// Starts to fetch it, with no I/O.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn announce<R: Run>(self, runs: &[R]) {
        if let Some(run) = runs.get(usize::from(self.selector & RUN)) {
            let distance = u32::from(self.distance);
            run.prefetch(self.cursor_offset, distance..distance, &mut R::State::default());
        }
    }
}

impl<S: BlockSource, C: Runs, O: KeyOrder> Remix<S, C, O> {
    /// Starts a search for `key`, and hints what its first step reads.
    #[inline]
    pub fn begin_seek<'k>(&self, key: &'k [u8]) -> BegunSeek<'k> {
        self.anchors.hint(&self.source, Descent::ROOT);
        BegunSeek::new(self, key, Stage::InAnchors(Descent::ROOT))
    }

    /// Takes one step of a search, hints what the next one reads, and returns whether there is
    /// one. The last hints the entry, if that may have the key. Any error is left for the end.
    ///
    /// It is meant for an index in memory. Take a step of each of several searches in turn, in one
    /// view or in many, and they wait for memory together.
    #[inline]
    pub fn go_on(&self, begun: &mut BegunSeek<'_>) -> bool {
        let key = begun.key;
        begun.stage = match begun.stage_in(self) {
            Stage::InAnchors(descent) => self.descend(key, descent),
            Stage::AtSegment(anchor) => self.search_segment(key, anchor, false),
            Stage::Untagged(_) | Stage::Searched(..) | Stage::Stopped(_) => return false,
        };
        matches!(begun.stage, Stage::InAnchors(_) | Stage::AtSegment(_))
    }

    /// A get needs the nearest entry only if that may have the key. A seek needs it in any case.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn search_segment(&self, key: &[u8], anchor: Anchor, is_for_seek: bool) -> Stage {
        let stage = self.kernel.run(FindNearest { view: self, key, anchor, is_for_seek });
        stage.unwrap_or(Stage::Stopped(Some(anchor)))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn descend(&self, key: &[u8], descent: Descent) -> Stage {
        let pin = &mut S::Pin::default();
        let Ok(Some(next)) = self.anchors.descend(&self.source, &self.order, key, descent, pin)
        else {
            return Stage::Stopped(None);
        };
        let Some(anchor) = self.anchors.reached(next) else {
            self.anchors.hint(&self.source, next);
            return Stage::InAnchors(next);
        };
        self.source.prefetch(core::slice::from_ref(&self.record_range(anchor.segment)));
        Stage::AtSegment(anchor)
    }
}

struct FindNearest<'a, S, C, O> {
    view: &'a Remix<S, C, O>,
    key: &'a [u8],
    anchor: Anchor,
    is_for_seek: bool,
}

impl<S: BlockSource, C: Runs, O: KeyOrder> Job for FindNearest<'_, S, C, O> {
    /// `None` if the index alone cannot tell.
    type Output = Option<Stage>;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn run<V: Vector>(self, vector: V) -> Option<Stage> {
        let (Self { view, key, anchor, is_for_seek }, pin) = (self, &mut S::Pin::default());
        let segment = view.segment(anchor.segment, pin).ok()?;
        let tagged =
            segment.tags().map_or(Slots::MAX, |it| vector.equal(it, u8::MAX, layout::tag(key)));
        if tagged == 0 && !is_for_seek {
            return Some(Stage::Untagged(anchor));
        }
        let keys = Visit::Newest.slots(vector, segment.selectors);
        let splits = segment.splits().filter(|_| view.search == SegmentSearch::SplitBits)?;
        let slot = splits.nearest(vector, Some(keys).filter(|&it| it != 0)?, key);
        let selector = segment.selector(slot);
        let earlier = slots_of_run(vector, segment.selectors, selector & RUN) & slots::before(slot);
        let nearest = Nearest {
            slot: slot as u8,
            selector,
            distance: earlier.count_ones() as u8,
            may_match: tagged.wrapping_shr(slot) & 1 != 0,
            cursor_offset: segment.cursor_offset(selector & RUN).ok()?,
        };
        if nearest.may_match {
            nearest.announce(&view.runs);
        }
        (usize::from(selector & RUN) < view.runs.len()).then_some(Stage::Searched(anchor, nearest))
    }
}
