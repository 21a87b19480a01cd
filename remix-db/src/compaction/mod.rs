//! Moving sorted data into partitions, by the paper's compactions, or into a staged view.
//!
//! | Module | Subject |
//! |---|---|
//! | `plan` | the policy, from sizes alone |
//! | `absorb` | new data for whole keyspaces: measured, planned, and written on several threads |
//! | `arrival` | what new data holds for one range of keys |
//! | `deletes` | how much of a partition that deletes |
//! | `job` | the compaction of one partition |
//! | `stage` | the writing of a staged run |
//! | `rewrite` | compactions that take no new data |
//! | `workshop` | what `job`, `stage` and `rewrite` share |
//! | `source`, `output` | the sorted streams that they read, and the files that they write |
//!
//! Nothing here commits.

mod absorb;
mod arrival;
mod deletes;
mod job;
mod output;
mod parallel;
mod plan;
mod progress;
mod rewrite;
mod source;
mod stage;
mod workshop;

pub(crate) use absorb::{Delivery, absorb};
pub(crate) use arrival::Incoming;
pub(crate) use job::Job;
pub(crate) use output::{Destination, TableWriter, is_staged, keyspace_of};
pub(crate) use parallel::map_in_parallel;
pub(crate) use plan::Limits;
pub(crate) use progress::Progress;
pub(crate) use workshop::Workshop;
