//! The small interface that every kernel implements.

/// A question about one byte.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Test {
    /// `byte & keep == value`
    Equal { keep: u8, value: u8 },
    /// `byte <= limit`
    AtMost(u8),
}

/// Tests many bytes at once. Bit `i` of a result answers for byte `i`.
///
/// A value of the type proves that the CPU has its instructions.
pub(crate) trait Vector: Copy {
    fn name(self) -> &'static str;

    fn test_16(self, bytes: &[u8; 16], test: Test) -> u16;

    #[inline(always)]
    fn test_32(self, bytes: &[u8; 32], test: Test) -> u32 {
        let [low, high]: &[[u8; 16]; 2] = bytemuck::cast_ref(bytes);
        u32::from(self.test_16(low, test)) | u32::from(self.test_16(high, test)) << 16
    }

    /// Tests one array of a segment: 16, 32 or 64 bytes.
    #[inline(always)]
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
