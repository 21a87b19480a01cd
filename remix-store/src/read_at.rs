//! What a backend provides for a file that is not mapped.

use std::fmt::Debug;
use std::io;
use std::ops::Range;

use crate::Fetch;

/// Reads at any offset of an immutable file: what a backend gives to
/// [`File::cached`](crate::File::cached).
pub trait ReadAt: Debug + Send + Sync {
    /// Reads up to `buffer.len()` bytes and returns their number, which is zero only at the end of
    /// the file. The caller retries short reads and [`Interrupted`](io::ErrorKind::Interrupted).
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;

    /// Hints that these ranges will be read soon. Each is a non-empty span of whole pages, cut off
    /// at the end of the file.
    fn will_need(&self, _ranges: &[Range<u64>]) {}

    /// The bytes that it gave for `range` have failed their check, so it drops any copy of them. Returns
    /// whether they may have come from a lasting copy, and the original is worth a read.
    #[doc(hidden)]
    fn reject(&self, _range: Range<u64>) -> bool {
        false
    }

    /// As [`read_at`](Self::read_at), or `None` if that would have to wait.
    #[doc(hidden)]
    fn read_at_hand(&self, _offset: u64, _buffer: &mut [u8]) -> Option<io::Result<usize>> {
        None
    }

    /// Starts to fetch `ranges`, which are in order of their starts, and does not wait. The result
    /// covers all of them, or is empty if only a thread can read them.
    #[doc(hidden)]
    fn fetch(&self, _ranges: &[Range<u64>]) -> Vec<Fetch> {
        Vec::new()
    }
}
