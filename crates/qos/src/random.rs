//! Seeded random numbers that are the same on every machine.

use std::sync::LazyLock;

use rand_xoshiro::rand_core::{Rng, SeedableRng};
use rand_xoshiro::{SplitMix64, Xoshiro256PlusPlus};

/// The seed of a stream of random numbers. The same seed always gives the same stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seed(pub u64);

impl Seed {
    /// The seed of the `index`th part, so that one part's draws never shift another's.
    pub fn part(self, index: usize) -> Self {
        let mixed = SplitMix64::seed_from_u64(self.0).next_u64();
        Self(SplitMix64::seed_from_u64(mixed ^ index as u64).next_u64())
    }

    pub fn for_traffic(self) -> Self {
        self.part(0)
    }

    /// The first replication is the run that the seed alone would give.
    pub fn for_replication(self, index: usize) -> Self {
        if index == 0 { self } else { self.part(2).part(index) }
    }

    /// Unlike that of any replication.
    pub fn for_search(self) -> Self {
        self.part(3)
    }

    /// Unlike that of any replication, or of the search.
    pub fn for_confirmation(self) -> Self {
        self.part(4)
    }

    pub fn for_output(self, port: usize) -> Self {
        self.part(1).part(port)
    }
}

/// A seeded generator of random numbers (xoshiro256++).
#[derive(Clone, Debug)]
pub struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: Seed) -> Self {
        // Now, so that no lcore has to.
        LazyLock::force(&EDGES);
        Self(Xoshiro256PlusPlus::seed_from_u64(seed.0))
    }

    /// Uniform on `0..bound` by multiply-shift; the bias is below `bound / 2^64`.
    #[inline]
    pub fn below(&mut self, bound: u64) -> u64 {
        scaled(self.0.next_u64(), bound)
    }

    /// Uniform on (0, 1].
    #[inline]
    pub fn unit(&mut self) -> f64 {
        ((self.0.next_u64() >> 11) as i64 + 1) as f64 / (1u64 << 53) as f64
    }

    /// Exponential with mean 1, by Marsaglia and Tsang's ziggurat. `rand_distr`'s falls back on the
    /// platform's logarithm, whose last bit differs from machine to machine; libm's does not.
    #[inline(always)]
    pub fn exponential(&mut self) -> f64 {
        let edges = &*EDGES;
        loop {
            let bits = self.0.next_u64();
            let layer = (bits % LAYERS as u64) as usize;
            let x = (bits >> 11) as i64 as f64 / (1u64 << 53) as f64 * edges[layer];
            if x < edges[layer + 1] {
                return x;
            } else if let Some(x) = self.beyond_the_core(x, layer) {
                return x;
            }
        }
    }

    #[cold]
    fn beyond_the_core(&mut self, x: f64, layer: usize) -> Option<f64> {
        if layer == 0 {
            return Some(TAIL - libm::log(self.unit()));
        }
        let [below, above] = [layer, layer + 1].map(|edge| libm::exp(-EDGES[edge]));
        (below + (above - below) * self.unit() < libm::exp(-x)).then_some(x)
    }
}

/// The same numbers as a [`Random`]'s, made ahead, so that taking one or not needs no branch.
#[derive(Clone, Debug)]
pub struct BufferedRandom {
    random: Random,
    words: [u64; 128],
    taken: usize,
}

impl BufferedRandom {
    pub fn new(seed: Seed) -> Self {
        let mut draws = Self { random: Random::new(seed), words: [0; _], taken: 0 };
        draws.refill();
        draws
    }

    /// The next number, for [`scaled`]. It is used up only if it `is_wanted`.
    #[inline(always)]
    pub fn take_if(&mut self, is_wanted: bool) -> u64 {
        if self.taken >= self.words.len() {
            self.refill();
        }
        let word = self.words[self.taken % self.words.len()];
        self.taken += usize::from(is_wanted);
        word
    }

    #[cold]
    #[inline(never)]
    fn refill(&mut self) {
        self.words.fill_with(|| self.random.0.next_u64());
        self.taken = 0;
    }
}

/// What [`Random::below`] makes of a random word.
#[inline(always)]
pub fn scaled(word: u64, bound: u64) -> u64 {
    ((u128::from(word) * u128::from(bound)) >> 64) as u64
}

const LAYERS: usize = 256;
/// Where the tail must begin for 256 layers of equal area to end at the density's top.
const TAIL: f64 = 7.697_117_470_131_05;

/// The width of each layer, from the bottom, which includes the tail's area.
static EDGES: LazyLock<[f64; LAYERS + 1]> = LazyLock::new(|| {
    let area = (TAIL + 1.0) * libm::exp(-TAIL);
    let mut edges = [0.0; LAYERS + 1];
    (edges[0], edges[1]) = (TAIL + 1.0, TAIL);
    for layer in 2..LAYERS {
        edges[layer] = -libm::log(libm::exp(-edges[layer - 1]) + area / edges[layer - 1]);
    }
    edges
});

/// Spreads every bit of `word` over the result.
#[inline]
pub fn mix(word: u64) -> u64 {
    let product = u128::from(word ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exponential_draws_have_their_distribution_out_to_the_tail() {
        const DRAWS: f64 = 4e6;
        let (mut random, mut counts) = (Random::new(Seed(1)), [0.0f64; 101]);
        (0..DRAWS as usize)
            .for_each(|_| counts[((random.exponential() * 10.0) as usize).min(100)] += 1.0);
        let beyond =
            |tenths: usize| if tenths > 100 { 0.0 } else { DRAWS * (-0.1 * tenths as f64).exp() };
        let term = |bin: usize| {
            (counts[bin] - beyond(bin) + beyond(bin + 1)).powi(2) / (beyond(bin) - beyond(bin + 1))
        };
        let chi_squared: f64 = (0..101).map(term).sum();
        assert!(chi_squared < 149.4, "{chi_squared}");
    }

    #[test]
    fn draws_below_a_bound_are_uniform() {
        let mut random = Random::new(Seed(1));
        let mut counts = [0.0f64; 101];
        for _ in 0..101_000 {
            counts[random.below(101) as usize] += 1.0;
        }
        let chi_squared: f64 = counts.iter().map(|n| (n - 1000.0).powi(2) / 1000.0).sum();
        // The 99.9th percentile for 100 degrees of freedom.
        assert!(chi_squared < 149.4, "{chi_squared}");
    }
}
