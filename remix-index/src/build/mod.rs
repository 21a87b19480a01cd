//! Building an index, as a stream.
//!
//! | Module | Step |
//! |---|---|
//! | `merge` | puts the keys of the runs in order; in a rebuild, those of the added runs alone |
//! | `old_view`, `splice` | in a rebuild, read the old view and set those keys into it |
//! | `range_deletes` | tells which entries the range deletes cover |
//! | `draft` | holds the entries that are not in a segment yet |
//! | `cuts`, `cutter` | choose where segments end, and find their anchors and cursor offsets |
//! | `writer`, `anchors` | encode the file and hand it to the sink |

mod anchors;
mod builder;
mod cuts;
mod cutter;
mod draft;
mod merge;
mod old_view;
mod range_deletes;
mod splice;
mod writer;

pub use builder::{RemixBuilder, SegmentSize};
