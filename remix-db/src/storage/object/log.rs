//! The log in a bucket: a series of objects, one for each sync.
//!
//! An object's first record names its writer's epoch, and a mark ends it. An object with no batch
//! between those is a *fence*.

use super::claim::is_claim;
use super::client::{Client, Numbered};
use crate::files::FileKind;
use crate::log::{Ending, LogExtent, LogFile, RecordBuffer};
use crate::storage::{Batches, Log, SlowIo};
use crate::{Error, Result};

/// Every other log object is longer, so that a listing tells them from fences.
pub(super) const FENCE_BYTES: u64 = 56;

/// A new writer needs several round trips to pass an object that a busy one adds in one, and might
/// never get its fence in. So the old writer looks for a successor this often.
const UPLOADS_BETWEEN_LOOKS: u64 = 32;

/// Every opening fetches each object. A running writer flushes at this many.
const MOST_OBJECTS: u64 = 1024;

/// A writer that opens or closes flushes a log of more objects than this.
const MOST_OBJECTS_AT_REST: u64 = 64;

pub(super) fn is_fence(object: &Numbered) -> bool {
    object.bytes == FENCE_BYTES
}

/// How log object `number` is read.
pub(super) fn upload(number: u64) -> (LogFile, Ending) {
    (LogFile { number, synced_bytes: 0 }, Ending::Upload)
}

/// Creates log object `number`, or fails with [`Error::Fenced`] if another writer has.
pub(super) fn put_object(
    client: &Client,
    store_id: u64,
    (number, epoch): (u64, u64),
    batches: Batches<'_>,
) -> Result<()> {
    let mut records = RecordBuffer::default();
    records.begin_upload(store_id, number, epoch);
    batches(&mut |batch| {
        records.add(batch);
        Ok(())
    })?;
    let bytes = records.finish_upload();
    debug_assert_eq!(records.has_batches(), bytes.len() as u64 != FENCE_BYTES);
    client.put(FileKind::Log.numbered(number), bytes)
}

pub(super) struct ObjectLog {
    client: Client,
    store_id: u64,
    epoch: u64,
    /// The first object of the frozen part if there is one, and otherwise of the active part.
    floor: u64,
    /// The first object of the active part.
    active: u64,
    /// The number after that of the last object that is known to be up.
    end: u64,
}

impl ObjectLog {
    /// Goes on with the objects numbered from `floor` up to `end`.
    pub(super) fn resume(client: Client, store_id: u64, epoch: u64, floor: u64, end: u64) -> Self {
        Self { client, store_id, epoch, floor, active: floor, end }
    }

    /// A buffer for the next upload. Records go into it in their final form, so none is copied.
    pub(super) fn new_buffer(&self) -> RecordBuffer {
        let mut records = RecordBuffer::default();
        records.begin_upload(self.store_id, self.end, self.epoch);
        records
    }
}

impl Log for ObjectLog {
    fn write_out(&mut self, _records: &mut RecordBuffer) -> Result<()> {
        Ok(())
    }

    fn check_exists(&self) -> Result<()> {
        Ok(())
    }

    fn begin_sync(&mut self, records: &mut RecordBuffer) -> Result<SlowIo> {
        let (client, epoch, number) = (self.client.clone(), self.epoch, self.end);
        let bytes = records.finish_upload();
        records.begin_upload(self.store_id, number + 1, epoch);
        Ok(Box::new(move || {
            if number.is_multiple_of(UPLOADS_BETWEEN_LOOKS) && has_successor(&client, epoch) {
                return Err(Error::Fenced);
            }
            client.put(FileKind::Log.numbered(number), bytes)
        }))
    }

    fn end_sync(&mut self, _records: &mut RecordBuffer) -> Result<()> {
        self.end += 1;
        Ok(())
    }

    fn switch(&mut self) -> RecordBuffer {
        self.active = self.end;
        self.new_buffer()
    }

    fn prepare_next(&self) -> SlowIo {
        Box::new(|| Ok(()))
    }

    fn extent(&self, is_flush: bool) -> LogExtent {
        LogExtent::Objects { floor: if is_flush { self.active } else { self.floor }, end: self.end }
    }

    fn retire_frozen(&mut self) {
        self.floor = self.active;
    }

    fn is_fragmented(&self, at_rest: bool) -> bool {
        match at_rest {
            true => self.end - self.floor > MOST_OBJECTS_AT_REST,
            false => self.end - self.active >= MOST_OBJECTS,
        }
    }
}

/// Whether a later writer is waiting to take over. A failure to find out does no harm, since
/// safety rests on that writer's fence.
fn has_successor(client: &Client, epoch: u64) -> bool {
    client.list_from(FileKind::Manifest, epoch + 1).unwrap_or_default().last().is_some_and(is_claim)
}
