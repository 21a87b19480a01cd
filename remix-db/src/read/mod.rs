//! Reading a keyspace as of one moment.
//!
//! | Module | Subject |
//! |---|---|
//! | `state` | the layers, the sequence and the time that a read is fixed to |
//! | `stack` | the same, borrowed |
//! | `level`, `upper` | cursors on one layer |
//! | `merge` | any list of such cursors, merged by the layers' precedence |
//! | `layers_cursor` | that merge over all of a keyspace's layers, with its seeks |
//! | `dead` | memos of the stretches of deleted keys that it has walked |
//! | `apart` | the values stored apart that it lands on, and those ahead of it |
//! | `pair_cursor` | a cursor that lends each key with its value |
//! | `owned_cursor` | a `PairCursor` that owns its state |
//! | `count` | counts and skips, from the ranks that the index gives |
//! | `size` | what a range takes on disk |
//! | `window` | how far a scan reads ahead where reads are round trips |
//! | `read_set` | what a transaction has read |

mod apart;
mod count;
mod dead;
mod layers_cursor;
mod level;
mod merge;
mod owned_cursor;
mod pair_cursor;
mod read_set;
mod size;
mod stack;
mod state;
#[cfg(all(test, not(loom)))]
mod tests;
mod upper;
mod window;

pub(crate) use count::{carry_counts, count, count_until, nth_key};
pub(crate) use merge::{LayerCursor, Merge};
pub(crate) use owned_cursor::OwnedCursor;
pub(crate) use read_set::{ReadSet, SortedReads};
pub(crate) use size::bytes_in;
pub(crate) use state::{ReadState, TransactionScope, lend_once};

/// A key and its value.
pub(crate) type Pair<'a> = (&'a [u8], &'a [u8]);
