//! A simulated disk whose files a test opens in its own way, to watch how they are read.

use std::fmt;
use std::io::{self, Read};
use std::sync::Arc;

use remix_db::{Access, SimDisk, Store};
use remix_store::{Cache, File, Lock, NewFile};

type Open = dyn Fn(&SimDisk, &str, Access, &Cache) -> io::Result<File> + Send + Sync;

#[derive(Clone)]
pub(crate) struct WithOpen(SimDisk, Arc<Open>);

impl WithOpen {
    pub(crate) fn new(
        disk: SimDisk,
        open: impl Fn(&SimDisk, &str, Access, &Cache) -> io::Result<File> + Send + Sync + 'static,
    ) -> Self {
        Self(disk, Arc::new(open))
    }
}

impl fmt::Debug for WithOpen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Store for WithOpen {
    fn open(&self, name: &str, access: Access, cache: &Cache) -> io::Result<File> {
        self.1(&self.0, name, access, cache)
    }

    fn describe(&self, name: &str) -> String {
        self.0.describe(name)
    }

    fn lock(&self) -> io::Result<Lock> {
        self.0.lock()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.0.list()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn NewFile>> {
        self.0.create(name)
    }

    fn stream(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        self.0.stream(name)
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        self.0.delete(name)
    }

    fn sync_folder(&self) -> io::Result<()> {
        self.0.sync_folder()
    }
}
