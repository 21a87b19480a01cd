//! The cursor, which lends its bytes.
//!
//! Only the quickest step is inline, so that the index's search is compiled here alone.

use std::fmt;
use std::time::SystemTime;

use crate::instance::{Handle, Read};
use crate::range::{Direction, Span};
use crate::read::{self, OwnedCursor, Pair, ReadState};
use crate::sharded_arc::Shard;
use crate::version::Want;
use crate::{Bytes, Error, Result};

/// Up to this many keys are quicker to step over than to count.
const SHORT_SKIP: u64 = 8;

enum Place {
    New,
    /// The layers' cursors are set for moving this way.
    OnKey(Direction),
    RanOff(Direction),
    /// A step must not go on as if nothing were missing. A seek starts afresh.
    Failed(Box<Error>),
    /// The view had no keyspace to read.
    Invalid(Box<Error>),
}

impl Place {
    #[cold]
    fn failed(error: &Error) -> Self {
        Self::Failed(Box::new(error.clone()))
    }
}

/// A place in a range of keys, as they were when it was made. It lends each pair and copies nothing.
///
/// Every move returns the pair that the cursor lands on. One that ran off an end returns `None`
/// until it turns round, and then yields the key at that end. On a new cursor, `next` is `first`
/// and `prev` is `last`. After an error, `next`, `prev` and `skip` repeat it until the next seek.
///
/// ```
/// # use remix_db::{Options, SimDisk};
/// # let db = Options::new().open_store(SimDisk::new())?;
/// for key in ["ant", "bee", "cat"] {
///     db.put(key, "")?;
/// }
/// let mut cursor = db.cursor(..);
/// assert_eq!(cursor.seek("b")?.unwrap().0, b"bee");
/// assert_eq!(cursor.prev()?.unwrap().0, b"ant");
/// assert_eq!(cursor.skip(3)?, None);
/// assert_eq!(cursor.prev()?.unwrap().0, b"cat");
/// # Ok::<(), remix_db::Error>(())
/// ```
pub struct Cursor {
    layers: OwnedCursor,
    place: Place,
    span: Span,
    /// Last, so that the store outlives all that is read from it.
    handle: Shard<Handle>,
}

impl Cursor {
    #[inline]
    pub(super) fn new(
        handle: Shard<Handle>,
        state: Result<ReadState>,
        span: Span,
        want: Want,
    ) -> Self {
        let (state, place) = match state {
            Ok(state) => (state, Place::New),
            Err(error) => (ReadState::empty(), Place::Invalid(Box::new(error))),
        };
        Self { layers: OwnedCursor::new(state, want), place, span, handle }
    }

    /// A new cursor on the same range and moment.
    pub(super) fn twin(&self, want: Want) -> Self {
        let state = self.check_valid().map(|()| self.layers.state().clone());
        Self::new(self.handle.clone(), state, self.span.clone(), want)
    }

    /// The pair that it stands on.
    #[inline]
    pub fn current(&self) -> Option<(&[u8], &[u8])> {
        if matches!(self.place, Place::OnKey(_)) { self.layers.pair() } else { None }
    }

    /// When that pair expires. `None` if it never does, or there is no pair.
    pub fn expiry(&self) -> Option<SystemTime> {
        self.current().and_then(|_| self.layers.expiry().to_system())
    }

    /// Moves to the first key of its range that is at or after `key`. If there is none, it has run
    /// off the far end.
    #[inline]
    pub fn seek(&mut self, key: impl AsRef<[u8]>) -> Result<Option<(&[u8], &[u8])>> {
        self.seek_from(key.as_ref())
    }

    /// Moves to the last key of its range that is at or before `key`. If there is none, it has run
    /// off the near end.
    pub fn seek_for_prev(&mut self, key: impl AsRef<[u8]>) -> Result<Option<(&[u8], &[u8])>> {
        self.seek_before(Some(&Bytes::successor(key.as_ref())))
    }

    /// Moves to the first key of its range.
    pub fn first(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.seek_from(&[])
    }

    /// Moves to the last key of its range.
    pub fn last(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.seek_before(None)
    }

    /// Moves to the next key.
    #[expect(clippy::should_implement_trait, reason = "an `Iterator` cannot lend")]
    #[inline]
    pub fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        if !self.is_stepping(Direction::Forward) {
            return self.step_with_care(Direction::Forward);
        }
        if self.layers.next_in_bottom() {
            return Ok(self.layers.pair_in_bottom());
        }
        self.next_slowly()
    }

    /// Every step but the quickest. A value that has yet to expire is the next quickest.
    #[inline(never)]
    fn next_slowly(&mut self) -> Result<Option<Pair<'_>>> {
        if self.layers.next_expiring_in_bottom() {
            return Ok(self.layers.expiring_pair_in_bottom());
        }
        self.step_forward()
    }

    #[inline(never)]
    fn step_forward(&mut self) -> Result<Option<Pair<'_>>> {
        self.step_on(Direction::Forward)
    }

    /// Moves to the previous key.
    pub fn prev(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.step(Direction::Backward)
    }

    /// As [`next`](Self::next), `count` times. The keys on the way are not read, and the cost is that
    /// of a [`count`](crate::View::count).
    pub fn skip(&mut self, count: u64) -> Result<Option<(&[u8], &[u8])>> {
        self.jump(Direction::Forward, count)
    }

    /// `count` steps in either direction.
    pub(super) fn jump(&mut self, direction: Direction, count: u64) -> Result<Option<Pair<'_>>> {
        self.check_may_step()?;
        if count <= SHORT_SKIP {
            self.layers.set_passing(count > 1);
            let passed = (1..count).try_for_each(|_| self.step(direction).map(drop));
            self.layers.set_passing(false);
            passed?;
            return if count == 0 { Ok(self.current()) } else { self.step(direction) };
        }
        let Some(ahead) = self.ahead(direction) else { return Ok(None) };
        let target = read::nth_key(self.layers.state(), &ahead, direction, count - 1);
        let target = target.map_err(|error| self.fail(error))?;
        self.layers.state().note_read(|| ahead.up_to(direction, target.as_deref()));
        match (target, direction) {
            (Some(key), Direction::Forward) => self.seek_from(&key),
            (Some(key), Direction::Backward) => self.seek_for_prev(key),
            (None, _) => {
                self.place = Place::RanOff(direction);
                Ok(None)
            }
        }
    }

    /// The part of its range that lies that way; `None` if it has run off that end.
    fn ahead(&self, direction: Direction) -> Option<Span> {
        match (self.current(), direction) {
            (Some((key, _)), Direction::Forward) => {
                Some(Span { start: Bytes::successor(key), end: self.span.end.clone() })
            }
            (Some((key, _)), Direction::Backward) => Some(Span::new(&self.span.start, Some(key))),
            (None, _) if matches!(self.place, Place::RanOff(way) if way == direction) => None,
            (None, _) => Some(self.span.clone()),
        }
    }

    /// Whether a step needs no [care](Self::step_with_care).
    #[inline(always)]
    fn is_stepping(&self, direction: Direction) -> bool {
        matches!(self.place, Place::OnKey(way) if way == direction)
            && self.layers.state().transaction.is_none()
            && self.handle.is_open()
    }

    #[inline(always)]
    fn step(&mut self, direction: Direction) -> Result<Option<Pair<'_>>> {
        if !self.is_stepping(direction) {
            return self.step_with_care(direction);
        }
        self.step_on(direction)
    }

    /// A step of a cursor that [is stepping](Self::is_stepping) that way.
    #[inline(always)]
    fn step_on(&mut self, direction: Direction) -> Result<Option<Pair<'_>>> {
        let pair = self.layers.step(direction, &self.span);
        match &pair {
            Ok(Some(_)) => {}
            Ok(None) => self.place = Place::RanOff(direction),
            Err(error) => self.place = Place::failed(error),
        }
        pair
    }

    /// A step that starts, turns round, or must be recorded for a transaction.
    #[inline(never)]
    fn step_with_care(&mut self, direction: Direction) -> Result<Option<Pair<'_>>> {
        self.check_may_step()?;
        let Some(ahead) = self.ahead(direction) else { return Ok(None) };
        let is_seek = !matches!(self.place, Place::OnKey(way) if way == direction);
        let moved = match is_seek {
            true => self.layers.seek(ahead.edges(direction).0, direction, &self.span),
            false => self.layers.step(direction, &self.span).map(drop),
        };
        self.land(moved, direction, is_seek)?;
        self.note_move(direction, || ahead)
    }

    fn check_may_step(&self) -> Result<()> {
        self.handle.check_open()?;
        if let Place::Failed(error) | Place::Invalid(error) = &self.place {
            return Err(Error::clone(error));
        }
        Ok(())
    }

    fn seek_from(&mut self, key: &[u8]) -> Result<Option<Pair<'_>>> {
        self.check_valid()?;
        let start = if self.span.starts_by(key) { key } else { &self.span.start };
        let moved = self.layers.seek(Some(start), Direction::Forward, &self.span);
        self.land(moved, Direction::Forward, true)?;
        self.note_move(Direction::Forward, || Span::new(key, None).intersection(&self.span))
    }

    fn seek_before(&mut self, end: Option<&[u8]>) -> Result<Option<Pair<'_>>> {
        self.check_valid()?;
        let within = end.filter(|end| self.span.ends_after(end)).or(self.span.end());
        let moved = self.layers.seek(within, Direction::Backward, &self.span);
        self.land(moved, Direction::Backward, true)?;
        self.note_move(Direction::Backward, || Span::new(&[], end).intersection(&self.span))
    }

    /// Ends a move, and sets the place.
    #[inline(always)]
    fn land(&mut self, moved: Result<()>, direction: Direction, is_seek: bool) -> Result<()> {
        moved.map_err(|error| self.fail(error))?;
        let Some((key, _)) = self.layers.pair() else {
            self.place = Place::RanOff(direction);
            return Ok(());
        };
        if is_seek {
            Read::Seek.pay(&self.layers.state().layers, key, &self.handle);
        }
        self.place = Place::OnKey(direction);
        Ok(())
    }

    /// Returns where a move into `ahead` has landed. Only the keys up to there have been read.
    #[inline]
    fn note_move(
        &self,
        direction: Direction,
        ahead: impl FnOnce() -> Span,
    ) -> Result<Option<Pair<'_>>> {
        let (pair, state) = (self.layers.pair(), self.layers.state());
        if state.transaction.is_some() {
            state.note_read(|| ahead().up_to(direction, pair.map(|(key, _)| key)));
            state.note_expiry(self.layers.expiry());
        }
        Ok(pair)
    }

    #[inline]
    fn check_valid(&self) -> Result<()> {
        self.handle.check_open()?;
        if let Place::Invalid(error) = &self.place { Err(Error::clone(error)) } else { Ok(()) }
    }

    #[cold]
    fn fail(&mut self, error: Error) -> Error {
        self.place = Place::failed(&error);
        error
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = self.current().map(|(key, _)| Bytes::from(key));
        f.debug_struct("Cursor")
            .field("range", &self.span)
            .field("key", &key)
            .finish_non_exhaustive()
    }
}
