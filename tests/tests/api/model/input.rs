//! Random keys, values and ranges, drawn so that they often meet.

use std::borrow::Cow;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::rc::Rc;

use fastrand::Rng;
use remix_db::{Compression, Durability, KeyRange, KeyspaceOptions, Prefix, SegmentSize};

/// In the seconds of the test's clock.
pub(super) type Time = u64;

pub(super) const NUMBERS: u32 = 2000;

/// The longer ones do not fit inline in a `Bytes`, and share a long prefix.
pub(super) fn numbered_key(number: u32) -> Vec<u8> {
    let padding = if number / 100 % 4 == 3 { 40 } else { 0 };
    format!("{:02}{}{:02}", number / 100, "-".repeat(padding), number % 100).into_bytes()
}

pub(super) fn key(rng: &mut Rng) -> Vec<u8> {
    let mut key = numbered_key(rng.u32(..NUMBERS));
    match rng.u32(..200) {
        0..12 => key = (0..rng.usize(..4)).map(|_| [0, 1, 0xfe, 0xff][rng.usize(..4)]).collect(),
        12..18 => key.push(0),
        18..22 => key.truncate(rng.usize(1..4)),
        22 => key.resize(rng.usize(3000..6000), b'x'),
        23..60 => key = numbered_key(rng.u32(..30)),
        _ => {}
    }
    key
}

pub(super) fn value(rng: &mut Rng) -> Rc<[u8]> {
    let len = match rng.u32(..200) {
        0 => rng.usize(4000..20_000),
        1..10 => 0,
        10..30 => rng.usize(..400),
        _ => rng.usize(..40),
    };
    rng.u64(..).to_le_bytes().into_iter().cycle().take(len).collect()
}

/// Some have passed already, and some outlast the run.
pub(super) fn expiry(rng: &mut Rng, now: Time) -> Time {
    now - 2 + [rng.u64(..10), rng.u64(..100), rng.u64(..500), rng.u64(..3000)][rng.usize(..4)]
}

/// More than the few that a cursor steps over, as often as not.
pub(super) fn distance(rng: &mut Rng) -> usize {
    match rng.u32(..20) {
        0 => usize::MAX,
        1..3 => rng.usize(..1000),
        3..10 => rng.usize(..60),
        _ => rng.usize(..12),
    }
}

pub(super) fn durability(rng: &mut Rng) -> Durability {
    match rng.u32(..16) {
        0 => Durability::Sync,
        1..8 => Durability::Os,
        _ => Durability::Buffered,
    }
}

pub(super) fn keyspace_options(rng: &mut Rng) -> KeyspaceOptions {
    let options = KeyspaceOptions::new()
        .compression([Compression::None, Compression::Lz4, Compression::Zstd][rng.usize(..3)])
        .segment_size([SegmentSize::D16, SegmentSize::D32, SegmentSize::D64][rng.usize(..3)]);
    let options = match rng.u8(..4) {
        0 => options.large_value_bytes([16, 100, u64::MAX][rng.usize(..3)]),
        1 => options.block_bytes(rng.u64(1024..20_000)).compression_level(rng.i32(-7..6)),
        _ => options,
    };
    if rng.bool() { options.table_bytes(rng.u64(1024..20_000)) } else { options }
}

#[derive(Clone, Debug)]
pub(super) enum Range {
    Bounds((Bound<Vec<u8>>, Bound<Vec<u8>>)),
    Prefix(Prefix<Vec<u8>>),
}

impl Range {
    /// Any range at all. Some are inverted.
    pub(super) fn any(rng: &mut Rng) -> Self {
        let (mut start, mut end) = (key(rng), key(rng));
        if start > end && rng.u32(..5) > 0 {
            (start, end) = (end, start);
        }
        match rng.u32(..8) {
            0 => Self::Bounds((Unbounded, Unbounded)),
            1 => Self::Bounds((Unbounded, bound(rng, end))),
            2 => Self::Bounds((bound(rng, start), Unbounded)),
            3 => Self::Prefix(Prefix(start.into_iter().take(rng.usize(..4)).collect())),
            4 => Self::narrow(rng),
            _ => Self::Bounds((bound(rng, start), bound(rng, end))),
        }
    }

    /// Mostly narrow, so that the store gets to grow.
    pub(super) fn to_delete(rng: &mut Rng) -> Self {
        if rng.u32(..12) == 0 { Self::any(rng) } else { Self::narrow(rng) }
    }

    pub(super) fn only(key: &[u8]) -> Self {
        Self::Bounds((Included(key.into()), Included(key.into())))
    }

    fn narrow(rng: &mut Rng) -> Self {
        let start = rng.u32(..NUMBERS);
        let end = start + if rng.bool() { rng.u32(..4) } else { rng.u32(..80) };
        Self::Bounds((bound(rng, numbered_key(start)), bound(rng, numbered_key(end))))
    }

    pub(super) fn contains(&self, key: &Vec<u8>) -> bool {
        match self {
            Self::Bounds(bounds) => bounds.contains(key),
            Self::Prefix(Prefix(prefix)) => key.starts_with(prefix),
        }
    }

    fn as_key_range(&self) -> &dyn KeyRange {
        match self {
            Self::Bounds(bounds) => bounds,
            Self::Prefix(prefix) => prefix,
        }
    }
}

fn bound(rng: &mut Rng, key: Vec<u8>) -> Bound<Vec<u8>> {
    if rng.bool() { Included(key) } else { Excluded(key) }
}

impl KeyRange for Range {
    fn lower(&self) -> Bound<Cow<'_, [u8]>> {
        self.as_key_range().lower()
    }

    fn upper(&self) -> Bound<Cow<'_, [u8]>> {
        self.as_key_range().upper()
    }
}
