//! Gets and scans of the memtables over the view.

use std::cmp::Ordering;
use std::fmt;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Arc;

use lsm_tree::merge::Merger;
use lsm_tree::mvcc_stream::MvccStream;
use lsm_tree::{InternalValue, Memtable, SeqNo, Slice};
use remix_index::{Kind, Scratch, SnapshotCursor, Visit};

use crate::index_file::Source;
use crate::indexed_tree::Layers;
use crate::{Error, TreeRun, View};

type Bounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);
type MemtableEntries<'a> = Box<dyn Iterator<Item = lsm_tree::Result<InternalValue>> + 'a>;

/// The order of a scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the least key up.
    Forward,
    /// From the greatest key down.
    Back,
}

/// The tree as of a sequence number.
pub struct Snapshot {
    layers: Arc<Layers>,
    seqno: SeqNo,
}

impl Snapshot {
    pub(crate) fn new(layers: Arc<Layers>, seqno: SeqNo) -> Self {
        Self { layers, seqno }
    }

    /// Those that have entries, the newest first.
    fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        self.layers.memtables.iter().rev().map(|it| &**it).filter(|it| !it.is_empty())
    }

    /// The value of `key`.
    pub fn get(&self, key: &[u8]) -> Result<Option<Slice>, Error> {
        if let Some(item) = self.memtables().find_map(|it| it.get(key, self.seqno)) {
            return Ok((!item.is_tombstone()).then_some(item.value));
        }
        let mut scratch = Scratch::default();
        let entry = self.layers.view.get_at(key, self.seqno, &mut scratch)?;
        Ok(entry.filter(|it| it.kind == Kind::Value).map(|it| it.value.into()))
    }

    /// The pairs between two bounds.
    pub fn range<'a>(&'a self, bounds: Bounds<'a>, direction: Direction) -> Scan<'a> {
        let (start, end) =
            if direction == Direction::Forward { bounds } else { (bounds.1, bounds.0) };
        Scan {
            view: &self.layers.view,
            cursor: SnapshotCursor::new(Visit::Live, self.seqno),
            direction,
            start: Some(start),
            end,
            is_cursor_spent: false,
            has_failed: false,
            memtables: self.memtables().next().map(|_| self.memtable_entries(bounds, direction)),
            ahead: None,
            lent: None,
        }
    }

    /// The newest version of each key that the snapshot sees, by the tree's own merge.
    fn memtable_entries<'a>(&'a self, bounds: Bounds<'_>, way: Direction) -> MemtableEntries<'a> {
        let bound = |bound: Bound<&[u8]>, included: SeqNo| {
            let seqno = if matches!(bound, Included(_)) { included } else { !included };
            bound.map(|key| InternalValue::new_tombstone(key, seqno).key)
        };
        // The tree has no empty key, and refuses to make one.
        let start =
            if matches!(bounds.0, Included([]) | Excluded([])) { Unbounded } else { bounds.0 };
        let end = if matches!(bounds.1, Included([]) | Excluded([])) {
            Excluded(&[0][..])
        } else {
            bounds.1
        };
        let seen = self.memtables().map(|memtable| {
            let entries = memtable.items.range((bound(start, SeqNo::MAX), bound(end, 0)));
            let seen = entries.filter(|it| it.key().seqno < self.seqno);
            seen.map(|it| Ok(InternalValue { key: it.key().clone(), value: it.value().clone() }))
        });
        let newest = MvccStream::new(Merger::new(seen.collect()));
        if way == Direction::Forward { Box::new(newest) } else { Box::new(newest.rev()) }
    }
}

/// A scan that lends each pair. Only the memtables' keys are compared; the tables come in order.
pub struct Scan<'a> {
    view: &'a View,
    cursor: SnapshotCursor<Source, TreeRun>,
    direction: Direction,
    /// Where to seek, until that is done.
    start: Option<Bound<&'a [u8]>>,
    end: Bound<&'a [u8]>,
    /// Whether the cursor's entry has been lent, or hidden by a memtable's.
    is_cursor_spent: bool,
    has_failed: bool,
    memtables: Option<MemtableEntries<'a>>,
    /// The memtables' next entry.
    ahead: Option<InternalValue>,
    lent: Option<InternalValue>,
}

/// A key and its value.
pub type Pair<'a> = (&'a [u8], &'a [u8]);

impl Scan<'_> {
    /// The next pair. A scan that has failed has lost its place, and gives no more.
    pub fn next_pair(&mut self) -> Result<Option<Pair<'_>>, Error> {
        if std::mem::replace(&mut self.has_failed, true) {
            return Err(Error::ScanFailed);
        }
        loop {
            self.move_cursor()?;
            if self.ahead.is_none() {
                self.ahead = self.memtables.as_mut().and_then(Iterator::next).transpose()?;
            }
            let Some(ahead) = &self.ahead else { break };
            let beneath = self.cursor.key(self.view)?;
            let order = beneath.map(|it| self.direction.compare(&ahead.key.user_key, it.key));
            if order == Some(Ordering::Greater) {
                break;
            }
            self.is_cursor_spent = order == Some(Ordering::Equal);
            if let Some(item) = self.ahead.take().filter(|item| !item.is_tombstone()) {
                let item = self.lent.insert(item);
                self.has_failed = false;
                return Ok(Some((&item.key.user_key, &item.value)));
            }
        }
        self.is_cursor_spent = true;
        let is_within = |key: &[u8]| match self.end {
            Included(end) => self.direction.compare(key, end).is_le(),
            Excluded(end) => self.direction.compare(key, end).is_lt(),
            Unbounded => true,
        };
        let entry = self.cursor.entry(self.view)?;
        self.has_failed = false;
        Ok(entry.filter(|it| is_within(it.key)).map(|it| (it.key, it.value)))
    }

    /// Brings the cursor to its next entry that has not been used.
    fn move_cursor(&mut self) -> Result<(), Error> {
        let (view, cursor) = (self.view, &mut self.cursor);
        if let Some(start) = self.start {
            match (start, self.direction) {
                (Unbounded, Direction::Forward) => cursor.first(view),
                (Unbounded, Direction::Back) => cursor.last(view),
                (Included(key) | Excluded(key), Direction::Forward) => cursor.seek(view, key),
                (Included(key) | Excluded(key), Direction::Back) => cursor.seek_for_prev(view, key),
            }?;
            if let Excluded(start) = start {
                self.is_cursor_spent = cursor.key(view)?.is_some_and(|it| it.key == start);
            }
            self.start = None;
        }
        if std::mem::take(&mut self.is_cursor_spent) {
            match self.direction {
                Direction::Forward => cursor.next(view),
                Direction::Back => cursor.prev(view),
            }?;
        }
        Ok(())
    }
}

impl Direction {
    /// `Less` if a scan meets `a` first.
    fn compare(self, a: &[u8], b: &[u8]) -> Ordering {
        if self == Self::Forward { a.cmp(b) } else { b.cmp(a) }
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("seqno", &self.seqno).finish_non_exhaustive()
    }
}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("cursor", &self.cursor).finish_non_exhaustive()
    }
}
