//! Independent runs in parallel, pooled, with confidence intervals.

use laneway_qos::ClassStats;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::Outcome;

/// The mean of a figure over the replications, and the half-width of its 95% interval.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Estimate {
    pub mean: f64,
    pub half_width: f64,
}

impl Estimate {
    /// `None` for fewer than two values.
    pub fn of(values: &[f64]) -> Option<Self> {
        let (count, freedom) = (values.len() as f64, values.len().checked_sub(2)? + 1);
        let mean = values.iter().sum::<f64>() / count;
        let variance = values.iter().map(|v| (v - mean) * (v - mean)).sum::<f64>() / freedom as f64;
        Some(Self { mean, half_width: student_t(freedom) * (variance / count).sqrt() })
    }
}

/// The 97.5th percentile: tabulated, and then by its expansion in 1/n.
fn student_t(freedom: usize) -> f64 {
    const FIRST: [f64; 9] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262];
    let n = freedom as f64;
    FIRST
        .get(freedom - 1)
        .copied()
        .unwrap_or(1.959_964 + (2.372_27 + (2.822_5 + 2.555_8 / n) / n) / n)
}

/// One class's figures in each replication that had any packets to measure.
#[derive(Clone, Debug, Default)]
pub struct ReplicationSamples {
    pub mean_delay: Vec<f64>,
    pub p99_delay: Vec<f64>,
    pub loss: Vec<f64>,
    pub late: Vec<f64>,
}

impl ReplicationSamples {
    pub fn note(&mut self, stats: &ClassStats) {
        if stats.offered > 0 {
            self.loss.push(stats.dropped as f64 / stats.offered as f64);
        }
        if stats.sent() > 0 {
            self.mean_delay.push(stats.delay.mean());
            self.p99_delay.push(stats.delay.quantiles([0.99])[0].0 as f64);
            self.late.push(stats.deadline_missed as f64 / stats.sent() as f64);
        }
    }
}

/// The results of several independent runs: pooled, and run by run for confidence intervals.
#[derive(Clone, Debug)]
pub struct Replicated {
    pub count: usize,
    pub pooled: Outcome,
    /// For each of the outcome's ports and then its paths, for each class.
    pub samples: Vec<Vec<ReplicationSamples>>,
}

impl From<Outcome> for Replicated {
    fn from(outcome: Outcome) -> Self {
        let mut samples = Vec::new();
        note(&mut samples, &outcome);
        Self { count: 1, pooled: outcome, samples }
    }
}

impl Replicated {
    pub fn add(&mut self, outcome: &Outcome) {
        self.count += 1;
        self.pooled.add(outcome);
        note(&mut self.samples, outcome);
    }
}

fn note(samples: &mut Vec<Vec<ReplicationSamples>>, outcome: &Outcome) {
    let places =
        outcome.ports.iter().map(|p| &p.classes).chain(outcome.paths.iter().map(|p| &p.classes));
    for (index, classes) in places.enumerate() {
        if index == samples.len() {
            samples.push(vec![ReplicationSamples::default(); classes.len()]);
        }
        samples[index].iter_mut().zip(classes).for_each(|(spread, stats)| spread.note(stats));
    }
}

/// Calls `run` for each index below `count`, and at least once. The result does not depend on the
/// number of threads.
pub fn replicate<E: Send>(
    count: usize,
    run: impl Fn(usize) -> Result<Outcome, E> + Sync,
) -> Result<Replicated, E> {
    let indices: Vec<usize> = (0..count.max(1)).collect();
    let mut all: Option<Replicated> = None;
    // A few at a time, since each holds its own histograms.
    for batch in indices.chunks(2 * rayon::current_num_threads()) {
        for outcome in batch.par_iter().map(|&index| run(index)).collect::<Result<Vec<_>, E>>()? {
            match &mut all {
                Some(all) => all.add(&outcome),
                None => all = Some(outcome.into()),
            }
        }
    }
    Ok(all.expect("there is at least one"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_follow_the_t_table() {
        for (freedom, t) in [(1, 12.706), (10, 2.228), (20, 2.086), (120, 1.980)] {
            assert!((student_t(freedom) - t).abs() < 1e-3);
        }
        let estimate = Estimate::of(&[1.0, 2.0, 3.0]).unwrap();
        assert!(estimate.mean == 2.0 && (estimate.half_width - 4.303 / 3f64.sqrt()).abs() < 1e-9);
        assert_eq!(Estimate::of(&[1.0]), None);
    }
}
