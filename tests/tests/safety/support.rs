//! What several of these tests share.

use std::fs;
use std::path::Path;

pub(crate) use remix_tests::{Outcome, assert_says, file_names, keys};

/// Every file of a folder, with its bytes.
pub(crate) fn files(folder: &Path) -> Vec<(String, Vec<u8>)> {
    let with_bytes = |name: String| (name.clone(), fs::read(folder.join(name)).unwrap());
    file_names(folder).into_iter().map(with_bytes).collect()
}
