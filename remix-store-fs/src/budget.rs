//! How many maps, mapped bytes and descriptors all stores of the process may hold between them.

use std::fs;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Linux's default for `vm.max_map_count`, assumed where the setting cannot be read.
const USUAL_MAP_LIMIT: usize = 65_530;

/// A quarter of the address space, which on a 32-bit target the program's heap needs too.
const MAPPED_BYTES: usize = usize::MAX / 4;

#[derive(Debug)]
pub(crate) struct Budgets {
    pub(crate) maps: Budget,
    pub(crate) mapped_bytes: Budget,
    pub(crate) descriptors: Budget,
}

impl Budgets {
    pub(crate) const fn new(maps: usize, mapped_bytes: usize, descriptors: usize) -> Self {
        Self {
            maps: Budget { free: AtomicUsize::new(maps) },
            mapped_bytes: Budget { free: AtomicUsize::new(mapped_bytes) },
            descriptors: Budget { free: AtomicUsize::new(descriptors) },
        }
    }

    /// Half of each of the system's limits. The rest of the program draws on them too, and it
    /// aborts if its allocator finds no map left.
    pub(crate) fn of_process() -> &'static Self {
        static BUDGETS: LazyLock<Budgets> = LazyLock::new(|| {
            let setting = fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
            let maps = setting.trim().parse().unwrap_or(USUAL_MAP_LIMIT);
            let descriptors = usize::try_from(descriptor_limit() / 2).unwrap_or(usize::MAX);
            Budgets::new(maps / 2, MAPPED_BYTES, descriptors)
        });
        &BUDGETS
    }
}

#[cfg(unix)]
fn descriptor_limit() -> u64 {
    use rustix::process::{Resource, getrlimit};

    /// macOS can report a higher limit than it grants.
    const APPLE_OPEN_MAX: u64 = 10_240;
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    if cfg!(target_vendor = "apple") { limit.min(APPLE_OPEN_MAX) } else { limit }
}

/// There is no limit to ask for, so this is the lowest in common use.
#[cfg(not(unix))]
fn descriptor_limit() -> u64 {
    256
}

#[derive(Debug)]
pub(crate) struct Budget {
    free: AtomicUsize,
}

impl Budget {
    /// `None` if less than `units` is left.
    pub(crate) fn take(&'static self, units: usize) -> Option<Share> {
        self.free.fetch_update(Relaxed, Relaxed, |free| free.checked_sub(units)).ok()?;
        Some(Share(self, units))
    }
}

/// A part of a budget, which it gives back when dropped.
#[derive(Debug)]
pub(crate) struct Share(&'static Budget, usize);

impl Drop for Share {
    fn drop(&mut self) {
        self.0.free.fetch_add(self.1, Relaxed);
    }
}
