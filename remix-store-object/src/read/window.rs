//! Requests that grow while an object is read in order.

use std::mem;
use std::ops::Range;

use super::{LARGEST_REQUEST_BYTES, WIDE_BYTES};

/// A request that skips less than this is still in order, as those of an index's rebuild are.
const LONGEST_SKIP_BYTES: u64 = 128 << 10;

#[derive(Default)]
pub(super) struct Window {
    last: Option<Range<u64>>,
    /// Whether that was in order too. Two gets can follow one another by chance.
    was_in_order: bool,
}

impl Window {
    /// Where a request for `wanted` should end. What is added to it stays below `limit`.
    ///
    /// One within the last request is not in order: those bytes were pushed out unread, and more
    /// of them would be too.
    pub(super) fn widen(&mut self, wanted: Range<u64>, limit: u64) -> u64 {
        let is_before =
            |last: &Range<u64>| (last.end..last.end + LONGEST_SKIP_BYTES).contains(&wanted.start);
        let (last, mut end) = (self.last.take().filter(is_before), wanted.end);
        let was_in_order = mem::replace(&mut self.was_in_order, last.is_some());
        if let Some(last) = last.filter(|_| was_in_order) {
            let bytes = (4 * (last.end - last.start)).clamp(WIDE_BYTES, LARGEST_REQUEST_BYTES);
            end = end.max(limit.min(wanted.start + bytes));
        }
        self.last = Some(wanted.start..end);
        end
    }
}
