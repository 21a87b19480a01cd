//! A follower's way to a simulated disk, which counts its reads and lets a test act between them.

use std::fmt;
use std::io::{self, Read};
use std::sync::{Arc, Mutex};

use remix_db::{Access, Db, Result, SimDisk, Store};
use remix_store::{Cache, File, Lock, NewFile};

use crate::support::by_hand;

type Interlude = Box<dyn FnMut(&str) -> io::Result<()> + Send>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Counts {
    pub(super) listed_names: u64,
    /// Manifests and logs.
    pub(super) streams: u64,
    pub(super) streamed_bytes: u64,
    /// Tables and indexes.
    pub(super) files: u64,
}

#[derive(Clone, Default)]
pub(super) struct Tap {
    disk: Arc<Mutex<SimDisk>>,
    counts: Arc<Mutex<Counts>>,
    interlude: Arc<Mutex<Option<Interlude>>>,
}

impl Tap {
    pub(super) fn follower(&self) -> Result<Db> {
        by_hand().read_only(true).open_store(self.clone())
    }

    pub(super) fn disk(&self) -> SimDisk {
        self.disk.lock().unwrap().clone()
    }

    /// Puts another disk in the same place, such as what a crash has left of this one.
    pub(super) fn replace_disk(&self, disk: SimDisk) {
        *self.disk.lock().unwrap() = disk;
    }

    /// What `work` reads. `interlude` is given each file's name before it is opened or streamed,
    /// and can make that fail.
    pub(super) fn watch(
        &self,
        interlude: impl FnMut(&str) -> io::Result<()> + Send + 'static,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<Counts> {
        *self.counts.lock().unwrap() = Counts::default();
        *self.interlude.lock().unwrap() = Some(Box::new(interlude));
        let outcome = work();
        *self.interlude.lock().unwrap() = None;
        outcome.map(|()| *self.counts.lock().unwrap())
    }

    fn pause(&self, name: &str) -> io::Result<()> {
        self.interlude.lock().unwrap().as_mut().map_or(Ok(()), |interlude| interlude(name))
    }
}

struct Stream {
    tap: Tap,
    name: String,
    input: Box<dyn Read + Send>,
    has_begun: bool,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !std::mem::replace(&mut self.has_begun, true) {
            self.tap.pause(&self.name)?;
        }
        let bytes = self.input.read(buffer)?;
        self.tap.counts.lock().unwrap().streamed_bytes += bytes as u64;
        Ok(bytes)
    }
}

impl Store for Tap {
    fn describe(&self, name: &str) -> String {
        name.into()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.pause("")?;
        let names = self.disk().list()?;
        self.counts.lock().unwrap().listed_names += names.len() as u64;
        Ok(names)
    }

    fn stream(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        self.stream_from(name, 0)
    }

    fn stream_from(&self, name: &str, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        self.pause(name)?;
        self.counts.lock().unwrap().streams += 1;
        let input = self.disk().stream_from(name, offset)?;
        Ok(Box::new(Stream { tap: self.clone(), name: name.into(), input, has_begun: false }))
    }

    fn open(&self, name: &str, access: Access, cache: &Cache) -> io::Result<File> {
        self.pause(name)?;
        self.counts.lock().unwrap().files += 1;
        self.disk().open(name, access, cache)
    }

    fn lock(&self) -> io::Result<Lock> {
        panic!("a follower takes no lock")
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn NewFile>> {
        panic!("a follower creates {name}")
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        panic!("a follower deletes {name}")
    }

    fn sync_folder(&self) -> io::Result<()> {
        panic!("a follower syncs")
    }
}

impl fmt::Debug for Tap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tap").finish_non_exhaustive()
    }
}
