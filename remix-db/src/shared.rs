//! What every part of an open store is given.

use std::sync::Arc;

use crate::Options;
use crate::condemned::Condemned;
use crate::files::Folder;
use crate::scheduler::Scheduler;
use crate::stats::Counters;
use crate::version::VersionSet;

/// It has no methods, and no state apart from that of these parts.
pub(crate) struct Shared {
    pub(crate) versions: VersionSet,
    pub(crate) options: Options,
    pub(crate) folder: Arc<Folder>,
    pub(crate) scheduler: Arc<Scheduler>,
    pub(crate) counters: Counters,
    pub(crate) condemned: Condemned,
}
