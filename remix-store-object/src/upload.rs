//! A new file, which gathers in memory and becomes an object at its sync.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::Bytes;
use object_store::path::Path;
use remix_store::NewFile;
use remix_store::mutex::Mutex;

use crate::read::Spans;
use crate::source::Source;

/// It goes up in one request, since a multipart upload cannot be made conditional.
pub(crate) struct Upload {
    source: Source,
    spans: Arc<Spans>,
    path: Path,
    /// What tells its store from others, if the disk cache may keep it.
    scope: Option<u64>,
    /// `None` once it has been synced.
    bytes: Mutex<Option<Vec<u8>>>,
}

impl Upload {
    pub(crate) fn new(
        (source, spans): (Source, Arc<Spans>),
        path: Path,
        scope: Option<u64>,
    ) -> Self {
        Self { source, spans, path, scope, bytes: Mutex::new(Some(Vec::new())) }
    }
}

impl NewFile for Upload {
    fn append(&self, more: &[u8]) -> io::Result<()> {
        self.source.check_process()?;
        let mut bytes = self.bytes.lock();
        let bytes = bytes.as_mut().ok_or_else(already_synced)?;
        bytes.try_reserve(more.len())?;
        bytes.extend_from_slice(more);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.source.check_process()?;
        let mut bytes = self.bytes.lock().take().ok_or_else(already_synced)?;
        bytes.shrink_to_fit();
        let bytes = Bytes::from(bytes);
        self.source.put(self.path.clone(), bytes.clone())?;
        if let Some((cache, scope)) = self.source.disk_cache.as_ref().zip(self.scope) {
            cache.object(scope, &self.path, bytes.len() as u64).keep(&bytes);
        }
        // A new table is read at once, to be indexed.
        self.spans.keep_upload(&self.path, bytes);
        Ok(())
    }
}

fn already_synced() -> io::Error {
    io::Error::new(ErrorKind::Unsupported, "an object is written once, by its first sync")
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upload").field("path", &self.path).finish_non_exhaustive()
    }
}
