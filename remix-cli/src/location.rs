//! Where a store is. Every command reaches its stores through this.

use std::ffi::OsStr;
use std::fmt;
use std::path::PathBuf;

use anyhow::{Result, bail};
use remix_db::{Db, Options, Store};
use remix_store_fs::FsStore;

#[derive(Clone)]
pub(crate) struct Location(PathBuf);

impl From<&OsStr> for Location {
    fn from(argument: &OsStr) -> Self {
        Self(argument.into())
    }
}

impl Location {
    pub(crate) fn store(&self) -> Result<impl Store + Clone> {
        if let Some((scheme, _)) = self.0.to_string_lossy().split_once("://") {
            bail!("{self}: a store cannot be kept in {scheme}://");
        }
        Ok(FsStore::new(&self.0))
    }

    pub(crate) fn open(&self, options: &Options) -> Result<Db> {
        Ok(options.open_store(self.store()?)?)
    }

    /// It changes nothing, and works while another process is writing.
    pub(crate) fn read(&self) -> Result<Db> {
        self.open(&Options::new().read_only(true))
    }

    /// The store must exist.
    pub(crate) fn write(&self) -> Result<Db> {
        self.open(&Options::new().create(false))
    }

    /// The place beside it whose name ends in `extension`. A folder's real path is used, so that `.`
    /// or a final slash cannot put that inside it.
    pub(crate) fn beside(&self, extension: &str) -> Result<Self> {
        Ok(Self(self.0.canonicalize()?.with_added_extension(extension)))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.display().fmt(f)
    }
}
