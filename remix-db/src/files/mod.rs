//! A store's folder: the names of its files, I/O whose errors name them, and their deletion.

mod claim;
mod copy;
mod folder;
mod name;
mod objects;
mod stored;
mod trash;

pub(crate) use claim::EPOCH_NUMBERS;
pub(crate) use copy::Contents;
pub(crate) use folder::{Folder, Listing, Output};
pub(crate) use name::{FileKind, FileName};
pub(crate) use objects::Numbered;
pub(crate) use stored::{SharedFile, StoredFile};
pub(crate) use trash::Trash;
