//! The log on an object store: a series of objects, each a whole little log.
//!
//! An object's first record names its writer's epoch, and a mark ends it. One with no batch between
//! them is a *fence*.

use std::sync::Arc;

use zerocopy::IntoBytes;

use super::layout::{FileHeader, put_record_header};
use crate::files::{FileKind, Folder, Numbered};
use crate::{Error, Result};

/// Less than any other log object has, so that a listing tells them apart.
const FENCE_BYTES: u64 = 56;

/// A new writer needs several round trips to pass an object that a busy one adds in one, and might
/// never get its fence in. So the old one looks out for it this often.
const UPLOADS_BETWEEN_LOOKS: u64 = 32;

impl Numbered {
    /// For a log object.
    pub(crate) fn is_fence(&self) -> bool {
        self.bytes == FENCE_BYTES
    }
}

/// Creates log object `number`, or fails with [`Error::Fenced`] if another writer has.
pub(crate) fn put_object<'a>(
    folder: &Folder,
    store_id: u64,
    number: u64,
    batches: impl Iterator<Item = &'a [u8]>,
) -> Result<()> {
    let header = FileHeader::new(store_id, number);
    let (seed, mut bytes, mut record) = (header.seed(), header.as_bytes().to_vec(), Vec::new());
    let mut push = |payload: &[u8]| {
        put_record_header(&mut record, seed, bytes.len() as u64, 0, payload);
        bytes.extend_from_slice(&record);
        bytes.extend_from_slice(payload);
    };
    push(&folder.epoch().to_le_bytes());
    let count = batches.map(&mut push).count();
    push(&[]);
    debug_assert_eq!(count == 0, bytes.len() as u64 == FENCE_BYTES);
    folder.put(FileKind::Log.numbered(number), bytes)
}

/// Where a log's objects go.
#[derive(Clone)]
pub(super) struct Series {
    pub(super) folder: Arc<Folder>,
    pub(super) store_id: u64,
    /// The number after that of the last object that is known to be up.
    pub(super) end: u64,
}

impl Series {
    /// Creates the next object.
    pub(super) fn upload(&self, bytes: Vec<u8>) -> Result<()> {
        if self.end.is_multiple_of(UPLOADS_BETWEEN_LOOKS) && self.folder.has_successor() {
            return Err(Error::Fenced);
        }
        self.folder.put(FileKind::Log.numbered(self.end), bytes)
    }
}
