//! Saving and loading the index, which `remix-index` leaves to its host.

use std::convert::Infallible;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use remix_index::{CheckOnce, InMemory, Remix};

use crate::{RunError, TreeRun};

pub(crate) type Source = CheckOnce<InMemory<Vec<u8>>>;

/// The sorted view of a tree's tables. It keeps their files alive.
pub type View = Remix<Source, Vec<TreeRun>>;

/// Why a [`View`] could not be built or read.
pub type ViewError = remix_index::Error<Infallible, RunError>;

/// Why an index could not be loaded. It holds no data of its own, so it can be built again.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// The file could not be read.
    #[error("{}: {}", .0.display(), .1)]
    Io(PathBuf, #[source] io::Error),
    /// The file is damaged, or was built over other runs.
    #[error("{}: {}", .0.display(), .1)]
    Index(PathBuf, #[source] ViewError),
}

/// Replaces the file at `path` with `index`. A crash leaves the old one or the new.
pub fn save(path: &Path, index: &[u8]) -> io::Result<()> {
    let partial = path.with_added_extension("partial");
    let mut file = File::create(&partial)?;
    file.write_all(index)?;
    file.sync_all()?;
    fs::rename(partial, path)
}

/// Reads the index at `path` into memory, and joins it to the runs that it was built over.
pub fn load(path: &Path, runs: Vec<TreeRun>) -> Result<View, LoadError> {
    let index = fs::read(path).map_err(|error| LoadError::Io(path.into(), error))?;
    let file_bytes = index.len() as u64;
    let source = CheckOnce::new(InMemory::new(index), file_bytes);
    Remix::open(source, file_bytes, runs).map_err(|error| LoadError::Index(path.into(), error))
}
