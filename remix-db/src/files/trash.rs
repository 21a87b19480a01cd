//! Files that nothing needs any more.

use std::sync::atomic::AtomicU64;

use super::FileName;
use crate::bell::Bell;
use crate::sync::Mutex;

/// The last user of a file may be a reader, which should not wait for the disk. So it leaves the
/// name here, for the background thread.
#[derive(Default)]
pub(crate) struct Trash {
    names: Mutex<Vec<FileName>>,
    /// Held from taking names until their files are gone, so that others can wait for that.
    pub(crate) emptying: Mutex<()>,
    /// Wakes the background thread, for this and for any other work.
    pub(crate) bell: Bell,
    /// The size of the files that have left the store, but that a reader still holds.
    pub(crate) held_bytes: AtomicU64,
}

impl Trash {
    pub(crate) fn add(&self, name: FileName) {
        self.names.lock().push(name);
        self.bell.ring();
    }

    pub(crate) fn take(&self) -> Vec<FileName> {
        std::mem::take(&mut self.names.lock())
    }
}
