//! Moving sorted data into partitions, by the paper's minor, major and split compactions.
//!
//! `plan` chooses among them from sizes alone. `job` carries the choice out for one partition,
//! reading through `source` and writing through `output`. Nothing here commits.

mod job;
mod output;
mod parallel;
mod plan;
mod source;

pub(crate) use job::{Incoming, Job};
pub(crate) use output::{Destination, TableWriter, keyspace_of};
pub(crate) use parallel::map_in_parallel;
