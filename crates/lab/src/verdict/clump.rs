//! Estimating how many packets a queue drops or makes late at a time. Such clumps widen the
//! confidence limits.

use laneway_qos::DelayStats;

use super::{Count, Target};
use crate::sim::Window;

/// Enough clumps for their size to be taken from what was seen.
const MANY_CLUMPS: f64 = 25.0;

/// The most misses that a queue is likely to make together, by itself. Once many clumps have been
/// seen, they show their size. Until then it is the number of packets that tell as much of the class's
/// delay as one independent packet would, which is large where the queue is slow to forget.
pub fn queue_clump(target: &Target, count: &Count, batches: &[Window], delays: &DelayStats) -> f64 {
    let sums = Count::of(batches.iter().map(|batch| (batch.total_delay(), batch.sent as f64)));
    let deviation = delays.histogram().stdev();
    let memory = sums.variance / (sums.of * deviation * deviation).max(1.0);
    // The chance of a wait falls exponentially, so one of twice the longest is as rare again.
    let is_far = target.deadline.is_some_and(|deadline| delays.max().0 <= deadline.0 / 2);
    let memory = memory * if is_far { (7.0 * memory / sums.of).min(1.0) } else { 1.0 };
    let has_many = count.misses * count.misses > MANY_CLUMPS * count.variance;
    let seen = if has_many { 4.0 * count.variance / count.misses } else { f64::INFINITY };
    memory.min(seen).clamp(1.0, sums.of.max(1.0))
}
