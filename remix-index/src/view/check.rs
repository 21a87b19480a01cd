//! Checking a whole index against its checksums.

use super::anchor::AnchorTree;
use super::layout::{self, Headers};
use crate::frame::Trailer;
use crate::source::Walk;
use crate::{BlockSource, FileError};

/// Checks every block of the index that fills the `file_bytes` bytes of `source`, whatever the
/// source has checked before, and that it was built from runs with these ids. Call it on a copy of
/// an index. It reads no run.
pub fn check_index<S: BlockSource>(
    source: &S,
    file_bytes: u64,
    run_ids: impl IntoIterator<Item = u64>,
) -> Result<(), FileError<S::Error>> {
    let mut pin = S::Pin::default();
    let trailer = Trailer::read(&layout::FORMAT, source, file_bytes, &mut pin)?;
    let Headers { header, runs, .. } = Headers::of(&trailer)?;
    if !runs.iter().map(|run| run.id.get()).eq(run_ids)
        || header.anchors.get() > layout::MAX_SEGMENTS
    {
        return Err(trailer.invalid().into());
    }

    let mut walk = Walk::new(source, trailer.file_id, file_bytes);
    for kind in [layout::SEGMENTS, layout::LIVE_COUNTS, layout::ANCHOR_NODES] {
        walk.pages(trailer.section(kind))?;
    }
    AnchorTree::new(&trailer, header.anchors.get())?.check_tails(source, &mut walk)?;
    walk.pages(trailer.section(layout::JUMPS))?;
    walk.pages(trailer.section(layout::HIDERS))
}
