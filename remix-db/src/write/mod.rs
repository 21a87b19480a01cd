//! All that changes a store: writes to its memtables, and commits to its catalog.
//!
//! | Module | Subject |
//! |---|---|
//! | `pipeline` | a write's way through the log and the memtables; the switch |
//! | `queue` | small writes that wait for the holder of the lock to do them with its own |
//! | `syncer` | syncs of the log, which writers share |
//! | `triggers` | the background work that writes make due |
//! | `writer` | the state that the pipeline's lock guards |
//! | `throttle`, `progress` | back-pressure during a flush |
//! | `history` | recent writes, for transactions to find conflicts in |
//! | `space` | the reserve, and running on a full disk |
//! | `commit` | an edit's way through the manifest to the readers; the deletion of old files |
//! | `manifest` | writing each commit as an edit or a snapshot |

mod commit;
mod history;
mod manifest;
mod pipeline;
mod progress;
mod queue;
mod space;
mod syncer;
#[cfg(all(test, not(loom)))]
mod tests;
mod throttle;
mod triggers;
mod writer;

pub(crate) use commit::Committer;
pub(crate) use history::Watch;
pub(crate) use manifest::ManifestWriter;
pub(crate) use pipeline::{Admission, Blocked, Effects, Generation, Precondition, WritePipeline};
pub(crate) use progress::Progress;
pub(crate) use space::SpaceManager;
