//! An open folder, in which every name is looked up whatever becomes of the folder's path.

#[cfg(unix)]
mod by_descriptor;
#[cfg(not(unix))]
mod by_path;

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

#[cfg(unix)]
pub(crate) use by_descriptor::Folder;
#[cfg(not(unix))]
pub(crate) use by_path::Folder;

pub(crate) const LOCK_FILE: &str = "remixdb.lock";

/// What a file is opened for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Read,
    /// The file must not exist.
    AppendToNew,
    /// The file is created if it is absent, and is not truncated.
    Change,
}

pub(crate) fn open(path: &Path) -> io::Result<Folder> {
    Folder::open(path).map_err(|error| match path.ancestors().find(|level| level.is_file()) {
        Some(file) => {
            let message = format!("{} is a file, and a store needs a folder", file.display());
            io::Error::new(ErrorKind::NotADirectory, message)
        }
        None => error,
    })
}

/// Opens the folder, and makes sure that it exists and that a power cut will not take it away.
pub(crate) fn create(path: &Path) -> io::Result<Folder> {
    let missing_levels = match open(path) {
        Ok(folder) if folder.names()?.iter().any(|name| name == LOCK_FILE) => return Ok(folder),
        Ok(_) => 0,
        Err(error) if error.kind() == ErrorKind::NotFound => {
            path.ancestors().take_while(|level| !level.exists()).count()
        }
        Err(error) => return Err(error),
    };
    fs::create_dir_all(path)?;
    // No writer has used this folder yet, and whoever made it may not have synced its entry.
    for parent in path.ancestors().skip(1).take(missing_levels.max(1)) {
        match Folder::open(parent).and_then(|parent| parent.sync()) {
            // A folder that was made for us may lie in one that we cannot read or sync.
            Err(error) if missing_levels == 0 && cannot_be_synced(&error) => {}
            result => result?,
        }
    }
    open(path)
}

fn cannot_be_synced(error: &io::Error) -> bool {
    use ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
    matches!(error.kind(), InvalidInput | PermissionDenied | ReadOnlyFilesystem | Unsupported)
}
