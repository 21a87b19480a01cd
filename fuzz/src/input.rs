//! Taking an input apart. Any bytes are a valid input.

/// Parts are cut at markers and not by lengths, so an insertion disturbs only the part that it is
/// in, and whole parts can be copied and dropped.
#[derive(Clone, Copy)]
pub(crate) struct Marker([u8; 4]);

pub(crate) const FILE: Marker = Marker(*b"\xFA<F>");
pub(crate) const PART: Marker = Marker(*b"\xFA<P>");

impl Marker {
    /// What comes before the first marker, and after it if there is one.
    pub(crate) fn cut(self, input: &[u8]) -> (&[u8], Option<&[u8]>) {
        match input.array_windows().position(|window| *window == self.0) {
            Some(at) => (&input[..at], Some(&input[at + self.0.len()..])),
            None => (input, None),
        }
    }

    /// There is always one part at least.
    pub(crate) fn split(self, input: &[u8]) -> impl Iterator<Item = &[u8]> {
        let mut rest = Some(input);
        std::iter::from_fn(move || {
            let part;
            (part, rest) = self.cut(rest?);
            Some(part)
        })
    }

    pub(crate) fn join(self, parts: &[Vec<u8>]) -> Vec<u8> {
        parts.join(&self.0[..])
    }
}

/// Takes values from the front of an input, and zeros once it has run out.
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl<'a> Fields<'a> {
    /// Fewer if there are no more.
    pub(crate) fn bytes(&mut self, count: usize) -> &'a [u8] {
        let taken;
        (taken, self.0) = self.0.split_at(count.min(self.0.len()));
        taken
    }

    pub(crate) fn byte(&mut self) -> u8 {
        self.number(1) as u8
    }

    /// A little-endian number of `width` bytes.
    pub(crate) fn number(&mut self, width: usize) -> u64 {
        self.bytes(width).iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    /// A number as [`put_varint`] writes it.
    pub(crate) fn varint(&mut self) -> u64 {
        match self.byte() {
            byte @ ..0x80 => byte.into(),
            byte => u64::from(byte & 0x7F) | self.varint() << 7,
        }
    }

    /// A varint, and that many bytes.
    pub(crate) fn string(&mut self) -> &'a [u8] {
        let length = self.varint();
        self.bytes(length as usize)
    }

    /// Passes over `count` varints.
    pub(crate) fn skip_varints(&mut self, count: u64) {
        for _ in 0..count {
            self.varint();
        }
    }

    /// The bytes that `take` takes.
    pub(crate) fn taken_by(&mut self, take: impl FnOnce(&mut Self)) -> &'a [u8] {
        let before = self.0;
        take(self);
        &before[..before.len() - self.0.len()]
    }

    pub(crate) fn choice<T: Copy>(&mut self, among: &[T]) -> T {
        among[usize::from(self.byte()) % among.len()]
    }
}

/// Seven bits to a byte, as logs and manifests store numbers.
pub(crate) fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}
