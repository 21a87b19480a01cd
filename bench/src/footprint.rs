//! The disk that a store takes, without the files whose size its data does not account for.

use std::path::Path;

use anyhow::Result;

use crate::kernel;

const RESERVE: &str = "reserve.remix";

/// The first bytes of the names of RocksDB's reports to its operator.
const REPORTS: [&str; 2] = ["LOG", "OPTIONS-"];

#[derive(Default)]
pub struct Footprint {
    /// All but RemixDB's reserve, and RocksDB's info logs and records of its options.
    pub data_bytes: u64,
    /// What RemixDB sets aside so that it can work on a full disk.
    pub reserve_bytes: u64,
}

impl Footprint {
    pub fn of(folder: &Path) -> Result<Self> {
        let mut footprint = Self::default();
        for path in kernel::files_under(folder)? {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            if name == RESERVE {
                footprint.reserve_bytes += kernel::allocated_bytes(&path)?;
            } else if !REPORTS.iter().any(|report| name.starts_with(report)) {
                footprint.data_bytes += kernel::allocated_bytes(&path)?;
            }
        }
        Ok(footprint)
    }
}
