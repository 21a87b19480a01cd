//! Waking the background thread.

use std::sync::PoisonError;

use crate::sync::system::{Condvar, Mutex};

/// A ring is remembered until it is heard, so none is lost between looking for work and waiting.
#[derive(Default)]
pub(crate) struct Bell {
    has_rung: Mutex<bool>,
    waiter: Condvar,
}

impl Bell {
    pub(crate) fn ring(&self) {
        let mut has_rung = self.has_rung.lock().unwrap_or_else(PoisonError::into_inner);
        if !std::mem::replace(&mut *has_rung, true) {
            drop(has_rung);
            self.waiter.notify_one();
        }
    }

    pub(crate) fn wait(&self) {
        let mut has_rung = self.has_rung.lock().unwrap_or_else(PoisonError::into_inner);
        while !std::mem::take(&mut *has_rung) {
            has_rung = self.waiter.wait(has_rung).unwrap_or_else(PoisonError::into_inner);
        }
    }
}
