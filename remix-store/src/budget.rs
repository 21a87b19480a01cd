//! A limit on something that many files draw on, such as maps or bytes of memory.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// The units that are left. Clones draw on the same ones, and no holder is ever pushed out.
#[derive(Clone, Debug)]
pub struct Budget(Arc<AtomicU64>);

/// A part of a budget, which its drop gives back.
#[derive(Debug)]
pub struct Share(Budget, u64);

impl Budget {
    /// A budget of so many units.
    pub fn new(units: u64) -> Self {
        Self(Arc::new(units.into()))
    }

    /// `None` if less than `units` is left.
    pub fn take(&self, units: u64) -> Option<Share> {
        self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(units)).ok()?;
        Some(Share(self.clone(), units))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.0.fetch_add(self.1, Relaxed);
    }
}
