//! The Internet checksum (RFC 1071).
//!
//! The sum does not depend on byte order, so words are added as they lie in memory.

/// A running ones' complement sum, from which a checksum is taken.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    /// Adds `bytes`. Only the last piece of a sum may have an odd length.
    #[inline(always)]
    pub fn with(self, bytes: &[u8]) -> Self {
        let (words, tail) = bytes.as_chunks::<4>();
        let mut last = [0; 4];
        last.iter_mut().zip(tail).for_each(|(to, from)| *to = *from);
        let word = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
        Self(self.0 + words.iter().map(word).sum::<u64>() + word(&last))
    }

    /// The checksum field that makes the whole valid.
    #[inline]
    pub fn finish(self) -> [u8; 2] {
        let (low, carry) = (self.0 as u32).overflowing_add((self.0 >> 32) as u32);
        let folded = low + u32::from(carry);
        (!((folded.wrapping_add(folded.rotate_left(16)) >> 16) as u16)).to_ne_bytes()
    }

    /// Whether the bytes, checksum included, are intact.
    #[inline]
    pub fn is_valid(self) -> bool {
        self.finish() == [0, 0]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_1071() {
        let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(Sum::default().with(&bytes).finish(), [!0xdd, !0xf2]);
        assert_eq!(Sum::default().with(&bytes[..2]).with(&bytes[2..]).finish(), [!0xdd, !0xf2]);
        assert_eq!(Sum::default().with(&bytes[..3]).finish(), [!0xf2, !0x01]);
    }
}
