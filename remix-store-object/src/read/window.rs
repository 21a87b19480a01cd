//! Requests that grow while an object is read in order.

use std::ops::Range;

use super::LARGEST_REQUEST_BYTES;

/// A request that skips less than this is still in order, as those of an index's rebuild are.
const LONGEST_SKIP_BYTES: u64 = 128 << 10;

/// How many requests in order may be chance.
const CHANCE_REQUESTS: u32 = 2;

#[derive(Default)]
pub(super) struct Window {
    last: Range<u64>,
    requests_in_order: u32,
}

impl Window {
    /// Where a request for `wanted` should end. What is added to it stays below `limit`.
    ///
    /// One within the last request is not in order: those bytes were pushed out unread, and more
    /// of them would be too.
    pub(super) fn widen(&mut self, wanted: Range<u64>, limit: u64) -> u64 {
        let skipped = wanted.start.checked_sub(self.last.end);
        let is_in_order = skipped.is_some_and(|bytes| bytes < LONGEST_SKIP_BYTES);
        self.requests_in_order = if is_in_order { self.requests_in_order + 1 } else { 0 };
        let mut end = wanted.end;
        if self.requests_in_order > CHANCE_REQUESTS {
            let bytes = (4 * (self.last.end - self.last.start)).min(LARGEST_REQUEST_BYTES);
            end = end.max(limit.min(wanted.start + bytes));
        }
        self.last = wanted.start..end;
        end
    }
}
