//! How many maps, mapped bytes and descriptors all stores of the process may hold between them.

use std::fs;
use std::sync::LazyLock;

use remix_store::Budget;

/// Linux's default for `vm.max_map_count`, assumed where the setting cannot be read.
const USUAL_MAP_LIMIT: u64 = 65_530;

/// A quarter of the address space, which on a 32-bit target the program's heap needs too.
const MAPPED_BYTES: u64 = usize::MAX as u64 / 4;

#[derive(Clone, Debug)]
pub(crate) struct Budgets {
    pub(crate) maps: Budget,
    pub(crate) mapped_bytes: Budget,
    pub(crate) descriptors: Budget,
}

impl Budgets {
    pub(crate) fn new(maps: u64, mapped_bytes: u64, descriptors: u64) -> Self {
        let [maps, mapped_bytes, descriptors] = [maps, mapped_bytes, descriptors].map(Budget::new);
        Self { maps, mapped_bytes, descriptors }
    }

    /// Half of each of the system's limits. The rest of the program draws on them too, and it
    /// aborts if its allocator finds no map left.
    pub(crate) fn of_process() -> &'static Self {
        static BUDGETS: LazyLock<Budgets> = LazyLock::new(|| {
            let setting = fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
            let maps = setting.trim().parse().unwrap_or(USUAL_MAP_LIMIT);
            Budgets::new(maps / 2, MAPPED_BYTES, descriptor_limit() / 2)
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
