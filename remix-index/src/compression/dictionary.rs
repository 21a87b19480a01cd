//! A table's dictionary, in the form that Zstandard expands blocks with.

use core::fmt;

#[cfg(feature = "zstd")]
use zstd::zstd_safe::DDict;

/// The dictionary that a table's blocks were compressed with, ready for use. The table passes it
/// to [`BlockSource::read_block_with`](crate::BlockSource::read_block_with).
#[non_exhaustive]
pub struct Dictionary {
    #[cfg(feature = "zstd")]
    pub(super) prepared: DDict<'static>,
}

#[cfg(feature = "zstd")]
impl Dictionary {
    pub(crate) fn prepare(bytes: &[u8]) -> Option<Self> {
        DDict::try_create(bytes).map(|prepared| Self { prepared })
    }
}

impl fmt::Debug for Dictionary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dictionary").finish_non_exhaustive()
    }
}
