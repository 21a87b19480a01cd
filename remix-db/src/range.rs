//! Ranges of keys: the forms that callers give, and the one form used inside.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::iter;
use std::ops::{Bound, Range, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive};

use crate::Bytes;

/// A range of keys: any of Rust's six range forms, a pair of [`Bound`]s, or a [`Prefix`].
/// An inverted range is empty.
///
/// ```
/// # use remix_db::{Options, Prefix, SimDisk};
/// use std::ops::Bound::{Excluded, Included};
///
/// # let db = Options::new().open_store(SimDisk::new())?;
/// for key in ["a", "ab", "b", "c"] {
///     db.put(key, "")?;
/// }
/// assert_eq!(db.count(..)?, 4);
/// assert_eq!(db.count("a"..="b")?, 3);
/// assert_eq!(db.count((Excluded("a"), Included(vec![b'c'])))?, 3);
/// assert_eq!(db.count(Prefix("a"))?, 2);
/// # Ok::<(), remix_db::Error>(())
/// ```
pub trait KeyRange {
    /// The lower bound.
    fn lower(&self) -> Bound<Cow<'_, [u8]>>;

    /// The upper bound.
    fn upper(&self) -> Bound<Cow<'_, [u8]>>;
}

/// The range of all keys that start with these bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix<K>(pub K);

impl<K: AsRef<[u8]>> KeyRange for Prefix<K> {
    fn lower(&self) -> Bound<Cow<'_, [u8]>> {
        Bound::Included(self.0.as_ref().into())
    }

    fn upper(&self) -> Bound<Cow<'_, [u8]>> {
        let prefix = self.0.as_ref();
        let Some(last) = prefix.iter().rposition(|&byte| byte != u8::MAX) else {
            return Bound::Unbounded;
        };
        let mut end = prefix[..=last].to_vec();
        end[last] += 1;
        Bound::Excluded(end.into())
    }
}

fn borrowed<K: AsRef<[u8]>>(bound: Bound<&K>) -> Bound<Cow<'_, [u8]>> {
    bound.map(|key| key.as_ref().into())
}

macro_rules! key_range_by_range_bounds {
    ($($form:ident),*) => {$(
        impl<K: AsRef<[u8]>> KeyRange for $form<K> {
            fn lower(&self) -> Bound<Cow<'_, [u8]>> {
                borrowed(std::ops::RangeBounds::<K>::start_bound(self))
            }

            fn upper(&self) -> Bound<Cow<'_, [u8]>> {
                borrowed(std::ops::RangeBounds::<K>::end_bound(self))
            }
        }
    )*};
}

key_range_by_range_bounds!(Range, RangeInclusive, RangeFrom, RangeTo, RangeToInclusive);

impl KeyRange for RangeFull {
    #[inline]
    fn lower(&self) -> Bound<Cow<'_, [u8]>> {
        Bound::Unbounded
    }

    #[inline]
    fn upper(&self) -> Bound<Cow<'_, [u8]>> {
        Bound::Unbounded
    }
}

impl<A: AsRef<[u8]>, B: AsRef<[u8]>> KeyRange for (Bound<A>, Bound<B>) {
    fn lower(&self) -> Bound<Cow<'_, [u8]>> {
        borrowed(self.0.as_ref())
    }

    fn upper(&self) -> Bound<Cow<'_, [u8]>> {
        borrowed(self.1.as_ref())
    }
}

impl<R: KeyRange + ?Sized> KeyRange for &R {
    fn lower(&self) -> Bound<Cow<'_, [u8]>> {
        R::lower(self)
    }

    fn upper(&self) -> Bound<Cow<'_, [u8]>> {
        R::upper(self)
    }
}

/// The keys from `start` up to, but not including, `end`. The default is all keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) start: Bytes,
    pub(crate) end: Option<Bytes>,
}

impl Span {
    #[inline]
    pub(crate) fn new(start: &[u8], end: Option<&[u8]>) -> Self {
        Self { start: start.into(), end: end.map(Bytes::from) }
    }

    /// The keys from `first` to `last`, with both.
    pub(crate) fn inclusive(first: &[u8], last: &[u8]) -> Self {
        Self { start: first.into(), end: Some(Bytes::successor(last)) }
    }

    #[inline]
    pub(crate) fn of(range: &impl KeyRange) -> Self {
        let start = match range.lower() {
            Bound::Included(key) => Bytes::from(&*key),
            Bound::Excluded(key) => Bytes::successor(&key),
            Bound::Unbounded => Bytes::default(),
        };
        let end = match range.upper() {
            Bound::Included(key) => Some(Bytes::successor(&key)),
            Bound::Excluded(key) => Some(Bytes::from(&*key)),
            Bound::Unbounded => None,
        };
        Self { start, end }
    }

    #[inline]
    pub(crate) fn end(&self) -> Option<&[u8]> {
        self.end.as_deref()
    }

    /// The edges at which a walk enters and leaves it.
    #[inline]
    pub(crate) fn edges(&self, direction: Direction) -> (Edge<'_>, Edge<'_>) {
        direction.order(Some(&self.start), self.end())
    }

    #[inline]
    pub(crate) fn starts_by(&self, key: &[u8]) -> bool {
        self.start.is_empty() || *self.start <= *key
    }

    #[inline(always)]
    pub(crate) fn ends_after(&self, key: &[u8]) -> bool {
        self.end().is_none_or(|end| key < end)
    }

    #[inline]
    pub(crate) fn has(&self, key: &[u8]) -> bool {
        self.starts_by(key) && self.ends_after(key)
    }

    /// The part that a move went through to land on `key`, or to run off the end.
    pub(crate) fn up_to(&self, direction: Direction, key: Option<&[u8]>) -> Self {
        match (key, direction) {
            (Some(key), Direction::Forward) => Self::inclusive(&self.start, key),
            (Some(key), Direction::Backward) => Self::new(key, self.end()),
            (None, _) => self.clone(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.ends_after(&self.start)
    }

    /// Whether it has a key in common with the keys from `first` to `last`.
    pub(crate) fn meets(&self, first: &[u8], last: &[u8]) -> bool {
        self.starts_by(last) && self.ends_after(first)
    }

    /// Whether it has every key of `other`.
    pub(crate) fn contains(&self, other: &Self) -> bool {
        let reaches = |end| other.end().is_some_and(|others| others <= end);
        self.starts_by(&other.start) && self.end().is_none_or(reaches)
    }

    /// The least span that has the keys of both.
    pub(crate) fn hull(&self, other: &Self) -> Self {
        let end = self.end.as_ref().zip(other.end.as_ref()).map(|(a, b)| a.max(b).clone());
        Self { start: (&self.start).min(&other.start).clone(), end }
    }

    pub(crate) fn intersection(&self, other: &Self) -> Self {
        let end = [&self.end, &other.end].into_iter().flatten().min().cloned();
        Self { start: (&self.start).max(&other.start).clone(), end }
    }

    /// Takes in `other` if the two overlap or touch, and returns whether they did.
    pub(crate) fn join(&mut self, other: &Self) -> bool {
        let reaches = |a: &Self, b: &Self| a.end().is_none_or(|end| *b.start <= *end);
        let joins = reaches(self, other) && reaches(other, self);
        if joins {
            *self = self.hull(other);
        }
        joins
    }

    /// The same keys as `spans`, in as few as can hold them, in order.
    pub(crate) fn union(mut spans: Vec<Self>) -> Vec<Self> {
        spans.retain(|span| !span.is_empty());
        spans.sort_unstable_by(|a, b| a.start.cmp(&b.start));
        spans.dedup_by(|next, kept| kept.join(next));
        spans
    }

    /// The span of a [`union`](Self::union) that has `key`.
    #[inline]
    pub(crate) fn holding<'a>(union: &'a [Self], key: &[u8]) -> Option<&'a Self> {
        Self::first_ending_after(union, key).filter(|span| span.starts_by(key))
    }

    /// Whether one span of a [`union`](Self::union) has every key of `other`.
    pub(crate) fn any_contains(union: &[Self], other: &Self) -> bool {
        Self::holding(union, &other.start).is_some_and(|span| span.contains(other))
    }

    /// The spans of a [`union`](Self::union) that overlap `other`.
    pub(crate) fn overlapping<'a>(union: &'a [Self], other: &Self) -> &'a [Self] {
        let later = &union[union.partition_point(|span| !span.ends_after(&other.start))..];
        &later[..later.partition_point(|span| other.ends_after(&span.start))]
    }

    /// The memory that it takes, about.
    pub(crate) fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.start.len() + self.end().map_or(0, <[u8]>::len)
    }

    /// The first span of a [`union`](Self::union) that ends after `key`.
    pub(crate) fn first_ending_after<'a>(union: &'a [Self], key: &[u8]) -> Option<&'a Self> {
        union.get(union.partition_point(|span| !span.ends_after(key)))
    }
}

/// The place just before a key, or with `None` after all keys.
pub(crate) type Edge<'a> = Option<&'a [u8]>;

/// The way in which a cursor moves through the keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// A lower and an upper thing, in the order in which they are met.
    pub(crate) fn order<T>(self, lower: T, upper: T) -> (T, T) {
        if self == Self::Forward { (lower, upper) } else { (upper, lower) }
    }

    /// `Less` if a walk meets `a` before `b`.
    pub(crate) fn compare(self, a: Edge<'_>, b: Edge<'_>) -> Ordering {
        let (a, b) = self.order((a.is_none(), a), (b.is_none(), b));
        a.cmp(&b)
    }

    /// The edge that a walk meets first.
    pub(crate) fn nearer<'a>(self, a: Edge<'a>, b: Edge<'a>) -> Edge<'a> {
        if self.compare(a, b).is_le() { a } else { b }
    }

    /// The edge at which a walk comes to `key`.
    pub(crate) fn edge_before(self, key: &[u8]) -> Bytes {
        if self == Self::Forward { key.into() } else { Bytes::successor(key) }
    }

    /// The keys that a walk passes from one edge to another.
    pub(crate) fn between(self, near: Edge<'_>, far: Edge<'_>) -> Span {
        match self.order(near, far) {
            (Some(start), end) => Span::new(start, end),
            (None, _) => Span::new(&[], Some(&[])),
        }
    }

    /// Items that are in key order, in the order in which they are met.
    pub(crate) fn walk<T>(self, items: &[T]) -> impl Iterator<Item = &T> {
        let mut items = items.iter();
        iter::from_fn(move || if self == Self::Forward { items.next() } else { items.next_back() })
    }
}
