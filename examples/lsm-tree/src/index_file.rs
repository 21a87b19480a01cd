//! Storing the index and finding it again, which `remix-index` leaves to its host.

use std::convert::Infallible;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use remix_index::{BuildError, CheckOnce, InMemory, Remix, RemixBuilder, Run, check_index};

use crate::{RunError, TreeRun};

pub(crate) type Source = CheckOnce<InMemory<Vec<u8>>>;

/// The sorted view of a tree's tables. It keeps their files alive.
pub type View = Remix<Source, Vec<TreeRun>>;

/// Why a call on an [`IndexedTree`](crate::IndexedTree) failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The tree itself failed.
    #[error(transparent)]
    Tree(#[from] lsm_tree::Error),
    /// A run could not be opened.
    #[error(transparent)]
    Run(#[from] RunError),
    /// The view could not be built or read.
    #[error(transparent)]
    View(#[from] remix_index::Error<Infallible, RunError>),
    /// The index file could not be written or read.
    #[error("{}: {}", .0.display(), .1)]
    Io(PathBuf, #[source] io::Error),
    /// A scan was used again after an error.
    #[error("the scan has failed before; start a new one")]
    ScanFailed,
}

/// Indexes `runs` into the file at `path`, reusing `old`. A crash leaves the old file or the new.
pub(crate) fn write(
    path: &Path,
    id: u64,
    old: Option<&View>,
    runs: Vec<TreeRun>,
) -> Result<View, Error> {
    let (partial, failed) = (path.with_added_extension("partial"), |it| Error::Io(path.into(), it));
    let mut file = File::create(&partial).map_err(failed)?;
    let (builder, sink) = (RemixBuilder::new(id), |piece: &[u8]| file.write_all(piece));
    let written = match old {
        Some(old) => builder.rebuild_into(old, &runs, sink),
        None => builder.build_into(&runs, sink),
    };
    let file_bytes = written.map_err(|error| match error {
        BuildError::View(error) => error.into(),
        BuildError::Sink(error) => failed(error),
    })?;
    file.sync_all().and_then(|()| fs::rename(partial, path)).map_err(failed)?;
    let source = CheckOnce::new(InMemory::new(fs::read(path).map_err(failed)?), file_bytes);
    Ok(Remix::open(source, file_bytes, runs)?)
}

/// The index at `path`, if it is whole, and of `runs` or of the oldest of them. A crash just after a
/// flush leaves such a one. It holds no data of its own, so any other is simply built again.
pub(crate) fn find(path: &Path, runs: &[TreeRun]) -> Option<View> {
    let index = fs::read(path).ok()?;
    let file_bytes = index.len() as u64;
    let mut candidates = (0..=runs.len()).rev().map(|count| &runs[..count]);
    let is_indexed =
        |runs: &&[TreeRun]| check_index(&&index[..], file_bytes, runs.iter().map(Run::id)).is_ok();
    let indexed = candidates.find(is_indexed)?.to_vec();
    Remix::open(CheckOnce::new(InMemory::new(index), file_bytes), file_bytes, indexed).ok()
}
