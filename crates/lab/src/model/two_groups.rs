//! Bergida and Shavitt's chain for a shared buffer with a high and a low group of classes.

use laneway_qos::Shared;

use super::Workload;
use super::chain::add_logs;
use super::occupancy::admitted_load;

/// The chain of section II for two groups of classes, but without preemption: a state is the number
/// of high and of low packets that wait while the link is busy.
pub(super) struct TwoGroups {
    /// Arrivals that enter, by the total waiting; the last of each is 0.
    pub high: Vec<f64>,
    pub low: Vec<f64>,
}

impl TwoGroups {
    pub fn new(workload: &Workload, shared: &Shared, split: usize) -> Self {
        let rates = |classes: std::ops::Range<usize>| {
            (0..=shared.size)
                .map(|waiting| admitted_load(workload, shared, classes.clone(), waiting))
                .collect()
        };
        Self { high: rates(0..split), low: rates(split..workload.classes.len()) }
    }

    /// The mean numbers of high and low packets waiting, given that the link is busy.
    ///
    /// A low packet leaves only when no high one waits. So each row of states with one number of
    /// low packets follows from the row before, with no subtraction, in O(n^2) in all.
    pub fn solve(&self) -> [f64; 2] {
        let size = self.high.len() - 1;
        let [high, low] =
            [&self.high, &self.low].map(|rates| Vec::from_iter(rates.iter().map(|rate| rate.ln())));
        // By the total waiting: the log of the rate of leaving a state, less what returns from above.
        let (mut leaving, mut escape) = (vec![0.0; size + 1], 0.0);
        for total in (0..=size).rev() {
            escape = self.low[total] + self.high[total] * escape / (1.0 + escape);
            leaving[total] = f64::ln_1p(escape);
        }
        let (mut sums, mut row) = ([f64::NEG_INFINITY; 3], vec![f64::NEG_INFINITY; size + 2]);
        for lows in 0..=size {
            // Rows are indexed by the total. Each state gets what low arrivals bring from the last.
            let inflow = |total: usize| {
                if lows == 0 { f64::NEG_INFINITY } else { row[total - 1] + low[total - 1] }
            };
            let mut next = vec![f64::NEG_INFINITY; size + 2];
            for total in (lows + 1..=size).rev() {
                next[total] = add_logs(inflow(total), next[total + 1]) - leaving[total];
            }
            next[lows] = if lows == 0 {
                0.0
            } else {
                (lows..=size).map(inflow).fold(f64::NEG_INFINITY, add_logs)
            };
            for total in lows + 1..=size {
                next[total] =
                    add_logs(next[total], next[total - 1] + high[total - 1] - leaving[total]);
            }
            let top = next.iter().copied().fold(f64::MIN, f64::max);
            let (mass, highs) =
                next[lows..].iter().enumerate().fold((0.0, 0.0), |(mass, highs), (h, log)| {
                    let chance = (log - top).exp();
                    (mass + chance, highs + h as f64 * chance)
                });
            sums = [0, 1, 2]
                .map(|i| add_logs(sums[i], top + f64::ln([mass, highs, mass * lows as f64][i])));
            row = next;
        }
        [sums[1], sums[2]].map(|log| (log - sums[0]).exp())
    }
}
