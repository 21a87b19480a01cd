//! Waking the background thread.

use crate::sync::{Condvar, Mutex};

/// A ring is remembered until it is heard, so none is lost between looking for work and waiting.
#[derive(Default)]
pub(crate) struct Bell {
    has_rung: Mutex<bool>,
    waiter: Condvar,
}

impl Bell {
    pub(crate) fn ring(&self) {
        *self.has_rung.lock() = true;
        self.waiter.notify_one();
    }

    pub(crate) fn wait(&self) {
        let mut has_rung = self.has_rung.lock();
        self.waiter.wait_while(&mut has_rung, |has_rung| !*has_rung);
        *has_rung = false;
    }
}
