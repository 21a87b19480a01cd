//! A memtable's range deletes, readable as of any sequence.
//!
//! Where deletes overlap, only the newest matters, so they are kept as disjoint *pieces* in a skip
//! list. A delete adds at most two pieces and unlinks those that it covers. Nothing is copied or
//! freed: each link remembers its earlier targets, and a reader follows the links as they were at
//! its sequence. This is partial persistence by "fat nodes".
//!
//! | Operation | Expected cost, among `n` deletes |
//! |---|---|
//! | a delete | O(log n) time, and amortised O(1) memory: its bounds and about 80 bytes |
//! | a look-up at the newest sequence | O(log n) |
//! | a look-up at an older sequence | O(log² n) |
//!
//! | Module | Subject |
//! |---|---|
//! | `skip_list` | the deletes, their pieces, and the search and update of the list |
//! | `links` | links that remember their earlier targets |
//! | `paged_array` | an array that grows while it is read |

mod links;
mod paged_array;
mod skip_list;

use std::sync::Arc;
use std::{fmt, iter};

#[cfg(test)]
pub(super) use links::WORDS_READ;
pub(super) use skip_list::ListView;
use skip_list::{ListVersion, SkipList};

use super::Sequence;
use crate::range::Span;
use crate::sync::OnceLock;

/// The two counts in front of an `Arc`'s contents.
const ARC_BYTES: usize = 2 * size_of::<usize>();

/// The keys from `start` up to but without `end`, whose newest delete is the one at `sequence`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DeletedRange<'a> {
    pub(crate) start: &'a [u8],
    /// `None` if the range has no upper bound.
    pub(crate) end: Option<&'a [u8]>,
    pub(crate) sequence: Sequence,
}

impl DeletedRange<'_> {
    pub(crate) fn span(self) -> Span {
        Span::new(self.start, self.end)
    }

    pub(super) fn ends_after(&self, key: &[u8]) -> bool {
        self.end.is_none_or(|end| key < end)
    }
}

/// All the range deletes of one memtable. It allocates nothing until the first.
#[derive(Default)]
pub(super) struct RangeDeletes {
    /// Readers call only [`OnceLock::get`], which neither waits nor writes.
    list: OnceLock<Arc<SkipList>>,
}

impl RangeDeletes {
    /// Adds a delete that is newer than all before it, and returns the bytes that this allocated.
    /// Only one thread at a time may call this.
    pub(super) fn push(&self, range: DeletedRange<'_>) -> usize {
        if let Some(list) = self.list.get() {
            return list.push(range);
        }
        let list = Arc::new(SkipList::default());
        let bytes = ARC_BYTES + size_of::<SkipList>() + list.push(range);
        assert!(self.list.set(list).is_ok(), "a memtable has one writer at a time");
        bytes
    }

    /// The deletes whose sequence is `at` or less, if there are any. It writes no shared memory.
    #[inline]
    pub(super) fn view(&self, at: Sequence) -> Option<ListView<'_>> {
        let list = self.list.get()?;
        Some(list.view(list.version_at(at)?))
    }

    /// As [`view`](Self::view), but the result holds a reference count in place of a borrow.
    #[inline]
    pub(super) fn snapshot(&self, at: Sequence) -> Option<DeletedRanges> {
        let list = self.list.get()?;
        list.version_at(at).map(|version| DeletedRanges { list: Arc::clone(list), version })
    }
}

/// The range deletes as of one sequence: disjoint pieces in key order, which may touch.
///
/// A clone is cheap. It can outlive the memtable, and keeps all of that memtable's range deletes
/// in memory.
#[derive(Clone)]
pub(crate) struct DeletedRanges {
    list: Arc<SkipList>,
    version: ListVersion,
}

impl DeletedRanges {
    #[inline]
    pub(super) fn view(&self) -> ListView<'_> {
        self.list.view(self.version)
    }

    /// The piece that holds `key`.
    pub(crate) fn covering(&self, key: &[u8]) -> Option<DeletedRange<'_>> {
        self.view().covering(key)
    }

    /// The pieces whose end is after `key`, ascending.
    pub(crate) fn iter_from<'a>(
        &'a self,
        key: &[u8],
    ) -> impl Iterator<Item = DeletedRange<'a>> + use<'a> {
        self.view().iter_from(key)
    }

    /// The pieces whose start is before `end`, or all of them, descending. The list has no
    /// backward links, so each step is a look-up.
    pub(crate) fn iter_before<'a>(
        &'a self,
        end: Option<&[u8]>,
    ) -> impl Iterator<Item = DeletedRange<'a>> + use<'a> {
        let view = self.view();
        iter::successors(view.last_before(end), move |piece| view.last_before(Some(piece.start)))
    }
}

impl fmt::Debug for DeletedRanges {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.iter_from(&[])).finish()
    }
}
