//! What the reader of each format gives.

use anyhow::Result;

use super::oddities::Oddities;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Item {
    /// The record holds a pair.
    Pair,
    /// The pairs of an LMDB database follow, which may have a name.
    Database(Option<String>),
    End,
}

/// A pair and its place. One is used again for each.
#[derive(Debug, Default)]
pub(crate) struct Record {
    pub(crate) key: Vec<u8>,
    pub(crate) value: Vec<u8>,
    /// The line that the pair ends on.
    pub(crate) last_line: u64,
}

pub(super) trait Parser {
    fn next(&mut self, record: &mut Record, oddities: &mut Oddities) -> Result<Item>;

    /// The line of the last item or error.
    fn line(&self) -> u64;
}
