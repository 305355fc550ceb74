//! Finding the lowest bit that six rows have in common, for a whole burst, on CPUs with AVX2.

use std::arch::x86_64::*;

use bytemuck::cast;

/// Proves that the CPU has AVX2.
#[derive(Clone, Copy, Debug)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi1")).then_some(Self(()))
    }

    /// Each packet's `begins` are where its rows lie in `words`. Those have `length` words: 4, 8, or a
    /// multiple of 16. With no bit in common, `found` is past the rows' last.
    #[allow(unsafe_code)]
    pub fn find_all(self, words: &[u64], length: usize, begins: [&[u32]; 6], found: &mut [u32]) {
        // SAFETY: `detect` has found the features.
        unsafe {
            match length {
                4 => find_all::<1>(words, length, begins, found),
                8 => find_all::<2>(words, length, begins, found),
                _ => find_all::<4>(words, length, begins, found),
            }
        }
    }
}

/// Rows are compared `N` vectors at a time.
#[target_feature(enable = "avx2,bmi1")]
fn find_all<const N: usize>(words: &[u64], length: usize, begins: [&[u32]; 6], found: &mut [u32]) {
    let blocks = words.as_chunks::<4>().0.as_chunks::<N>().0;
    let [a, b, c, d, e, f] = begins;
    let all = a.iter().zip(b).zip(c).zip(d).zip(e).zip(f);
    for (found, (((((a, b), c), d), e), f)) in found.iter_mut().zip(all) {
        let mut done = 0;
        *found = loop {
            let (mut common, mut empty) = ([_mm256_set1_epi8(-1); N], 0);
            for begin in [a, b, c, d, e, f] {
                let Some(block) = blocks.get(*begin as usize / (4 * N) + done) else { return };
                for index in 0..N {
                    common[index] = _mm256_and_si256(common[index], cast(block[index]));
                }
            }
            for (index, &vector) in common.iter().enumerate() {
                let is_zero = _mm256_cmpeq_epi64(vector, _mm256_setzero_si256());
                empty |= _mm256_movemask_pd(_mm256_castsi256_pd(is_zero)) << (4 * index);
            }
            let first = (!empty | 1 << (4 * N - 1)).trailing_zeros() as usize;
            let word = bytemuck::cast_ref::<_, [u64; 4]>(&common[first / 4 % N])[first % 4];
            if N < 4 || 4 * N * (done + 1) >= length || word != 0 {
                break 64 * (4 * N * done + first) as u32 + word.trailing_zeros();
            }
            done += 1;
        };
    }
}
