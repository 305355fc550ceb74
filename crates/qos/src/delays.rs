//! Delay histograms, to three significant digits and with an exact mean and maximum.
//!
//! The forwarding loop only adds one to a counter, in an array laid out as HdrHistogram lays out
//! its own. The library's `record` is a call that costs several times as much.

use hdrhistogram::Histogram;

use crate::units::Nanos;

/// Each doubling of the delay is split into 2^10 buckets.
const PRECISION: u32 = 10;
/// 73 minutes. Longer delays count as this long in percentiles.
const LONGEST: u64 = (1 << 42) - 1;
const BUCKETS: usize = bucket(LONGEST) + 1;

#[inline(always)]
const fn bucket(nanos: u64) -> usize {
    let shift = (nanos | 1 << PRECISION).ilog2() - PRECISION;
    ((shift as usize) << PRECISION) + (nanos >> shift) as usize
}

/// The least delay in a bucket.
fn floor(bucket: usize) -> u64 {
    let shift = (bucket >> PRECISION).saturating_sub(1);
    ((bucket - (shift << PRECISION)) as u64) << shift
}

/// A histogram of delays, with their exact count, sum and maximum.
#[derive(Clone, Debug)]
pub struct DelayStats {
    buckets: Box<[u64; BUCKETS]>,
    count: u64,
    sum: u128,
    max: Nanos,
}

impl DelayStats {
    #[inline(always)]
    pub fn record(&mut self, delay: Nanos) {
        self.record_many(delay, 1);
    }

    #[inline(always)]
    pub fn record_many(&mut self, delay: Nanos, times: u64) {
        if let Some(count) = self.buckets.get_mut(bucket(delay.0)) {
            *count += times;
        } else {
            self.buckets[BUCKETS - 1] += times;
        }
        self.count += times;
        self.sum += u128::from(delay.0) * u128::from(times);
        self.max = self.max.max(delay);
    }

    /// The buckets up to the last that was used.
    fn used(&self) -> &[u64] {
        &self.buckets[..=bucket(self.max.0.min(LONGEST))]
    }

    pub fn add(&mut self, other: &Self) {
        self.add_many(other, 1);
    }

    #[inline]
    pub fn add_many(&mut self, other: &Self, times: u64) {
        self.buckets.iter_mut().zip(other.used()).for_each(|(count, more)| *count += more * times);
        self.count += other.count * times;
        self.sum += other.sum * u128::from(times);
        self.max = self.max.max(other.max);
    }

    pub fn clear(&mut self) {
        let used = self.used().len();
        self.buckets[..used].fill(0);
        (self.count, self.sum, self.max) = (0, 0, Nanos::ZERO);
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// In nanoseconds; 0 if nothing was recorded.
    pub fn mean(&self) -> f64 {
        self.sum as f64 / self.count.max(1) as f64
    }

    /// In nanoseconds.
    pub fn sum(&self) -> u128 {
        self.sum
    }

    /// How many delays were at most each of the rising `limits`, to three digits.
    pub fn counts_up_to(&self, limits: &[Nanos]) -> Vec<u64> {
        let (used, mut from, mut count) = (self.used(), 0, 0);
        let up_to = |limit: &Nanos| {
            let to = (bucket(limit.0) + 1).clamp(from, used.len());
            count += used[std::mem::replace(&mut from, to)..to].iter().sum::<u64>();
            count
        };
        limits.iter().map(up_to).collect()
    }

    pub fn max(&self) -> Nanos {
        self.max
    }

    pub fn quantiles<const N: usize>(&self, quantiles: [f64; N]) -> [Nanos; N] {
        let histogram = self.histogram();
        // The histogram answers with the top of a bucket, which may pass the true maximum.
        quantiles.map(|quantile| Nanos(histogram.value_at_quantile(quantile)).min(self.max))
    }

    pub fn histogram(&self) -> Histogram<u64> {
        let mut histogram = Histogram::new_with_max(LONGEST, 3).expect("the bounds are valid");
        for (bucket, &count) in self.used().iter().enumerate().filter(|(_, count)| **count > 0) {
            histogram.saturating_record_n(floor(bucket), count);
        }
        histogram
    }
}

impl Default for DelayStats {
    fn default() -> Self {
        let buckets = vec![0; BUCKETS].into_boxed_slice().try_into().expect("the length is right");
        Self { buckets, count: 0, sum: 0, max: Nanos::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Random, Seed};

    #[test]
    fn the_counts_are_those_that_hdrhistogram_would_record() {
        let mut random = Random::new(Seed(1));
        let (mut ours, mut theirs) = (DelayStats::default(), Histogram::<u64>::new(3).unwrap());
        let edges = (0..42).flat_map(|bit| [(1 << bit) - 1, 1 << bit, (1 << bit) + 1]);
        let drawn = (0..100_000).map(|n| random.below(LONGEST >> (n % 42)));
        for nanos in edges.chain(drawn) {
            ours.record(Nanos(nanos));
            theirs.record(nanos).unwrap();
        }
        assert!(ours.histogram() == theirs);
    }

    #[test]
    fn quantiles_are_within_a_thousandth_and_the_mean_is_exact() {
        let mut halves = [DelayStats::default(), DelayStats::default()];
        for micros in 1..=1000 {
            halves[micros as usize % 2].record(Nanos::from_micros(micros));
        }
        let [mut all, other] = halves;
        all.add(&other);
        assert_eq!(all.mean(), 500_500.0);
        let [p90, p100] = all.quantiles([0.9, 1.0]);
        assert!((900_000..=900_900).contains(&p90.0));
        assert_eq!(p100, Nanos::from_millis(1));
        all.clear();
        assert!(all.buckets.iter().all(|&count| count == 0));
    }

    #[test]
    fn a_delay_past_the_histogram_is_still_counted() {
        let mut delays = DelayStats::default();
        delays.record(Nanos::from_secs(100_000));
        assert_eq!(delays.histogram().len(), 1);
        assert_eq!(delays.max(), Nanos::from_secs(100_000));
    }
}
