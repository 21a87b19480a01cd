//! Pairs that are gathered so that many can cross between Python and the store at once.

/// A queue of pairs in one buffer. Its memory is reused after [`clear`](Self::clear).
#[derive(Default)]
pub(crate) struct Pairs {
    bytes: Vec<u8>,
    /// Where each pair's key and value end.
    ends: Vec<(usize, usize)>,
    /// How many pairs have been taken, and where the next one starts.
    taken: usize,
    start: usize,
}

impl Pairs {
    /// How many pairs it has been given since it was cleared.
    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.ends.len()
    }

    /// The size of those pairs.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(crate) fn is_drained(&self) -> bool {
        self.taken == self.ends.len()
    }

    pub(crate) fn reserve(&mut self, count: usize, bytes: usize) {
        self.ends.reserve(count);
        self.bytes.reserve(bytes);
    }

    #[inline]
    pub(crate) fn push(&mut self, key: &[u8], value: &[u8]) {
        self.bytes.extend_from_slice(key);
        let key_end = self.bytes.len();
        self.bytes.extend_from_slice(value);
        self.ends.push((key_end, self.bytes.len()));
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<(&[u8], &[u8])> {
        let &(key_end, end) = self.ends.get(self.taken)?;
        let start = std::mem::replace(&mut self.start, end);
        self.taken += 1;
        Some((&self.bytes[start..key_end], &self.bytes[key_end..end]))
    }

    pub(crate) fn last_key(&self) -> Option<&[u8]> {
        let (&(key_end, _), earlier) = self.ends.split_last()?;
        Some(&self.bytes[earlier.last().map_or(0, |&(_, end)| end)..key_end])
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
        (self.taken, self.start) = (0, 0);
    }
}
