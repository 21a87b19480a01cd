//! Reading a keyspace as of one moment.
//!
//! | Module | Subject |
//! |---|---|
//! | `moment` | the layers and the sequence that a read is fixed to |
//! | `tables` | a cursor through a keyspace's partitions |
//! | `upper` | a cursor on a memtable or a staged view |
//! | `stack` | all of those, merged |
//! | `held_stack` | a stack that owns its moment |
//! | `count` | counts and skips, from the ranks that the index gives |
//! | `cursor`, `iter`, `view`, `snapshot` | the public types |

mod count;
mod cursor;
mod held_stack;
mod iter;
mod moment;
mod snapshot;
mod stack;
mod tables;
mod upper;
mod view;

pub use cursor::Cursor;
pub use iter::{Iter, Keys};
pub(crate) use moment::{Moment, Private};
pub use snapshot::Snapshot;
pub use view::View;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Direction {
    Forward,
    Backward,
}

/// A key and its value.
type Pair<'a> = (&'a [u8], &'a [u8]);
