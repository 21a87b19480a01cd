//! The kernel for any CPU: eight bytes at a time in a 64-bit word.

use super::vector::{Test, Vector};

const LOW: u64 = 0x0101_0101_0101_0101;
const HIGH: u64 = 0x8080_8080_8080_8080;

#[derive(Clone, Copy)]
pub(crate) struct Portable;

impl Vector for Portable {
    fn name(self) -> &'static str {
        "portable"
    }

    #[inline(always)]
    fn test_16(self, bytes: &[u8; 16], test: Test) -> u16 {
        let [low, high] = bytemuck::cast::<_, [u64; 2]>(*bytes).map(u64::from_le);
        u16::from_le_bytes([test_word(low, test), test_word(high, test)])
    }
}

#[inline(always)]
fn test_word(word: u64, test: Test) -> u8 {
    let high_bits = match test {
        Test::Equal { keep, value } => {
            let difference = (word & (LOW * u64::from(keep))) ^ (LOW * u64::from(value));
            !(((difference & !HIGH) + !HIGH) | difference)
        }
        Test::AtMost(limit) => {
            let limit = LOW * u64::from(limit);
            // No borrow crosses a byte. This decides wherever the two high bits agree.
            let low_bits_fit = (limit | HIGH) - (word & !HIGH);
            (limit & !word) | (!(limit ^ word) & low_bits_fit)
        }
    };
    // The product gathers each byte's high bit in the top byte.
    ((high_bits & HIGH).wrapping_mul(0x0002_0408_1020_4081) >> 56) as u8
}
