//! Tables and indexes as objects.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use remix_store::{File, Requests};

use super::claim::Epoch;
use super::client::objects;
use crate::files::{FileAccess, FileName, Folder};
use crate::sync::Mutex;
use crate::{Error, Result};

pub(super) struct ObjectAccess {
    epoch: Arc<Epoch>,
    /// What the store had sent before it came to us.
    earlier_requests: Requests,
    /// The open files by name and size, so that a reader keeps its indexes and its cached blocks
    /// through a refresh.
    open: Mutex<HashMap<(FileName, u64), Weak<File>>>,
}

impl ObjectAccess {
    pub(super) fn new(epoch: Arc<Epoch>, earlier_requests: Requests) -> Self {
        Self { epoch, earlier_requests, open: Mutex::default() }
    }
}

impl FileAccess for ObjectAccess {
    fn spell(&self, name: FileName) -> String {
        name.as_object()
    }

    fn check_new(&self, name: FileName) -> Result<()> {
        if self.epoch.owns(name) { Ok(()) } else { Err(Error::Fenced) }
    }

    /// It waits for no request. The bytes from `index_start` on are fetched, and held in memory.
    fn open(
        &self,
        folder: &Folder,
        name: FileName,
        len: u64,
        index_start: u64,
    ) -> io::Result<Arc<File>> {
        let file =
            objects(folder)?.open_known(&name.as_object(), len, index_start, &folder.cache)?;
        let (file, mut open) = (Arc::new(file), self.open.lock());
        if open.len() == open.capacity() {
            open.retain(|_, file| file.strong_count() > 0);
        }
        open.insert((name, len), Arc::downgrade(&file));
        Ok(file)
    }

    fn already_open(&self, name: FileName, len: u64) -> Option<Arc<File>> {
        self.open.lock().get(&(name, len))?.upgrade()
    }

    fn explain(&self, error: io::Error) -> io::Error {
        if error.kind() != ErrorKind::NotFound {
            return error;
        }
        let advice = "it is lost, or this reader has outstayed the writer's grace period and must \
            refresh";
        io::Error::new(error.kind(), format!("{error}: {advice}"))
    }

    fn shows_unsynced_files(&self) -> bool {
        false
    }

    fn has_round_trips(&self) -> bool {
        true
    }

    fn requests(&self, folder: &Folder) -> Requests {
        objects(folder).map(|it| it.requests() - self.earlier_requests).unwrap_or_default()
    }
}
