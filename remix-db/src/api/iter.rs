//! Double-ended iterators over a range.

use std::iter::FusedIterator;

use super::Cursor;
use crate::range::Direction;
use crate::read::Pair;
use crate::version::Want;
use crate::{Bytes, Error, Result};

/// A cursor for each end. The iteration is over when they meet, or at the first error.
#[derive(Debug)]
struct Ends {
    front: Cursor,
    back: Option<Box<Cursor>>,
    want: Want,
    is_done: bool,
    /// The error of a skip, to be given once more.
    error: Option<Box<Error>>,
}

impl Ends {
    /// Moves one end on by `count` keys, and copies from the pair that it lands on.
    #[inline(always)]
    fn take<T>(
        &mut self,
        direction: Direction,
        count: u64,
        copy: impl FnOnce(Pair<'_>) -> T,
    ) -> Option<Result<T>> {
        if self.is_done {
            return self.error.take().map(|error| Err(*error));
        }
        let is_forward = direction == Direction::Forward;
        let (moving, other) = if is_forward {
            (&mut self.front, self.back.as_deref())
        } else {
            let back = self.back.get_or_insert_with(|| Box::new(self.front.twin(self.want)));
            (&mut **back, Some(&self.front))
        };
        let landed = match count {
            1 if is_forward => moving.next(),
            1 => moving.prev(),
            _ => moving.jump(direction, count),
        };
        let has_met = |key: &[u8]| match other.and_then(Cursor::current) {
            Some((taken, _)) if is_forward => key >= taken,
            Some((taken, _)) => key <= taken,
            None => false,
        };
        let item = landed.map(|pair| pair.filter(|(key, _)| !has_met(key)).map(copy)).transpose();
        self.is_done = !matches!(item, Some(Ok(_)));
        item
    }

    /// `Iterator::skip` calls `nth` and may throw its item away. If that were the only report of an
    /// error, the scan would just seem to end.
    fn skip<T>(
        &mut self,
        direction: Direction,
        skipped: usize,
        copy: impl FnOnce(Pair<'_>) -> T,
    ) -> Option<Result<T>> {
        let was_done = self.is_done;
        let item = self.take(direction, (skipped as u64).saturating_add(1), copy);
        if let (Some(Err(error)), false) = (&item, was_done) {
            self.error = Some(Box::new(error.clone()));
        }
        item
    }
}

/// The pairs of a range, as they were when it was made. See [`View::range`](crate::View::range).
///
/// [`nth`](Iterator::nth), and so [`skip`](Iterator::skip), pass keys without reading them, as
/// [`Cursor::skip`] does. An error ends the iteration. One from `nth` or `nth_back` is given twice,
/// so that it is not lost among the items that `skip` discards.
#[derive(Debug)]
#[must_use = "an iterator reads nothing until it is used"]
pub struct Iter(Ends);

/// The keys of a range, as [`Iter`] gives its pairs. See [`View::keys`](crate::View::keys).
#[derive(Debug)]
#[must_use = "an iterator reads nothing until it is used"]
pub struct Keys(Ends);

macro_rules! iterator {
    ($name:ident, $item:ty, $want:expr, $copy:expr) => {
        impl $name {
            pub(super) const WANT: Want = $want;

            #[inline]
            pub(super) fn new(front: Cursor) -> Self {
                Self(Ends { front, back: None, want: Self::WANT, is_done: false, error: None })
            }
        }

        impl Iterator for $name {
            type Item = Result<$item>;

            #[inline]
            fn next(&mut self) -> Option<Self::Item> {
                self.0.take(Direction::Forward, 1, $copy)
            }

            fn nth(&mut self, n: usize) -> Option<Self::Item> {
                self.0.skip(Direction::Forward, n, $copy)
            }

            fn last(mut self) -> Option<Self::Item> {
                self.next_back()
            }
        }

        impl DoubleEndedIterator for $name {
            #[inline]
            fn next_back(&mut self) -> Option<Self::Item> {
                self.0.take(Direction::Backward, 1, $copy)
            }

            fn nth_back(&mut self, n: usize) -> Option<Self::Item> {
                self.0.skip(Direction::Backward, n, $copy)
            }
        }

        impl FusedIterator for $name {}
    };
}

iterator!(Iter, (Bytes, Bytes), Want::Pair, |(key, value)| (key.into(), value.into()));
iterator!(Keys, Bytes, Want::Key, |(key, _)| key.into());
