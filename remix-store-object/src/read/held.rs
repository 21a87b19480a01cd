//! Indexes, whose pieces stay in memory for as long as their files are open.
//!
//! The first reads fetch only the pages that they need. Once they have lost about as much time as
//! larger requests would take, each miss also brings a growing part of the rest.
//!
//! No piece is pushed out: an index that the budget cannot take is read block by block, which costs
//! far less than to fetch whole indexes in turn.

use std::collections::BTreeMap;
use std::ops::Range;

use remix_store::mutex::Mutex;
use remix_store::{Fetch, Share};

use super::object::Object;
use super::{LARGEST_REQUEST_BYTES, PAGE_BYTES};

/// So many misses bring nothing more, since one or two gets are all that some programs make.
const FREE_MISSES: u32 = 6;

/// What the next miss brings. It doubles with each, up to [`MOST_WARM_UP_BYTES`].
const FIRST_WARM_UP_BYTES: u64 = 256 << 10;
const MOST_WARM_UP_BYTES: u64 = 4 * LARGEST_REQUEST_BYTES;

/// What has been fetched of an object's index.
#[derive(Default)]
pub(super) struct Held(Mutex<Pieces>);

#[derive(Default)]
struct Pieces {
    /// By their starts. They do not overlap.
    by_start: BTreeMap<u64, (Fetch, Share)>,
    misses: u32,
}

impl Held {
    /// Holds bytes that are in memory already, if the budget has room.
    pub(super) fn keep(&self, object: &Object, fetch: Fetch) {
        let range = fetch.range();
        if let Some(share) = object.source.budget.take(range.end - range.start) {
            self.0.lock().by_start.insert(range.start, (fetch, share));
        }
    }

    /// The piece with the byte at `offset`, unless it has failed.
    pub(super) fn piece_at(&self, offset: u64) -> Option<Fetch> {
        self.0.lock().piece_at(offset).cloned()
    }

    /// Pieces that cover `range`, of which it fetches those that it lacks. `None` if the budget has no
    /// room for them.
    pub(super) fn cover(&self, object: &Object, range: Range<u64>) -> Option<Vec<Fetch>> {
        let start = range.start - range.start % PAGE_BYTES;
        let end = range.end.next_multiple_of(PAGE_BYTES).min(object.len);
        let (mut pieces, mut covering, mut at) = (self.0.lock(), Vec::new(), start);
        while at < end {
            let piece = match pieces.piece_at(at) {
                Some(piece) => piece.clone(),
                None => pieces.fetch(object, at..end)?,
            };
            at = piece.range().end;
            covering.push(piece);
        }
        Some(covering)
    }

    /// A reader has had to wait for a piece. It may have paid for more.
    pub(super) fn note_miss(&self, object: &Object) {
        let mut pieces = self.0.lock();
        pieces.misses = pieces.misses.saturating_add(1);
        let Some(paid) = pieces.misses.checked_sub(FREE_MISSES + 1) else { return };
        let mut allowance = (FIRST_WARM_UP_BYTES << paid.min(16)).min(MOST_WARM_UP_BYTES);
        // The anchors lie at the end, and serve every search.
        while let Some(gap) = pieces.last_gap(object).filter(|_| allowance > 0) {
            let least = gap.end.saturating_sub(allowance.min(LARGEST_REQUEST_BYTES));
            let wanted = gap.start.max(least.next_multiple_of(PAGE_BYTES))..gap.end;
            if wanted.is_empty() || pieces.fetch(object, wanted.clone()).is_none() {
                break;
            }
            allowance -= wanted.end - wanted.start;
        }
    }

    /// Drops the pieces that meet `range`.
    pub(super) fn forget(&self, range: &Range<u64>) {
        let is_apart = |piece: Range<u64>| piece.end <= range.start || range.end <= piece.start;
        self.0.lock().by_start.retain(|_, (piece, _)| is_apart(piece.range()));
    }
}

impl Pieces {
    /// A failure from before this call says nothing of how a new request would fare.
    fn piece_at(&mut self, offset: u64) -> Option<&Fetch> {
        let (&start, (piece, _)) = self.by_start.range(..=offset).next_back()?;
        if piece.has_failed() {
            self.by_start.remove(&start);
        }
        self.by_start.get(&start).map(|it| &it.0).filter(|it| it.range().contains(&offset))
    }

    /// Sends one request, for the start of `wanted`, which no piece has.
    fn fetch(&mut self, object: &Object, wanted: Range<u64>) -> Option<Fetch> {
        let next = self.by_start.range(wanted.start..).next().map_or(u64::MAX, |(&start, _)| start);
        let end = wanted.end.min(next).min(wanted.start + LARGEST_REQUEST_BYTES);
        let share = object.source.budget.take(end - wanted.start)?;
        let piece = object.request(wanted.start..end);
        self.by_start.insert(wanted.start, (piece.clone(), share));
        Some(piece)
    }

    fn last_gap(&self, object: &Object) -> Option<Range<u64>> {
        let mut end = object.len;
        for piece in self.by_start.values().rev().map(|(piece, _)| piece.range()) {
            if piece.end < end {
                return Some(piece.end..end);
            }
            end = piece.start;
        }
        Some(object.index_start..end).filter(|gap| !gap.is_empty())
    }
}
