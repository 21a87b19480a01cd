//! Tests of what reads remember, through the public API.

mod costs;
mod model;

use crate::{Db, Options, SimDisk};

fn key(number: u32) -> [u8; 4] {
    number.to_be_bytes()
}

/// For a store that does background work only when it is stepped.
fn stepped(memtable_bytes: u64) -> Options {
    let options = Options::new().background_threads(0).memtable_bytes(memtable_bytes);
    options.table_bytes(memtable_bytes / 4)
}

fn by_hand(memtable_bytes: u64) -> Db {
    stepped(memtable_bytes).open_store(SimDisk::new()).unwrap()
}
