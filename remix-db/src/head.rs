//! The first bytes of a key as an integer, which settles most comparisons with no call or loop.

use std::cmp::Ordering;

use crate::range::{Direction, Edge};

/// Eight bytes of `key` from `skip` on, padded with zeros. A smaller word means a smaller key.
#[inline(always)]
pub(crate) fn word(key: &[u8], skip: usize) -> u64 {
    let rest = key.get(skip..).unwrap_or_default();
    if let Some(first) = rest.first_chunk() {
        u64::from_be_bytes(*first)
    } else if let Some(last) = key.last_chunk() {
        u64::from_be_bytes(*last).unbounded_shl(8 * (8 - rest.len() as u32))
    } else {
        rest.iter().zip((0..8).rev()).map(|(&byte, place)| u64::from(byte) << (8 * place)).sum()
    }
}

/// The first 16 bytes of a key. A walk meets a key with a lesser head first; equal heads tell nothing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Head(u128);

impl Head {
    pub(crate) const NEAREST: Self = Self(0);
    pub(crate) const FARTHEST: Self = Self(u128::MAX);

    #[inline(always)]
    pub(crate) fn new(key: &[u8], direction: Direction) -> Self {
        let bits = match key.first_chunk() {
            Some(first) => u128::from_be_bytes(*first),
            None => u128::from(word(key, 0)) << 64 | u128::from(word(key, 8)),
        };
        Self(if direction == Direction::Forward { bits } else { !bits })
    }

    /// That of an edge which lies ahead, or of no edge at all.
    #[inline(always)]
    pub(crate) fn ahead(edge: Edge<'_>, direction: Direction) -> Self {
        edge.map_or(Self::FARTHEST, |key| Self::new(key, direction))
    }

    /// `Less` if a walk meets `a` before `b`.
    #[inline(always)]
    pub(crate) fn compare(a: &[u8], b: &[u8], direction: Direction) -> Ordering {
        Self::new(a, direction).cmp(&Self::new(b, direction)).then_with(|| {
            let (a, b) = direction.order(a, b);
            a.cmp(b)
        })
    }
}
