//! The small interface that every kernel implements.

/// A question about one byte.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Test {
    /// `byte & keep == value`
    Equal { keep: u8, value: u8 },
    /// `byte <= limit`
    AtMost(u8),
}

/// A segment's split bits, and the part of a key that they test.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(
    not(all(target_arch = "x86_64", target_feature = "sse2")),
    expect(dead_code, reason = "only the AVX2 kernel reads it")
)]
pub(crate) struct Trie<'a> {
    /// One for each of 16, 32 or 64 slots. Those of `branches` are at most `MAX_EXCESS`.
    pub(crate) excesses: &'a [u8],
    /// The slots that take part.
    pub(crate) branches: u64,
    /// A slot tests this bit of `window`, plus its excess. A byte counts as nine bits.
    pub(crate) first_bit: u8,
    pub(crate) window: [u8; 16],
    /// The key ends after this many bytes of `window`.
    pub(crate) window_bytes: u8,
}

impl Trie<'_> {
    /// It fits a signed byte, and all that it reaches from a window's first byte is in the window.
    pub(crate) const MAX_EXCESS: u8 = 126;
}

/// Tests many bytes at once. Bit `i` of a result answers for byte `i`.
///
/// A value of the type proves that the CPU has its instructions.
pub(crate) trait Vector: Copy {
    fn name(self) -> &'static str;

    /// The slots at which a walk of the trie from left to right would not be passing over a
    /// branch that the key turns away from. `None` if this kernel cannot do better than the walk.
    #[inline(always)]
    fn reached(self, _trie: Trie<'_>) -> Option<u64> {
        None
    }

    fn test_16(self, bytes: &[u8; 16], test: Test) -> u16;

    #[inline(always)]
    fn test_32(self, bytes: &[u8; 32], test: Test) -> u32 {
        let [low, high]: &[[u8; 16]; 2] = bytemuck::cast_ref(bytes);
        u32::from(self.test_16(low, test)) | u32::from(self.test_16(high, test)) << 16
    }

    /// Tests one array of a segment: 16, 32 or 64 bytes.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn test(self, bytes: &[u8], test: Test) -> u64 {
        match bytes.as_chunks().0 {
            [only] => self.test_32(only, test).into(),
            [low, high, ..] => {
                u64::from(self.test_32(low, test)) | u64::from(self.test_32(high, test)) << 32
            }
            [] => match bytes.first_chunk() {
                Some(only) => self.test_16(only, test).into(),
                None => 0,
            },
        }
    }

    #[inline(always)]
    fn equal(self, bytes: &[u8], keep: u8, value: u8) -> u64 {
        self.test(bytes, Test::Equal { keep, value })
    }

    #[inline(always)]
    fn at_most(self, bytes: &[u8], limit: u8) -> u64 {
        self.test(bytes, Test::AtMost(limit))
    }
}

/// Work that is compiled once for each kernel: a closure that is generic over the [`Vector`].
///
/// `run`, and all that lies between it and the kernel, must be `#[inline(always)]` and not a
/// closure, or it is compiled without the kernel's instructions.
pub(crate) trait Job {
    type Output;

    fn run<V: Vector>(self, vector: V) -> Self::Output;
}
