//! Files that nothing needs any more.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;

use super::FileName;
use crate::scheduler::{Task, TaskQueue};
use crate::sync::Mutex;

/// The last user of a file may be a reader, which should not wait for the disk. So it leaves the
/// file's name here, and a background task deletes the file.
pub(crate) struct Trash {
    contents: Mutex<Contents>,
    held_bytes: AtomicU64,
    queue: Arc<TaskQueue>,
}

#[derive(Default)]
struct Contents {
    /// Each with its size, or zero if no manifest has told that.
    files: Vec<(FileName, u64)>,
    /// The sizes of the files that are yet to come.
    expected: HashMap<FileName, u64>,
}

impl Trash {
    pub(super) fn new(queue: Arc<TaskQueue>) -> Self {
        Self { contents: Mutex::default(), held_bytes: AtomicU64::new(0), queue }
    }

    /// Notes the sizes of files that a commit lets go, before they are added.
    pub(crate) fn expect(&self, files: impl Iterator<Item = (FileName, u64)>) {
        self.contents.lock().expected.extend(files);
    }

    pub(crate) fn add(&self, name: FileName) {
        let mut contents = self.contents.lock();
        let bytes = contents.expected.remove(&name).unwrap_or(0);
        contents.files.push((name, bytes));
        drop(contents);
        self.queue.push(Task::DeleteFiles);
    }

    pub(crate) fn take(&self) -> Vec<(FileName, u64)> {
        mem::take(&mut self.contents.lock().files)
    }

    /// The size of the files that have yet to be taken.
    pub(crate) fn bytes(&self) -> u64 {
        self.contents.lock().files.iter().map(|(_, bytes)| bytes).sum()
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
