//! Confidence limits for a share of packets, where the packets that count come in clumps.
//!
//! The limits are those of Fay and Feuer, "Confidence Intervals for Directly Standardized Rates: A
//! Method Based on the Gamma Distribution". The variance comes from independent batches, and the
//! upper limit allows for one more clump, which chance may have kept out of sight.

use super::{CONFIDENCE, quantile};

/// Fewer batches say nothing of the variance.
pub(super) const LEAST_BATCHES: usize = 5;

/// The late or lost packets among all, summed over independent batches.
#[derive(Clone, Copy, Debug, Default)]
pub struct Count {
    pub misses: f64,
    pub of: f64,
    /// Of `misses`.
    pub(super) variance: f64,
    batches: f64,
}

/// The confidence interval for a long-run share of late or lost packets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub low: f64,
    pub high: f64,
}

impl Limits {
    pub const UNKNOWN: Self = Self { low: 0.0, high: 1.0 };
}

/// The chances that the true share is under the lower limit, and over the upper.
#[derive(Clone, Copy, Debug)]
pub struct Risk {
    pub low: f64,
    pub high: f64,
}

impl Risk {
    /// For data that are looked at once. One target that is missed decides for all `targets`, so
    /// they share that risk, while to be met each must be.
    pub fn one_look(targets: usize) -> Self {
        let each_side = (1.0 - CONFIDENCE) / 2.0;
        Self { low: each_side / targets.max(1) as f64, high: each_side }
    }

    /// For data that are looked at again each time they have grown by two fifths. Every look is a
    /// new chance to be wrong. Looks share most of their data, so twenty that each take a tenth of the
    /// risk come to about the whole.
    pub fn many_looks(targets: usize) -> Self {
        let Self { low, high } = Self::one_look(targets);
        Self { low: low / 5.0, high: high / 5.0 }
    }

    /// For one of so many `rivals`, of which the first that is met will be taken.
    pub fn among(self, rivals: usize) -> Self {
        Self { high: self.high / rivals as f64, ..self }
    }
}

impl Count {
    /// From each batch's misses and packets.
    pub fn of(batches: impl Iterator<Item = (f64, f64)> + Clone) -> Self {
        let add = |sum: Self, (misses, of)| Self {
            misses: sum.misses + misses,
            of: sum.of + of,
            // A batch in which the class had no packets is no evidence of it.
            batches: sum.batches + f64::from(of > 0.0),
            ..sum
        };
        let sum = batches.clone().fold(Self::default(), add);
        let residuals = batches.map(|(misses, of)| misses - sum.share() * of);
        let squares: f64 = residuals.map(|residual| residual * residual).sum();
        Self { variance: squares * sum.batches / (sum.batches - 1.0).max(1.0), ..sum }
    }

    pub fn share(&self) -> f64 {
        self.misses / self.of.max(1.0)
    }

    /// What so many times as many batches would be expected to give.
    pub(super) fn times(&self, factor: f64) -> Self {
        Self {
            misses: self.misses * factor,
            of: self.of * factor,
            variance: self.variance * factor,
            batches: self.batches * factor,
        }
    }

    /// `clump` is the most misses that are likely to come together.
    pub fn limits(&self, clump: f64, risk: Risk) -> Limits {
        if self.batches < LEAST_BATCHES as f64 || self.of == 0.0 {
            // Markov's inequality asks nothing of the clumps.
            return Limits { low: self.share() * (1.0 - CONFIDENCE), ..Limits::UNKNOWN };
        }
        // Batches that happen to agree do not make misses steadier than independent ones.
        let variance = self.variance.max(self.misses * (1.0 - self.share()));
        let widened = |z: f64| {
            let allowance = quantile::student(z, self.batches - 1.0) / z;
            variance * allowance * allowance
        };
        let (z_low, z_high) = (quantile::normal(risk.low), quantile::normal(risk.high));
        let clump = clump.clamp(1.0, self.of);
        let low = quantile::gamma(-z_low, self.misses, widened(z_low));
        let high = quantile::gamma(z_high, self.misses + clump, widened(z_high) + clump * clump);
        Limits { low: low / self.of, high: (high / self.of).min(1.0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use laneway_qos::random::{Random, Seed};

    fn limits(misses: &[f64], clump: f64) -> Limits {
        Count::of(misses.iter().map(|&misses| (misses, 1e5))).limits(clump, Risk::one_look(1))
    }

    #[test]
    fn seeing_no_miss_gives_the_poisson_limit_for_a_clump() {
        // The chance of no event in a Poisson count of mean 3.689 is 2.5%.
        for clump in [1.0, 500.0] {
            let Limits { low, high } = limits(&[0.0; 10], clump);
            assert!(low == 0.0 && (high * 1e6 / clump / 3.689 - 1.0).abs() < 0.01, "{high}");
        }
    }

    #[test]
    fn the_same_misses_prove_less_when_they_come_together() {
        let mut together = [0.0; 20];
        together[3] = 2000.0;
        let (spread, together) = (limits(&[100.0; 20], 1.0), limits(&together, 1.0));
        assert!(spread.low > 0.00094 && spread.high < 0.00106, "{spread:?}");
        assert!(together.low < 0.0001 && together.high > 0.003, "{together:?}");
    }

    #[test]
    fn a_few_batches_give_only_markovs_limit() {
        let Limits { low, high } = limits(&[8e4; 4], 1.0);
        assert!((low - 0.04).abs() < 1e-9 && high == 1.0);
    }

    #[test]
    fn the_limits_cover_a_known_share_of_clumped_misses() {
        let mut random = Random::new(Seed(1));
        for chance in [0.02, 0.2, 0.9] {
            // A batch has a clump by this chance, of 100 packets on average and 200 by weight.
            let mut wrong = [0; 2];
            for _ in 0..2000 {
                let mut batch = || f64::from(random.unit() < chance) * 100.0 * random.exponential();
                let Limits { low, high } = limits(&[(); 32].map(|()| batch()), 200.0);
                wrong[0] += u32::from(low > chance * 1e-3);
                wrong[1] += u32::from(high < chance * 1e-3);
            }
            assert!(wrong.iter().all(|&count| count <= 50), "{chance}: {wrong:?}");
        }
    }
}
