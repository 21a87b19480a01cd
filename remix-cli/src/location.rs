//! Where a store is. Every command reaches its stores through this.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::Path;
use std::sync::OnceLock;

#[cfg(feature = "s3")]
use anyhow::Context;
use anyhow::{Result, bail, ensure};
#[cfg(feature = "s3")]
use remix_db::Bucket;
use remix_db::{Db, Options, Requests, Salvage, Store, Verification};
use remix_store_fs::FsStore;

/// A folder or a URL.
#[derive(Clone)]
pub(crate) struct Location {
    name: OsString,
    /// Made on first use, since clap would quote a URL that it refused, and any password in it.
    backend: OnceLock<Backend>,
}

#[derive(Clone)]
enum Backend {
    Folder(FsStore),
    #[cfg(feature = "s3")]
    Bucket(Bucket),
}

/// Runs a call that is generic over the [`Store`].
macro_rules! with_store {
    ($location:expr, |$store:ident| $call:expr) => {
        match $location.backend()? {
            Backend::Folder($store) => $call,
            #[cfg(feature = "s3")]
            Backend::Bucket($store) => $call,
        }
    };
}

impl From<&OsStr> for Location {
    fn from(argument: &OsStr) -> Self {
        Self { name: argument.into(), backend: OnceLock::new() }
    }
}

impl Location {
    fn backend(&self) -> Result<&Backend> {
        if let Some(backend) = self.backend.get() {
            return Ok(backend);
        }
        let backend = match self.scheme().as_deref() {
            None => Backend::Folder(FsStore::new(&self.name)),
            #[cfg(feature = "s3")]
            Some("s3") => {
                let url = self.name.to_str().context("an s3:// URL must be UTF-8")?;
                let bucket = Bucket::from_url(url).context("cannot open the S3 store")?;
                // Whoever runs a command would rather hear of an outage than wait it out.
                Backend::Bucket(bucket.patience(std::time::Duration::ZERO))
            }
            #[cfg(not(feature = "s3"))]
            Some("s3") => bail!("s3:// needs a command built with the Cargo feature `s3`"),
            Some(scheme) => bail!("a store is in a folder or under s3://, and not {scheme}://"),
        };
        Ok(self.backend.get_or_init(|| backend))
    }

    fn scheme(&self) -> Option<String> {
        self.name.to_string_lossy().split_once("://").map(|(scheme, _)| scheme.into())
    }

    pub(crate) fn open(&self, options: &Options) -> Result<Db> {
        Ok(with_store!(self, |store| options.open_store(store.clone()))?)
    }

    /// It changes nothing, and works while another process is writing.
    pub(crate) fn read(&self) -> Result<Db> {
        self.open(&Options::new().read_only(true))
    }

    /// The store must exist.
    pub(crate) fn write(&self) -> Result<Db> {
        self.open(&Options::new().create(false))
    }

    pub(crate) fn checkpoint(&self, copy: &Self) -> Result<()> {
        copy.backend()?;
        // Only its writer can copy a folder, but to write to a bucket would stop its writer.
        let db = if self.scheme().is_some() { self.read()? } else { self.write()? };
        with_store!(copy, |copy| db.checkpoint_to_store(copy.clone()))?;
        Ok(db.close()?)
    }

    pub(crate) fn verify(&self, options: &Options) -> Result<Verification> {
        Ok(with_store!(self, |store| options.verify_store(store.clone()))?)
    }

    pub(crate) fn repair(&self, options: &Options) -> Result<Verification> {
        Ok(with_store!(self, |store| options.repair_store(store.clone()))?)
    }

    pub(crate) fn salvage(&self, options: &Options, into: &Self) -> Result<Salvage> {
        Ok(with_store!(self, |store| {
            with_store!(into, |into| options.salvage_store(store.clone(), into.clone()))
        })?)
    }

    /// All that this command has sent to it, if it is a bucket.
    pub(crate) fn requests(&self) -> Result<Option<Requests>> {
        Ok(with_store!(self, |store| store.objects()).map(|objects| objects.requests()))
    }

    /// The place beside it whose name ends in `extension`, and never one inside it.
    pub(crate) fn beside(&self, extension: &str) -> Result<Self> {
        let name = match self.name.to_string_lossy().trim_end_matches('/').split_once("://") {
            None => Path::new(&self.name).canonicalize()?.with_added_extension(extension).into(),
            Some((scheme, rest)) => {
                ensure!(rest.contains('/'), "nothing lies beside a whole bucket; give --into");
                OsString::from(format!("{scheme}://{rest}.{extension}"))
            }
        };
        Ok(Self::from(&*name))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.display().fmt(f)
    }
}
