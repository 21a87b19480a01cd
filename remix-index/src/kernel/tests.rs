//! Every kernel that this CPU has, against a plain loop.

extern crate std;

use std::vec::Vec;

use super::Kernel;
use super::vector::{Job, Test, Vector};

struct Ask<'a>(&'a [u8], Test);

impl Job for Ask<'_> {
    type Output = u64;

    #[inline(always)]
    fn run<V: Vector>(self, vector: V) -> u64 {
        vector.test(self.0, self.1)
    }
}

fn plain_loop(bytes: &[u8], test: Test) -> u64 {
    let mut passed = 0;
    for (slot, &byte) in bytes.iter().enumerate() {
        let passes = match test {
            Test::Equal { keep, value } => byte & keep == value,
            Test::AtMost(limit) => byte <= limit,
        };
        passed |= u64::from(passes) << slot;
    }
    passed
}

fn check(bytes: &[u8], operand: u8) {
    let equal = [0xFF, 0x3F, 0x80].map(|keep| Test::Equal { keep, value: operand & keep });
    for test in equal.into_iter().chain([Test::AtMost(operand)]) {
        for kernel in Kernel::available() {
            let expected = plain_loop(bytes, test);
            assert_eq!(kernel.run(Ask(bytes, test)), expected, "{kernel:?} {test:?} {bytes:?}");
        }
    }
}

#[test]
fn kernels_agree_with_a_plain_loop_on_every_byte_and_operand() {
    let every_byte: Vec<u8> = (0..=255).collect();
    for slots in [16, 32, 64] {
        for bytes in every_byte.chunks(slots) {
            (0..=255).for_each(|operand| check(bytes, operand));
        }
    }
}

#[test]
fn kernels_agree_with_a_plain_loop_whatever_the_neighbours_and_alignment() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let operand = random.u8(..);
        let edges = [0, 0x7F, 0x80, 0xFF, operand, operand.wrapping_add(1), operand ^ 0x80];
        let bytes: Vec<u8> = (0..96).map(|_| edges[random.usize(..edges.len())]).collect();
        check(&bytes[random.usize(..32)..][..16 << random.usize(..3)], operand);
    }
}

#[test]
fn the_kernels_of_this_architecture_are_offered_fastest_first() {
    let mut expected = Vec::new();
    #[cfg(target_arch = "x86_64")]
    {
        use std::is_x86_feature_detected as has;
        expected.extend((has!("avx2") && has!("bmi2")).then_some("avx2"));
        expected.push("sse2");
    }
    #[cfg(target_arch = "aarch64")]
    expected.extend(["neon"]);
    expected.push("portable");
    assert_eq!(Kernel::available().map(Kernel::name).collect::<Vec<_>>(), expected);
    assert_eq!(Kernel::detect().name(), expected[0]);
}
