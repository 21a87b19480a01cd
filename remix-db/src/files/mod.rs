//! A store's files: their names, I/O whose errors name them, and the end of their lives.

mod access;
mod copy;
mod folder;
mod listing;
mod name;
mod stored;
mod trash;

pub(crate) use access::FileAccess;
pub(crate) use copy::{Contents, check_copy, copy_checked, read_checked, stream_of};
pub(crate) use folder::{Folder, Output};
pub(crate) use listing::Listing;
pub(crate) use name::{FileKind, FileName};
pub(crate) use stored::{SharedFile, StoredFile};
pub(crate) use trash::Trash;
