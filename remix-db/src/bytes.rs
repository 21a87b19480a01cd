//! The owned keys and values that reads return.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

const INLINE_BYTES: usize = 30;

/// An owned key or value, which dereferences to `[u8]`.
///
/// It is a copy, and holds nothing of the store. A short one needs no allocation.
#[derive(Clone)]
pub struct Bytes(Repr);

#[derive(Clone)]
enum Repr {
    Inline { len: u8, bytes: [u8; INLINE_BYTES] },
    Heap(Box<[u8]>),
}

impl Bytes {
    /// Its bytes, if there are just `N`.
    #[inline(always)]
    pub(crate) fn as_mut_array<const N: usize>(&mut self) -> Option<&mut [u8; N]> {
        match &mut self.0 {
            Repr::Inline { len, bytes } => bytes.get_mut(..usize::from(*len))?.try_into().ok(),
            Repr::Heap(heap) => (&mut **heap).try_into().ok(),
        }
    }

    /// The least key that is greater than `key`.
    #[inline]
    pub(crate) fn successor(key: &[u8]) -> Self {
        match Self::from(key).0 {
            Repr::Inline { len, bytes } if key.len() < INLINE_BYTES => {
                Self(Repr::Inline { len: len + 1, bytes })
            }
            _ => Self(Repr::Heap([key, &[0]].concat().into())),
        }
    }
}

impl Default for Bytes {
    #[inline]
    fn default() -> Self {
        Self(Repr::Inline { len: 0, bytes: [0; _] })
    }
}

impl From<&[u8]> for Bytes {
    #[inline]
    fn from(slice: &[u8]) -> Self {
        let mut bytes = [0; INLINE_BYTES];
        let Some(room) = bytes.get_mut(..slice.len()) else {
            return Self(Repr::Heap(slice.into()));
        };
        room.copy_from_slice(slice);
        Self(Repr::Inline { len: slice.len() as u8, bytes })
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(vector: Vec<u8>) -> Self {
        if vector.len() <= INLINE_BYTES {
            vector[..].into()
        } else {
            Self(Repr::Heap(vector.into()))
        }
    }
}

impl From<Bytes> for Box<[u8]> {
    fn from(bytes: Bytes) -> Self {
        match bytes.0 {
            Repr::Heap(heap) => heap,
            Repr::Inline { .. } => bytes[..].into(),
        }
    }
}

impl From<Bytes> for Vec<u8> {
    fn from(bytes: Bytes) -> Self {
        Box::<[u8]>::from(bytes).into()
    }
}

impl Deref for Bytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Inline { len, bytes } => &bytes[..usize::from(*len)],
            Repr::Heap(heap) => heap,
        }
    }
}

impl AsRef<[u8]> for Bytes {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Bytes {
    fn borrow(&self) -> &[u8] {
        self
    }
}

/// Compares with anything that is bytes: `value == "ripe"`.
impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Bytes {
    #[inline]
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl Eq for Bytes {}

impl PartialOrd for Bytes {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Bytes {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Bytes {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}
