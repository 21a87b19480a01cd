//! Building an index.
//!
//! `merge` puts the runs' keys in order, and in a rebuild `splice` sets them into the old view.
//! Either way the result is a `draft`. Then `segments` cuts it, `range_deletes` marks it, and
//! `encode` and `anchors` write it.

mod anchors;
mod builder;
mod draft;
mod encode;
mod merge;
mod range_deletes;
mod segments;
mod splice;

pub use builder::{RemixBuilder, SegmentSize};
