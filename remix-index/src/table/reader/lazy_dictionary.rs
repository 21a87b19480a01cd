//! A table's dictionary as readers hold it: prepared once, on first use, and shared.

#[cfg(feature = "zstd")]
use std::sync::{Arc, OnceLock};

use crate::{Block, Dictionary, FileError};

/// Where a dictionary is stored, and its prepared form once that exists. Clones share the latter.
#[derive(Clone, Debug)]
pub(super) struct LazyDictionary {
    pub(super) block: Block,
    #[cfg(feature = "zstd")]
    prepared: Arc<OnceLock<Dictionary>>,
}

#[cfg(feature = "zstd")]
impl LazyDictionary {
    pub(super) fn new(block: Block) -> Self {
        Self { block, prepared: Arc::default() }
    }

    #[inline]
    pub(super) fn get(&self) -> Option<&Dictionary> {
        self.prepared.get()
    }

    /// Threads that race here each do the work, so that none waits for another's read.
    pub(super) fn prepare(&self, bytes: &[u8]) -> Result<&Dictionary, FileError> {
        let damaged = || self.block.damaged(crate::Damage::Dictionary);
        let prepared = Dictionary::prepare(bytes).ok_or_else(damaged)?;
        Ok(self.prepared.get_or_init(|| prepared))
    }
}

#[cfg(not(feature = "zstd"))]
impl LazyDictionary {
    pub(super) fn new(block: Block) -> Self {
        Self { block }
    }

    pub(super) fn get(&self) -> Option<&Dictionary> {
        None
    }

    pub(super) fn prepare(&self, _: &[u8]) -> Result<&Dictionary, FileError> {
        Err(FileError::MissingCodec(crate::Compression::Zstd))
    }
}
