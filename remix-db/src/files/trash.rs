//! Files that nothing needs any more.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::FileName;
use crate::scheduler::{Task, TaskQueue};
use crate::sync::Mutex;

/// The last user of a file may be a reader, which should not wait for the disk. So it leaves the
/// file's name here, and a background task deletes the file.
pub(crate) struct Trash {
    names: Mutex<Vec<FileName>>,
    held_bytes: AtomicU64,
    queue: Arc<TaskQueue>,
}

impl Trash {
    pub(super) fn new(queue: Arc<TaskQueue>) -> Self {
        Self { names: Mutex::default(), held_bytes: AtomicU64::new(0), queue }
    }

    pub(crate) fn add(&self, name: FileName) {
        self.names.lock().push(name);
        self.queue.push(Task::DeleteFiles);
    }

    pub(crate) fn take(&self) -> Vec<FileName> {
        mem::take(&mut self.names.lock())
    }

    /// The size of the files that have left the store, but that a reader still holds.
    pub(crate) fn held_bytes(&self) -> u64 {
        self.held_bytes.load(Relaxed)
    }

    pub(super) fn hold(&self, bytes: u64) {
        self.held_bytes.fetch_add(bytes, Relaxed);
    }

    pub(super) fn release(&self, bytes: u64) {
        self.held_bytes.fetch_sub(bytes, Relaxed);
    }
}
