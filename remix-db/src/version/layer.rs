//! One layer of a keyspace, and the rule by which layers hide each other.
//!
//! **The newest layer that knows anything of a key decides.** A layer knows of a key if it has an
//! entry for it, or else a range delete that covers it. Each layer has applied its range deletes to
//! its own entries, so from outside they hide only the layers beneath. An operand is the
//! one entry that does not decide alone: it is folded into what the layers beneath it make.
//!
//! [`Layer::first_entry`] applies the rule to one key, and [`Merge`](crate::read::Merge) to a stream.

use super::{LevelSearch, Want};
use crate::catalog::Level;
use crate::entry::EntryKind;
use crate::memtable::{DeletedRange, DeletedRanges, Memtable, Sequence};
use crate::range::{Direction, Edge, Span};
use crate::{Bytes, Result};

#[derive(Clone, Copy)]
pub(crate) enum Layer<'a> {
    /// A memtable as of a sequence.
    Memtable(&'a Memtable, Sequence),
    Level(&'a Level),
}

/// The start and the end of a range delete. With no end it covers all later keys.
pub(crate) type Bounds<'a> = (&'a [u8], Option<&'a [u8]>);

/// What a walk that has come to a key finds of one layer's range deletes.
pub(crate) enum Probe<'a> {
    Covered(Bounds<'a>),
    /// None covers a key before this edge, or with `None` any key that way.
    ClearUntil(Edge<'a>),
}

/// One layer's range deletes. No two overlap.
#[derive(Clone)]
pub(crate) enum RangeDeletes<'a> {
    Memtable(DeletedRanges),
    /// Each partition's are read on first use.
    Level(&'a Level),
    /// A [union](Span::union).
    Spans(&'a [Span]),
}

impl<'a> Layer<'a> {
    /// Asks `layers` in turn, which must come newest first, and lends the entry of the first that
    /// knows of `key` to `read`. `None` if none does.
    #[inline(always)]
    pub(crate) fn first_entry<T>(
        layers: impl IntoIterator<Item = Self>,
        key: &[u8],
        want: Want,
        mut read: impl FnMut(EntryKind<'_>) -> T,
    ) -> Result<Option<T>> {
        for layer in layers {
            if let Some(result) = layer.get(key, want, &mut read)? {
                return Ok(Some(result));
            }
        }
        Ok(None)
    }

    /// Lends what this layer knows of `key` to `read`. A range delete reads as a tombstone.
    #[inline(always)]
    pub(crate) fn get<T>(
        self,
        key: &[u8],
        want: Want,
        read: impl FnOnce(EntryKind<'_>) -> T,
    ) -> Result<Option<T>> {
        match self {
            Self::Memtable(memtable, at) => Ok(memtable.get(key, at).map(read)),
            Self::Level(level) => LevelSearch::new(level, key).end(want, read),
        }
    }

    /// The range deletes that hide keys of the layers beneath, if it has any.
    #[inline]
    pub(crate) fn range_deletes(self) -> Option<RangeDeletes<'a>> {
        match self {
            Self::Memtable(memtable, at) => memtable.deleted_ranges(at).map(RangeDeletes::Memtable),
            Self::Level(level) => level.totals().hides_ranges.then_some(RangeDeletes::Level(level)),
        }
    }

    /// The [union](Span::union) of the range deletes of `layers`.
    pub(crate) fn deleted_spans(layers: impl IntoIterator<Item = Self>) -> Result<Vec<Span>> {
        let mut spans = Vec::new();
        for deleted in layers.into_iter().filter_map(Self::range_deletes) {
            spans.append(&mut deleted.clipped_to(&Span::default())?);
        }
        Ok(Span::union(spans))
    }
}

impl RangeDeletes<'_> {
    pub(crate) fn probe(&self, key: &[u8], direction: Direction) -> Result<Probe<'_>> {
        let (spans, beyond) = match self {
            Self::Memtable(ranges) => {
                let nearest = match direction {
                    Direction::Forward => ranges.iter_from(key).next(),
                    Direction::Backward => ranges.iter_before(Some(&Bytes::successor(key))).next(),
                };
                return Ok(Probe::new(nearest.map(bounds_of_piece), key, direction, None));
            }
            Self::Level(level) => {
                let spans = level.holding(key).map_or(Ok(&[][..]), |it| it.range_deletes())?;
                (spans, level.next_border(key, direction))
            }
            Self::Spans(spans) => (*spans, None),
        };
        let nearest = match direction {
            Direction::Forward => Span::first_ending_after(spans, key),
            Direction::Backward => spans[..spans.partition_point(|it| it.starts_by(key))].last(),
        };
        Ok(Probe::new(nearest.map(bounds_of_span), key, direction, beyond))
    }

    /// Those that overlap `span`, in the order in which a walk in `direction` meets them. Others
    /// may follow, beyond its far end.
    pub(crate) fn iter<'a>(
        &'a self,
        span: &'a Span,
        direction: Direction,
    ) -> Box<dyn Iterator<Item = Result<Bounds<'a>>> + 'a> {
        let of_union = move |union| {
            direction.walk(Span::overlapping(union, span)).map(|span| Ok(bounds_of_span(span)))
        };
        match (self, direction) {
            (Self::Memtable(ranges), Direction::Forward) => {
                Box::new(ranges.iter_from(&span.start).map(|piece| Ok(bounds_of_piece(piece))))
            }
            (Self::Memtable(ranges), Direction::Backward) => {
                Box::new(ranges.iter_before(span.end()).map(|piece| Ok(bounds_of_piece(piece))))
            }
            (Self::Level(level), _) => {
                let partitions = direction.walk(&level.partitions()[level.meeting(span)]);
                Box::new(partitions.flat_map(move |partition| {
                    let read = partition.range_deletes();
                    of_union(read.as_ref().copied().unwrap_or_default()).chain(read.err().map(Err))
                }))
            }
            (Self::Spans(union), _) => Box::new(of_union(union)),
        }
    }

    /// Their parts within `span`, as a [union](Span::union).
    pub(crate) fn clipped_to(&self, span: &Span) -> Result<Vec<Span>> {
        let mut union = Vec::<Span>::new();
        for bounds in self.iter(span, Direction::Forward) {
            let part = bounds.map(|(start, end)| Span::new(start, end))?.intersection(span);
            if part.is_empty() {
                break;
            }
            if !union.last_mut().is_some_and(|last| last.join(&part)) {
                union.push(part);
            }
        }
        Ok(union)
    }
}

impl<'a> Probe<'a> {
    /// `nearest` is the first range delete that the walk has not left. If there is none, the keys
    /// are clear until `beyond`.
    fn new(
        nearest: Option<Bounds<'a>>,
        key: &[u8],
        direction: Direction,
        beyond: Edge<'a>,
    ) -> Self {
        match nearest {
            Some((start, end)) if start <= key && end.is_none_or(|end| key < end) => {
                Self::Covered((start, end))
            }
            Some((start, end)) => Self::ClearUntil(direction.order(Some(start), end).0),
            None => Self::ClearUntil(beyond),
        }
    }
}

fn bounds_of_piece(piece: DeletedRange<'_>) -> Bounds<'_> {
    (piece.start, piece.end)
}

fn bounds_of_span(span: &Span) -> Bounds<'_> {
    (&span.start, span.end())
}
