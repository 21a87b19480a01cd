//! Where a store is. Every command reaches its stores through this.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

#[cfg(feature = "s3")]
use anyhow::Context;
use anyhow::{Result, bail, ensure};
#[cfg(feature = "s3")]
use remix_db::Bucket;
use remix_db::{Backups, Db, Durability, Garbage, Options, Requests, Salvage, Store, Verification};
use remix_store_fs::FsStore;

/// The options that hold for every bucket of a command.
#[derive(clap::Args, Clone, Copy, Default)]
#[command(next_help_heading = "On S3")]
pub(crate) struct OnS3 {
    /// Write even if the last writer has not closed the store; if it is running, that stops it
    #[arg(long, global = true)]
    take_over: bool,
    /// How long to go on trying while the server is busy or away [default: 2m]
    #[arg(long, global = true, value_name = "TIME", value_parser = crate::duration::parse)]
    patience: Option<Duration>,
}

/// clap makes each location from its own argument alone, so these reach it from here.
static ON_S3: OnceLock<OnS3> = OnceLock::new();

impl OnS3 {
    pub(crate) fn adopt(self) {
        ON_S3.get_or_init(|| self);
    }

    fn get() -> Self {
        ON_S3.get().copied().unwrap_or_default()
    }

    fn applied_to(self, options: &Options) -> Options {
        options.clone().take_over(self.take_over)
    }
}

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
            None => {
                FsStore::check_path(&self.name)?;
                Backend::Folder(FsStore::new(&self.name))
            }
            #[cfg(feature = "s3")]
            Some("s3") => {
                let url = self.name.to_str().context("an s3:// URL must be UTF-8")?;
                let bucket = Bucket::from_url(url).context("cannot open the S3 store")?;
                Backend::Bucket(OnS3::get().patience.into_iter().fold(bucket, Bucket::patience))
            }
            #[cfg(not(feature = "s3"))]
            Some("s3") => bail!("s3:// needs a command built with the Cargo feature `s3`"),
            Some(scheme) => bail!("a store is in a folder or under s3://, and not {scheme}://"),
        };
        Ok(self.backend.get_or_init(|| backend))
    }

    /// Refuses a name that no store could have. It sends no request.
    pub(crate) fn check(&self) -> Result<()> {
        self.backend().map(drop)
    }

    pub(crate) fn is_bucket(&self) -> bool {
        self.scheme().is_some()
    }

    fn scheme(&self) -> Option<String> {
        self.name.to_string_lossy().split_once("://").map(|(scheme, _)| scheme.into())
    }

    pub(crate) fn open(&self, options: &Options) -> Result<Db> {
        let options = OnS3::get().applied_to(options);
        Ok(with_store!(self, |store| options.open_store(store.clone()))?)
    }

    /// It changes nothing, and works while another process is writing.
    pub(crate) fn read(&self) -> Result<Db> {
        self.open(&Options::new().read_only(true))
    }

    /// Opens a store that exists, for writes that are synced. `resolve` checks the command's
    /// arguments against it. To take a bucket over stops its writer, so there it runs on a reader first.
    pub(crate) fn write<T>(&self, resolve: impl Fn(&Db) -> Result<T>) -> Result<(Db, T)> {
        if self.is_bucket() {
            resolve(&self.read()?)?;
        }
        let db = self.open(&Options::new().create(false).durability(Durability::Sync))?;
        let resolved = resolve(&db)?;
        Ok((db, resolved))
    }

    /// As [`write`](Self::write), but it creates the store if need be.
    pub(crate) fn create<T>(
        &self,
        options: &Options,
        resolve: impl Fn(&Db) -> Result<T>,
    ) -> Result<(Db, T)> {
        // There may be no store yet. The writer's opening meets any other failure again.
        if self.is_bucket()
            && let Ok(reader) = self.read()
        {
            resolve(&reader)?;
        }
        let db = self.open(options)?;
        let resolved = resolve(&db)?;
        Ok((db, resolved))
    }

    pub(crate) fn checkpoint(&self, copy: &Self) -> Result<()> {
        copy.check()?;
        // Only its writer can copy a folder, but to write to a bucket would stop its writer.
        let db = self.open(&Options::new().create(false).read_only(self.is_bucket()))?;
        with_store!(copy, |copy| db.checkpoint_to_store(copy.clone()))?;
        Ok(db.close()?)
    }

    pub(crate) fn backups(&self) -> Result<Backups> {
        Ok(with_store!(self, |store| Backups::open_store(store.clone()))?)
    }

    pub(crate) fn restore(&self, backups: &Backups, id: u64) -> Result<()> {
        Ok(with_store!(self, |store| backups.restore_to_store(id, store.clone()))?)
    }

    pub(crate) fn garbage(&self) -> Result<Garbage> {
        Ok(with_store!(self, |store| Options::new().garbage_store(store.clone()))?)
    }

    /// Only a takeover frees what a writer that has crashed was holding.
    pub(crate) fn collect_garbage(&self, options: &Options) -> Result<Garbage> {
        if self.is_bucket() && OnS3::get().take_over {
            self.open(&options.clone().create(false))?.close()?;
        }
        Ok(with_store!(self, |store| options.collect_garbage_store(store.clone()))?)
    }

    pub(crate) fn verify(&self, options: &Options) -> Result<Verification> {
        Ok(with_store!(self, |store| options.verify_store(store.clone()))?)
    }

    pub(crate) fn repair(&self, options: &Options) -> Result<Verification> {
        let options = OnS3::get().applied_to(options);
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
