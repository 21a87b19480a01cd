//! How many maps and descriptors all stores of the process may hold between them.

use std::fs;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Linux's default for `vm.max_map_count`, assumed where the setting cannot be read.
const USUAL_MAP_LIMIT: usize = 65_530;

/// The default on macOS, and the lowest in common use.
const USUAL_DESCRIPTOR_LIMIT: u64 = 256;

#[derive(Debug)]
pub(crate) struct Budgets {
    pub(crate) maps: Budget,
    pub(crate) descriptors: Budget,
}

impl Budgets {
    pub(crate) const fn new(maps: usize, descriptors: usize) -> Self {
        let (maps, descriptors) = (AtomicUsize::new(maps), AtomicUsize::new(descriptors));
        Self { maps: Budget { free: maps }, descriptors: Budget { free: descriptors } }
    }

    /// Half of each of the system's limits. The rest of the program draws on them too, and it
    /// aborts if its allocator finds no map left.
    pub(crate) fn of_process() -> &'static Self {
        static BUDGETS: LazyLock<Budgets> = LazyLock::new(|| {
            let setting = fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
            let maps = setting.trim().parse().unwrap_or(USUAL_MAP_LIMIT);
            let descriptors = descriptor_limit().unwrap_or(USUAL_DESCRIPTOR_LIMIT);
            Budgets::new(maps / 2, usize::try_from(descriptors / 2).unwrap_or(usize::MAX))
        });
        &BUDGETS
    }
}

#[cfg(any(target_os = "linux", target_os = "android", target_os = "freebsd"))]
fn descriptor_limit() -> Option<u64> {
    use rustix::process::{Resource, getrlimit};
    Some(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX))
}

#[cfg(not(any(target_os = "linux", target_os = "android", target_os = "freebsd")))]
fn descriptor_limit() -> Option<u64> {
    None
}

#[derive(Debug)]
pub(crate) struct Budget {
    free: AtomicUsize,
}

impl Budget {
    /// `None` if it is spent.
    pub(crate) fn take(&'static self) -> Option<Share> {
        self.free.fetch_update(Relaxed, Relaxed, |free| free.checked_sub(1)).ok()?;
        Some(Share(self))
    }
}

/// One unit of a budget, which it gives back when dropped.
#[derive(Debug)]
pub(crate) struct Share(&'static Budget);

impl Drop for Share {
    fn drop(&mut self) {
        self.0.free.fetch_add(1, Relaxed);
    }
}
