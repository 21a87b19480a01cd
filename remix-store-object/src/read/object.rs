//! An open object, and the requests for its bytes.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use object_store::path::Path;
use remix_store::Fetch;
use remix_store::mutex::Mutex;

use super::window::Window;
use crate::disk_cache::CachedObject;
use crate::source::Source;

pub(super) struct Object {
    pub(super) source: Source,
    pub(super) path: Arc<Path>,
    pub(super) len: u64,
    /// Nearly every read needs the bytes from here on.
    pub(super) index_start: u64,
    pub(super) window: Mutex<Window>,
    pub(super) cached: Option<CachedObject>,
}

impl Object {
    /// Asks the disk cache or the server for `range`, and does not wait.
    pub(super) fn request(&self, range: Range<u64>) -> Fetch {
        let (fetch, delivery) = Fetch::begin(range.clone());
        let (client, path) = (self.source.client.clone(), Arc::clone(&self.path));
        let download = move |range| async move {
            io::Result::Ok(Bytes::from(client.get(&path, Some(range)).await?))
        };
        let cached = self.cached.clone();
        self.source.spawn(async move {
            delivery.deliver(match cached {
                Some(cached) => cached.read_through(range, download).await,
                None => download(range).await,
            });
        });
        fetch
    }
}
