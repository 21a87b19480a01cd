//! The range deletes of a memtable as of one sequence, or of a staged view.
//!
//! They are kept as *boundaries*: each says which delete, if any, is the newest to cover the keys
//! from it to the next. The boundaries form a persistent treap, so a delete cuts out any number of
//! older ones in O(log n) and shares the rest with earlier states. A look-up allocates nothing,
//! and recursion, that of a drop included, goes only as deep as the treap.

use std::sync::Arc;
use std::{fmt, iter};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Sequence;
use crate::range::Span;

/// The two counts in front of an `Arc`'s contents.
const ARC_BYTES: usize = 2 * size_of::<usize>();

/// The keys from `start` up to but without `end`, which the delete at `sequence` covered last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DeletedRange<'a> {
    pub(crate) start: &'a [u8],
    /// `None` if the range has no upper bound.
    pub(crate) end: Option<&'a [u8]>,
    pub(crate) sequence: Sequence,
}

/// The range deletes as of one sequence: disjoint pieces in key order, which may touch.
/// A clone is cheap, and outlives the memtable.
#[derive(Clone, Default)]
pub(crate) struct DeletedRanges {
    root: Treap,
}

type Treap = Option<Arc<Boundary>>;

#[derive(Clone)]
struct Boundary {
    key: Arc<[u8]>,
    /// 0 if no delete covers the keys from here on.
    sequence: Sequence,
    /// Pseudo-random, and no less than either child's.
    priority: u64,
    lower: Treap,
    upper: Treap,
}

/// The keys between two neighbouring boundaries, or beyond the outermost.
struct Stretch<'a> {
    start: Option<&'a Boundary>,
    end: Option<&'a [u8]>,
}

impl<'a> Stretch<'a> {
    /// `None` if it is not deleted.
    fn piece(self) -> Option<DeletedRange<'a>> {
        let start = self.start.filter(|start| start.sequence != 0)?;
        Some(DeletedRange { start: &start.key, end: self.end, sequence: start.sequence })
    }
}

impl DeletedRanges {
    /// Ranges that are all of one age, or `None` if there are none. No span may be empty.
    pub(crate) fn of(spans: &[Span]) -> Option<Self> {
        let add = |ranges: Option<Self>, span: &Span| {
            let range = DeletedRange { start: &span.start, end: span.end(), sequence: 1 };
            Some(ranges.unwrap_or_default().with(range).0)
        };
        spans.iter().fold(None, add)
    }

    /// The parts of the pieces that lie in `span`, ascending.
    pub(crate) fn within<'a>(&'a self, span: &'a Span) -> impl Iterator<Item = Span> + use<'a> {
        let pieces = self.iter_from(&span.start).take_while(|piece| span.ends_after(piece.start));
        pieces.map(|piece| Span::new(piece.start, piece.end).intersection(span))
    }

    /// The piece that holds `key`.
    pub(crate) fn covering(&self, key: &[u8]) -> Option<DeletedRange<'_>> {
        self.stretch(|boundary| boundary <= key).piece()
    }

    /// The pieces whose end is after `key`, ascending.
    pub(crate) fn iter_from<'a>(
        &'a self,
        key: &[u8],
    ) -> impl Iterator<Item = DeletedRange<'a>> + use<'a> {
        let holding = |key: &[u8]| self.stretch(|boundary| boundary <= key);
        iter::successors(Some(holding(key)), move |stretch| stretch.end.map(holding))
            .filter_map(Stretch::piece)
    }

    /// The pieces whose start is before `end`, or all of them, descending.
    pub(crate) fn iter_before<'a>(
        &'a self,
        end: Option<&[u8]>,
    ) -> impl Iterator<Item = DeletedRange<'a>> + use<'a> {
        let last = self.stretch(|boundary| end.is_none_or(|end| boundary < end));
        let before = |start: &Boundary| self.stretch(|boundary| *boundary < *start.key);
        iter::successors(Some(last), move |stretch| stretch.start.map(before))
            .filter_map(Stretch::piece)
    }

    /// The stretch that starts at the last boundary for which `is_passed` holds.
    fn stretch(&self, is_passed: impl Fn(&[u8]) -> bool) -> Stretch<'_> {
        let (mut start, mut end) = (None, None);
        let mut next = &self.root;
        while let Some(boundary) = next {
            if is_passed(&boundary.key) {
                (start, next) = (Some(&**boundary), &boundary.upper);
            } else {
                (end, next) = (Some(&*boundary.key), &boundary.lower);
            }
        }
        Stretch { start, end }
    }

    /// These ranges with a newer one laid over them, and the bytes that the two do not share.
    pub(super) fn with(&self, range: DeletedRange<'_>) -> (Self, usize) {
        let boundary = |key: &[u8], sequence| {
            let priority = xxh3_64_with_seed(key, range.sequence);
            Some(Arc::new(Boundary {
                key: key.into(),
                sequence,
                priority,
                lower: None,
                upper: None,
            }))
        };
        let mut root = join(below(&self.root, range.start), boundary(range.start, range.sequence));
        if let Some(end) = range.end {
            let resumed = self.covering(end).map_or(0, |piece| piece.sequence);
            root = join(root, join(boundary(end, resumed), above(&self.root, end)));
        }
        let bytes = unshared_bytes(&root);
        (Self { root }, bytes)
    }
}

impl fmt::Debug for DeletedRanges {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.iter_from(&[])).finish()
    }
}

/// The boundaries less than `key`.
fn below(treap: &Treap, key: &[u8]) -> Treap {
    let top = treap.as_ref()?;
    if *top.key >= *key {
        return below(&top.lower, key);
    }
    Some(with_children(top, top.lower.clone(), below(&top.upper, key)))
}

/// The boundaries greater than `key`.
fn above(treap: &Treap, key: &[u8]) -> Treap {
    let top = treap.as_ref()?;
    if *top.key <= *key {
        return above(&top.upper, key);
    }
    Some(with_children(top, above(&top.lower, key), top.upper.clone()))
}

/// `top` itself if those are its children, and a copy otherwise.
fn with_children(top: &Arc<Boundary>, lower: Treap, upper: Treap) -> Arc<Boundary> {
    let same = |a: &Treap, b: &Treap| a.as_ref().map(Arc::as_ptr) == b.as_ref().map(Arc::as_ptr);
    if same(&lower, &top.lower) && same(&upper, &top.upper) {
        return Arc::clone(top);
    }
    Arc::new(Boundary { key: Arc::clone(&top.key), lower, upper, ..**top })
}

/// Joins two treaps. Every key of `lower` is less than every key of `upper`.
fn join(lower: Treap, upper: Treap) -> Treap {
    match (lower, upper) {
        (None, only) | (only, None) => only,
        (Some(mut lower), Some(upper)) if lower.priority >= upper.priority => {
            let top = Arc::make_mut(&mut lower);
            top.upper = join(top.upper.take(), Some(upper));
            Some(lower)
        }
        (lower, Some(mut upper)) => {
            let top = Arc::make_mut(&mut upper);
            top.lower = join(lower, top.lower.take());
            Some(upper)
        }
    }
}

/// The memory that dropping `treap` would free.
fn unshared_bytes(treap: &Treap) -> usize {
    let Some(top) = treap.as_ref().filter(|top| Arc::strong_count(top) == 1) else { return 0 };
    let key_bytes = if Arc::strong_count(&top.key) == 1 { ARC_BYTES + top.key.len() } else { 0 };
    let own_bytes = ARC_BYTES + size_of::<Boundary>() + key_bytes;
    own_bytes + unshared_bytes(&top.lower) + unshared_bytes(&top.upper)
}
