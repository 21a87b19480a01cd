//! The sorted view: its stored form, and every way to read it.
//!
//! | Module | Subject |
//! |---|---|
//! | `layout`, `records`, `anchor_node` | the stored form |
//! | `remix` | opening an index |
//! | `anchor` | from a key to its segment |
//! | `segment`, `slot`, `slots`, `split_bits` | inside one segment |
//! | `lanes` | from a slot to an entry of a run |
//! | `search`, `get`, `rank` | seeks, point queries and counts |
//! | `versions`, `hiders` | what a snapshot sees |
//! | `begun` | a search in steps |
//! | `cursor`, `read_ahead` | scans |
//! | `check` | every checksum of a file |
//! | `seek_path` | the steps of a seek, for a tool to show |

mod anchor;
pub(crate) mod anchor_node;
mod begun;
mod check;
mod cursor;
mod get;
pub(crate) mod hiders;
pub(crate) mod lanes;
pub(crate) mod layout;
mod rank;
mod read_ahead;
mod records;
mod remix;
pub(crate) mod search;
#[cfg(feature = "alloc")]
mod seek_path;
mod segment;
mod slot;
mod slots;
pub(crate) mod split_bits;
mod versions;

pub use begun::BegunSeek;
pub use check::check_index;
pub use cursor::{Cursor, LendingCursor, SnapshotCursor};
pub use get::Scratch;
pub use remix::{Remix, ViewError};
#[cfg(feature = "alloc")]
pub use seek_path::SeekPath;
pub use segment::{SegmentSearch, Visit};
pub use slot::Slot;
