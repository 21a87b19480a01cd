//! What keeps a lent block alive.

use std::fmt::{self, Debug};
use std::sync::Arc;

use crate::cache::{Entry, FileNumber, Request};

/// Keeps alive the bytes that a [`File`](crate::File) lent last. It is one word, and serves any file.
#[derive(Clone, Default)]
pub struct Pin {
    pub(crate) entry: Option<Arc<Entry>>,
}

const _: () = assert!(size_of::<Pin>() == size_of::<usize>());

#[expect(unsafe_code, reason = "only this type can vouch for where its bytes lie")]
// SAFETY: the only bytes that a pin leads to are those of a cache entry, behind an `Arc`.
unsafe impl remix_index::StablePin for Pin {}

impl Pin {
    pub(crate) fn holds(&self, file: FileNumber, request: &Request) -> bool {
        self.entry.as_ref().is_some_and(|entry| entry.answers(file, request))
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        self.entry.as_ref().map_or(&[], |entry| &entry.bytes)
    }
}

impl Debug for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pin").field(&self.entry.as_ref().map(|entry| &entry.request)).finish()
    }
}
