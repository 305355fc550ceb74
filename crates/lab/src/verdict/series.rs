//! Judging a run that cannot be made again on other seeds, by cutting it into long batches.

use laneway_qos::units::Nanos;
use laneway_qos::{ClassStats, Classes};

use super::count::LEAST_BATCHES;
use super::{Count, Target, queue_clump};
use crate::sim::{Window, Windows};

const MOST_BATCHES: usize = 32;
/// A batch spans this many bursts or clumps, so that few are shared with the next.
const SPANS_A_BATCH: f64 = 4.0;

/// The statistics of a port's classes, window by window, over one stretch of time or over several
/// that are independent.
#[derive(Clone, Debug)]
pub struct Series {
    /// Of each stretch.
    pub windows: Vec<Windows>,
    pub length: Nanos,
    /// Over all the stretches.
    pub classes: Vec<ClassStats>,
}

impl Series {
    /// Those of the classes that had traffic.
    pub fn targets(&self, classes: &Classes) -> Vec<Target> {
        Target::all(classes).filter(|target| self.classes[target.class].offered > 0).collect()
    }

    /// A target's misses in batches that are long beside the traffic's `burst`, and the size of the
    /// clumps that its queue makes.
    pub fn count(&self, target: &Target, burst: Nanos) -> (Count, f64) {
        let stats = &self.classes[target.class];
        let fitting = self.length.0 as f64 / (SPANS_A_BATCH * burst.0 as f64).max(1.0);
        let mut each = (fitting as usize).clamp(1, MOST_BATCHES);
        let least = LEAST_BATCHES.div_ceil(self.windows.len().max(1)).min(each);
        loop {
            let batches = self.batches(target.class, each);
            let count = target.count(&batches);
            let clump = queue_clump(target, &count, &batches, &stats.delay);
            if each == least || clump * SPANS_A_BATCH * batches.len() as f64 <= stats.sent() as f64
            {
                return (count, clump);
            }
            each = (each / 2).max(least);
        }
    }

    /// Up to `each` from every stretch. What left after the end belongs to the last.
    fn batches(&self, class: usize, each: usize) -> Vec<Window> {
        let cut = |windows: &Windows| {
            let within = (self.length.0 / windows.width.0).max(1) as usize;
            let mut batches = vec![Window::default(); each.min(within)];
            for (index, &window) in windows.classes[class].iter().enumerate() {
                let batch = index.min(within - 1) * batches.len() / within;
                batches[batch] = batches[batch].merged(window);
            }
            batches
        };
        self.windows.iter().flat_map(cut).collect()
    }
}
