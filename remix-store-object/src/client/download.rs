//! The bytes of a get, which outlast a try that fails midway.

use std::io::ErrorKind;
use std::ops::Range;

use object_store::GetResult;

use crate::failure::{Failure, Outcome};

/// A try that brought less is not worth resuming, and does not count as getting ahead.
const RESUMED_BYTES: usize = 64 << 10;

pub(super) struct Download {
    wanted: Option<Range<u64>>,
    bytes: Vec<u8>,
    /// How many of the bytes came from earlier tries.
    kept: usize,
    /// The most that was ever kept. A download that starts over must pass it to get ahead.
    furthest: usize,
    /// The range that the first answer promised.
    promised: Range<u64>,
    /// The object's size and tag.
    version: (u64, Option<String>),
}

impl Download {
    pub(super) fn new(wanted: Option<Range<u64>>) -> Self {
        Self { wanted, bytes: Vec::new(), kept: 0, furthest: 0, promised: 0..0, version: (0, None) }
    }

    /// What to ask for.
    pub(super) fn missing(&self) -> Option<Range<u64>> {
        match self.kept {
            0 => self.wanted.clone(),
            kept => Some(self.promised.start + kept as u64..self.promised.end),
        }
    }

    pub(super) fn begin(&mut self, answer: &GetResult) -> Outcome<()> {
        let version = (answer.meta.size, answer.meta.e_tag.clone());
        if self.kept > 0 {
            if version == self.version {
                return Ok(());
            }
            self.kept = 0;
            self.bytes.clear();
            let message = "the object was replaced while it was read";
            return Err(Failure::transient(ErrorKind::ConnectionAborted, message));
        }
        (self.promised, self.version) = (answer.range.clone(), version);
        let room = self.bytes.try_reserve_exact(self.len().try_into().unwrap_or(usize::MAX));
        room.map_err(|_| {
            Failure::permanent(ErrorKind::OutOfMemory, "the object is too large to hold")
        })
    }

    pub(super) fn push(&mut self, piece: &[u8]) {
        self.bytes.extend_from_slice(piece);
    }

    pub(super) fn finish(&mut self) -> Outcome<Vec<u8>> {
        if self.bytes.len() as u64 == self.len() {
            return Ok(std::mem::take(&mut self.bytes));
        }
        let message = format!("the server sent {} of {} bytes", self.bytes.len(), self.len());
        Err(Failure::transient(ErrorKind::ConnectionAborted, message))
    }

    /// Call it after a try has failed. Returns whether the download got ahead.
    pub(super) fn keep(&mut self) -> bool {
        let is_partial = (self.bytes.len() as u64) < self.len();
        // Without a tag, nothing would show that the rest is of the same object.
        if is_partial && self.version.1.is_some() && self.bytes.len() >= self.kept + RESUMED_BYTES {
            self.kept = self.bytes.len();
        }
        self.bytes.truncate(self.kept);
        let is_ahead = self.kept > self.furthest;
        self.furthest = self.furthest.max(self.kept);
        is_ahead
    }

    fn len(&self) -> u64 {
        self.promised.end.saturating_sub(self.promised.start)
    }
}
