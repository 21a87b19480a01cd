//! Requests that grow while an object is read in order.

use std::ops::Range;

use super::{LARGEST_REQUEST_BYTES, WIDE_BYTES};

/// A request that skips less than this is still in order, as those of an index's rebuild are.
const LONGEST_SKIP_BYTES: u64 = 128 << 10;

/// The last request.
#[derive(Default)]
pub(super) struct Window(Option<Range<u64>>);

impl Window {
    /// Where a request for `wanted` should end. What is added to it stays below `limit`.
    ///
    /// One within the last request is not in order: those bytes were pushed out unread, and more
    /// of them would be too.
    pub(super) fn widen(&mut self, wanted: Range<u64>, limit: u64) -> u64 {
        let mut end = wanted.end;
        if let Some(last) = &self.0
            && (last.end..last.end + LONGEST_SKIP_BYTES).contains(&wanted.start)
        {
            let bytes = (4 * (last.end - last.start)).clamp(WIDE_BYTES, LARGEST_REQUEST_BYTES);
            end = end.max(limit.min(wanted.start + bytes));
        }
        self.0 = Some(wanted.start..end);
        end
    }
}
