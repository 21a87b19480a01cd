//! Driving a view and the naive merge side by side.

use std::fmt::Debug;
use std::ops::Bound;

use fastrand::Rng;
use remix_index::{
    BegunSeek, BlockSource, Cursor, Entry, Error, Kernel, KeyOrder, Remix, Run, Scratch,
    SegmentSearch, Visit,
};

use super::model::Model;

pub(crate) const VISITS: [Visit; 3] = [Visit::Live, Visit::Newest, Visit::Every];

pub(crate) const SEARCHES: [SegmentSearch; 4] = [
    SegmentSearch::SplitBits,
    SegmentSearch::SameBlock,
    SegmentSearch::Full,
    SegmentSearch::Partial,
];

type Failure<S, R> = Error<<S as BlockSource>::Error, <R as Run>::Error>;

/// Scans both ways, then makes `steps` random moves and queries for each kernel, search and kind
/// of visit. Every result must be the model's, and none an error.
pub(crate) fn assert_agrees<S: BlockSource<Error: Debug>, R: Run<Error: Debug>, O: KeyOrder>(
    view: Remix<S, &[R], O>,
    model: &Model<O>,
    seed: u64,
    steps: usize,
) {
    let errors = errors_or_agreement::<16, _, _, _>(view, model, seed, steps);
    assert!(errors.is_empty(), "{:?}", errors[0]);
}

/// As [`assert_agrees`], for any number of lanes. It goes on after errors, and returns them.
pub(crate) fn errors_or_agreement<const LANES: usize, S: BlockSource, R: Run, O: KeyOrder>(
    mut view: Remix<S, &[R], O>,
    model: &Model<O>,
    seed: u64,
    steps: usize,
) -> Vec<Failure<S, R>> {
    let random = &mut Rng::with_seed(seed);
    let mut errors = Vec::new();
    let live = model.stops(Visit::Live);
    assert_eq!(view.live_keys(), live.len() as u64);
    let mut pairs = VISITS.map(|visit| Pair::<S, R, O, LANES>::new(model, visit));
    for pair in &mut pairs {
        errors.extend(pair.scan(&view, &Move::Next).err());
        errors.extend(pair.scan(&view, &Move::Prev).err());
    }
    let mut scratch = Scratch::default();
    for kernel in Kernel::available() {
        for search in SEARCHES {
            view = view.with_kernel(kernel).with_search(search);
            for pair in &mut pairs {
                for _ in 0..steps {
                    errors.extend(pair.random_step(&view, random).err());
                    errors.extend(pair.random_step(&view, random).err());
                    errors.extend(get(&view, model, &mut scratch, random).err());
                    errors.extend(count(&view, model, &live, random).err());
                }
            }
        }
    }
    errors
}

pub(crate) fn get<S: BlockSource, R: Run, O: KeyOrder>(
    view: &Remix<S, &[R], O>,
    model: &Model<O>,
    scratch: &mut Scratch<S, R>,
    random: &mut Rng,
) -> Result<(), Failure<S, R>> {
    let key = model.nearby_key(random);
    if random.u8(..4) == 0 {
        view.prefetch(&model.nearby_key(random), scratch);
    }
    if random.u8(..3) == 0 {
        let begun = in_steps(view, &key, random.u8(..6));
        assert!(begun.may_find() || model.get(&key).is_none());
        assert_eq!(view.end_get(begun, scratch)?, model.get(&key), "get {key:?} in steps");
    }
    if random.bool() {
        assert_eq!(view.get(&key, scratch)?, model.get(&key), "get {key:?}");
    } else {
        assert_same_key(view.get_key(&key, scratch)?, model.get(&key));
    }
    Ok(())
}

/// A search that has taken at most so many steps.
fn in_steps<'k, S: BlockSource, R: Run, O: KeyOrder>(
    view: &Remix<S, &[R], O>,
    key: &'k [u8],
    mut steps: u8,
) -> BegunSeek<'k> {
    let mut begun = view.begin_seek(key);
    while steps > 0 && view.go_on(&mut begun) {
        steps -= 1;
    }
    begun
}

fn count<S: BlockSource, R: Run, O: KeyOrder>(
    view: &Remix<S, &[R], O>,
    model: &Model<O>,
    live: &[usize],
    random: &mut Rng,
) -> Result<(), Failure<S, R>> {
    let (low, high) = (&model.nearby_key(random)[..], &model.nearby_key(random)[..]);
    let (start, first) = match random.u8(..3) {
        0 => (Bound::Unbounded, 0),
        1 => (Bound::Included(low), model.below(low)),
        _ => (Bound::Excluded(low), model.through(low)),
    };
    let (end, beyond) = match random.u8(..3) {
        0 => (Bound::Unbounded, usize::MAX),
        1 => (Bound::Included(high), model.through(high)),
        _ => (Bound::Excluded(high), model.below(high)),
    };
    let expected = count_below(live, beyond).saturating_sub(count_below(live, first));
    assert_eq!(view.count(start, end)?, expected as u64, "count {start:?}, {end:?}");
    Ok(())
}

/// The value may be left out, but may not be wrong.
fn assert_same_key(found: Option<Entry<'_>>, mut expected: Option<Entry<'_>>) {
    if let (Some([]), Some(expected)) = (found.map(|found| found.value), &mut expected) {
        expected.value = &[];
    }
    assert_eq!(found, expected);
}

fn count_below(stops: &[usize], version: usize) -> usize {
    stops.partition_point(|&stop| stop < version)
}

#[derive(Debug)]
pub(crate) enum Move {
    First,
    Last,
    Next,
    Prev,
    Seek(Vec<u8>),
    SeekInHalves(Vec<u8>),
    SeekInSteps(Vec<u8>, u8),
    SeekForPrev(Vec<u8>),
    Skip(u64),
    SeekRank(u64),
}

#[derive(Clone, Copy, Debug)]
enum Place {
    Nowhere,
    BeforeFirst,
    /// The number of a version.
    On(usize),
    AfterLast,
}

/// A cursor, and where it should be.
pub(crate) struct Pair<'a, S: BlockSource, R: Run, O, const LANES: usize> {
    pub(crate) cursor: Cursor<S, R, LANES>,
    model: &'a Model<O>,
    stops: Vec<usize>,
    live: Vec<usize>,
    place: Place,
}

impl<'a, S: BlockSource, R: Run, O: KeyOrder, const LANES: usize> Pair<'a, S, R, O, LANES> {
    pub(crate) fn new(model: &'a Model<O>, visit: Visit) -> Self {
        let (stops, live) = (model.stops(visit), model.stops(Visit::Live));
        Self { cursor: Cursor::with_lanes(visit), model, stops, live, place: Place::Nowhere }
    }

    /// Goes on until it has run off the end.
    fn scan(&mut self, view: &Remix<S, &[R], O>, step: &Move) -> Result<(), Failure<S, R>> {
        while self.step(view, step)? {
            let expected = self.expected();
            assert_eq!(self.cursor.entry(view)?, expected);
        }
        Ok(())
    }

    pub(crate) fn random_step(
        &mut self,
        view: &Remix<S, &[R], O>,
        random: &mut Rng,
    ) -> Result<(), Failure<S, R>> {
        let distances = [0, 1, random.u64(..70), random.u64(..=self.live.len() as u64), u64::MAX];
        let distance = distances[random.usize(..distances.len())];
        let step = match random.u8(..16) {
            0 => Move::First,
            1 => Move::Last,
            2..=4 => Move::Next,
            5..=7 => Move::Prev,
            8 => Move::SeekInHalves(self.model.nearby_key(random)),
            9 => Move::SeekInSteps(self.model.nearby_key(random), random.u8(..8)),
            10 => Move::Seek(self.model.nearby_key(random)),
            11..=12 => Move::SeekForPrev(self.model.nearby_key(random)),
            13..=14 => Move::Skip(distance),
            _ => Move::SeekRank(distance),
        };
        if random.u8(..16) == 0 {
            self.cursor.set_read_ahead([0, 1, 5, 32, 200, u32::MAX][random.usize(..6)]);
        }
        self.step(view, &step)?;
        let expected = self.expected();
        // A move must not depend on whether the last entry was read.
        match random.u8(..5) {
            0 => {}
            1 => assert_eq!(self.cursor.rank(view)?, self.rank(), "rank after {step:?}"),
            2 => assert_same_key(self.cursor.key(view)?, expected),
            _ => assert_eq!(self.cursor.entry(view)?, expected, "after {step:?}"),
        }
        Ok(())
    }

    pub(crate) fn step(
        &mut self,
        view: &Remix<S, &[R], O>,
        step: &Move,
    ) -> Result<bool, Failure<S, R>> {
        let (from, to) = (self.place, self.destination(step));
        self.place = Place::Nowhere;
        let moved = make(&mut self.cursor, view, step);
        if moved.is_err() {
            assert_eq!(self.cursor.slot(), None, "a failed {step:?} must leave it nowhere");
        }
        let is_on_entry = moved?;
        self.place = to;
        let version = if let Place::On(at) = to { Some(&self.model.versions[at]) } else { None };
        assert_eq!(is_on_entry, version.is_some(), "{step:?} from {from:?}");
        assert_eq!(
            self.cursor.slot().map(|slot| (slot.run(), slot.is_old_version(), slot.is_deleted())),
            version.map(|version| (version.run, version.is_old, version.write.value.is_none())),
            "{step:?} from {from:?}"
        );
        Ok(is_on_entry)
    }

    pub(crate) fn expected(&self) -> Option<Entry<'a>> {
        let Place::On(at) = self.place else { return None };
        Some(self.model.versions[at].write.entry())
    }

    fn rank(&self) -> u64 {
        match self.place {
            Place::Nowhere | Place::BeforeFirst => 0,
            Place::On(at) => count_below(&self.live, at) as u64,
            Place::AfterLast => self.live.len() as u64,
        }
    }

    fn destination(&self, step: &Move) -> Place {
        let nth = |stops: &[usize], n: u64| {
            stops.get(n as usize).map_or(Place::AfterLast, |&at| Place::On(at))
        };
        let from = |version, n| nth(&self.stops[count_below(&self.stops, version)..], n);
        let before = |version| {
            let earlier = &self.stops[..count_below(&self.stops, version)];
            earlier.last().map_or(Place::BeforeFirst, |&at| Place::On(at))
        };
        let ahead = |n| match self.place {
            Place::Nowhere | Place::BeforeFirst => from(0, n),
            Place::On(at) => from(at + 1, n),
            Place::AfterLast => Place::AfterLast,
        };
        match (step, self.place) {
            (Move::First, _) => from(0, 0),
            (Move::Last, _) | (Move::Prev, Place::Nowhere | Place::AfterLast) => before(usize::MAX),
            (Move::Prev, Place::On(at)) => before(at),
            (Move::Prev, Place::BeforeFirst) | (Move::Skip(0), _) => self.place,
            (Move::Next, _) => ahead(0),
            (Move::Skip(count), _) => ahead(count - 1),
            (Move::Seek(key) | Move::SeekInHalves(key) | Move::SeekInSteps(key, _), _) => {
                from(self.model.below(key), 0)
            }
            (Move::SeekForPrev(key), _) => before(self.model.through(key)),
            (Move::SeekRank(rank), _) => nth(&self.live, *rank),
        }
    }
}

#[inline(never)]
pub(crate) fn make<S: BlockSource, R: Run, O: KeyOrder, const LANES: usize>(
    cursor: &mut Cursor<S, R, LANES>,
    view: &Remix<S, &[R], O>,
    step: &Move,
) -> Result<bool, Failure<S, R>> {
    match step {
        Move::First => cursor.first(view),
        Move::Last => cursor.last(view),
        Move::Next => cursor.next(view),
        Move::Prev => cursor.prev(view),
        Move::Seek(key) => cursor.seek(view, key),
        Move::SeekInHalves(key) => {
            let begun = cursor.begin_seek(view, key)?;
            assert_eq!(cursor.slot(), None);
            cursor.end_seek(view, begun)
        }
        Move::SeekInSteps(key, steps) => {
            let mut begun = in_steps(view, key, *steps);
            cursor.prepare_end(view, &mut begun, steps.is_multiple_of(2));
            cursor.end_seek(view, begun)
        }
        Move::SeekForPrev(key) => cursor.seek_for_prev(view, key),
        Move::Skip(count) => cursor.skip(view, *count),
        Move::SeekRank(rank) => cursor.seek_rank(view, *rank),
    }
}
