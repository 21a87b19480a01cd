//! Tables, indexes and value files as objects.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use remix_store::{Access, Cache, Store};
use remix_store::{Budget, File, Requests, Share};

use super::claim::Epoch;
use super::client::objects;
use crate::files::{FileAccess, FileKind, FileName};
use crate::sync::Mutex;
use crate::{Error, Result};

/// The most that is held of value files' directories. They outlive indexes, and would in time take
/// all the memory that the two share.
const DIRECTORY_BYTES: u64 = 128 << 20;

pub(super) struct ObjectAccess {
    epoch: Arc<Epoch>,
    /// What the store had sent before it came to us.
    earlier_requests: Requests,
    /// The open files by name and size, so that a reader keeps its indexes and its cached blocks
    /// through a refresh.
    open: Mutex<HashMap<(FileName, u64), Open>>,
    /// What is left for the directories of value files.
    directory_bytes: Budget,
}

struct Open {
    file: Weak<File>,
    _directory: Option<Share>,
}

impl ObjectAccess {
    pub(super) fn new(epoch: Arc<Epoch>, earlier_requests: Requests) -> Self {
        Self {
            epoch,
            earlier_requests,
            open: Mutex::default(),
            directory_bytes: Budget::new(DIRECTORY_BYTES),
        }
    }
}

impl FileAccess for ObjectAccess {
    fn spell(&self, name: FileName) -> String {
        name.as_object()
    }

    fn identify(&self, store: &dyn Store, store_id: u64) {
        objects(store).into_iter().for_each(|objects| objects.identify(store_id));
    }

    fn check_new(&self, name: FileName) -> Result<()> {
        if self.epoch.owns(name) { Ok(()) } else { Err(Error::Fenced) }
    }

    /// It waits for no request. What is read from `index_start` on is held in memory.
    fn open(
        &self,
        (store, _, cache): (&dyn Store, Access, &Cache),
        name: FileName,
        len: u64,
        index_start: u64,
    ) -> io::Result<Arc<File>> {
        let (is_values, mut open) = (name.kind == FileKind::Values, self.open.lock());
        let take = || self.directory_bytes.take(len.saturating_sub(index_start));
        if open.len() == open.capacity() || (is_values && take().is_none()) {
            open.retain(|_, it| it.file.strong_count() > 0);
        }
        drop(open);
        let directory = is_values.then(take).flatten();
        let index_start = if is_values && directory.is_none() { len } else { index_start };
        let file = objects(store)?.open_known(&name.as_object(), len, index_start, cache)?;
        let file = Arc::new(file);
        self.open
            .lock()
            .insert((name, len), Open { file: Arc::downgrade(&file), _directory: directory });
        Ok(file)
    }

    fn already_open(&self, name: FileName, len: u64) -> Option<Arc<File>> {
        self.open.lock().get(&(name, len))?.file.upgrade()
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

    fn requests(&self, store: &dyn Store) -> Requests {
        objects(store).map(|it| it.requests() - self.earlier_requests).unwrap_or_default()
    }
}
