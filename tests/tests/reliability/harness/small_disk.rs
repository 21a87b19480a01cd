//! A store that is to fill its disk.

use remix_db::{KeyspaceOptions, Options, SimDisk};

pub(crate) const VALUE: [u8; 500] = [7; 500];

#[derive(Clone, Copy, Debug)]
pub(crate) struct SmallDisk {
    pub(crate) capacity: u64,
    pub(crate) memtable_bytes: u64,
    pub(crate) threads: usize,
    pub(crate) is_sequential: bool,
    /// Whether the values lie in value files.
    pub(crate) is_apart: bool,
    /// Whether the process dies on the full disk, and some other program takes what is left.
    pub(crate) is_killed: bool,
}

impl SmallDisk {
    pub(crate) fn key(&self, number: u32) -> [u8; 4] {
        if self.is_sequential { number } else { number.wrapping_mul(0x9E37_79B1) }.to_be_bytes()
    }

    pub(crate) fn options(&self) -> Options {
        let large_value_bytes = if self.is_apart { 100 } else { u64::MAX };
        Options::new()
            .memtable_bytes(self.memtable_bytes)
            .table_bytes(32 << 10)
            .background_threads(self.threads)
            .cache_bytes(1 << 20)
            .new_keyspaces(KeyspaceOptions::new().large_value_bytes(large_value_bytes))
    }
}

/// All but the reserve.
pub(crate) fn stored_bytes(disk: &SimDisk) -> u64 {
    disk.names().iter().filter_map(|name| disk.contents(name)).map(|it| it.len() as u64).sum()
}
