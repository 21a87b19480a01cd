//! A block that keeps itself alive.

use std::ops::Deref;

use crate::Pin;

/// A checked block from [`File::hold`](crate::File::hold), in a map or in the cache's memory.
#[derive(Debug)]
pub struct Held<'a>(Place<'a>);

#[derive(Debug)]
enum Place<'a> {
    InPlace(&'a [u8]),
    Pinned(Pin),
}

impl<'a> Held<'a> {
    #[inline]
    pub(crate) fn in_place(block: &'a [u8]) -> Self {
        Self(Place::InPlace(block))
    }

    pub(crate) fn pinned(pin: Pin) -> Self {
        Self(Place::Pinned(pin))
    }
}

impl Deref for Held<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Place::InPlace(block) => block,
            Place::Pinned(pin) => pin.bytes(),
        }
    }
}
