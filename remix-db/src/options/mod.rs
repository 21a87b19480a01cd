//! The options of a store and of a keyspace, and the limits that they share.

mod keyspace;
mod store;

use std::fmt::Debug;

pub use keyspace::KeyspaceOptions;
pub(crate) use keyspace::Setting;
pub(crate) use store::{DEFAULT_GRACE_PERIOD, MAX_PERIOD};
pub use store::{Durability, Options};

use crate::{Error, Result};

const MIN_BUFFER_BYTES: u64 = 1 << 10;
/// A quarter of what the format allows, since the entry that fills a table may be large.
const MAX_TABLE_BYTES: u64 = 16 << 30;

fn check_between<T: Copy + Debug + Ord>(
    name: &'static str,
    value: T,
    least: T,
    most: T,
) -> Result<()> {
    if (least..=most).contains(&value) {
        return Ok(());
    }
    let reason = format!("it is {value:?}, and must be from {least:?} to {most:?}");
    Err(Error::InvalidOption { name, reason })
}
