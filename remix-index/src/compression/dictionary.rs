//! A table's dictionary as readers hold it: prepared once, on first use, and shared.

use core::fmt;
#[cfg(feature = "zstd")]
use std::sync::{Arc, OnceLock};

#[cfg(feature = "zstd")]
use zstd::zstd_safe::DDict;

use crate::{Block, FileError};

/// The dictionary that a table's blocks were compressed with, ready for use. The table passes it
/// to [`BlockSource::read_block_with`](crate::BlockSource::read_block_with).
#[non_exhaustive]
pub struct Dictionary {
    #[cfg(feature = "zstd")]
    pub(super) prepared: DDict<'static>,
}

impl fmt::Debug for Dictionary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dictionary").finish_non_exhaustive()
    }
}

/// Where a dictionary is stored, and its prepared form once that exists. Clones share the latter.
#[derive(Clone, Debug)]
pub(crate) struct LazyDictionary {
    pub(crate) block: Block,
    #[cfg(feature = "zstd")]
    prepared: Arc<OnceLock<Dictionary>>,
}

#[cfg(feature = "zstd")]
impl LazyDictionary {
    pub(crate) fn new(block: Block) -> Self {
        Self { block, prepared: Arc::default() }
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&Dictionary> {
        self.prepared.get()
    }

    /// Threads that race here each do the work, so that none waits for another's read.
    pub(crate) fn prepare(&self, bytes: &[u8]) -> Result<&Dictionary, FileError> {
        let damaged = || self.block.damaged(crate::Damage::Dictionary);
        let prepared = DDict::try_create(bytes).ok_or_else(damaged)?;
        Ok(self.prepared.get_or_init(|| Dictionary { prepared }))
    }
}

#[cfg(not(feature = "zstd"))]
impl LazyDictionary {
    pub(crate) fn new(block: Block) -> Self {
        Self { block }
    }

    pub(crate) fn get(&self) -> Option<&Dictionary> {
        None
    }

    pub(crate) fn prepare(&self, _: &[u8]) -> Result<&Dictionary, FileError> {
        Err(FileError::MissingCodec(crate::Compression::Zstd))
    }
}
