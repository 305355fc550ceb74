//! The number of packets in a shared buffer (Bergida and Shavitt, section III-A).
//!
//! Admission looks only at the total, and all packets are alike to the link. So the total is a
//! birth-and-death chain, whatever the scheduler.

use laneway_qos::Shared;

use super::chain::{add_logs, too_large};
use super::{Prediction, Workload};

const LARGEST: u32 = 1_000_000;

/// The steady-state distribution of the number of packets in a shared buffer.
pub(super) struct Occupancy {
    /// The chance of each number in the system, the one on the wire included.
    pub chances: Vec<f64>,
}

impl Occupancy {
    /// Puts the losses and the distribution in `out`.
    pub fn new(workload: &Workload, shared: &Shared, out: &mut Prediction) -> Result<Self, String> {
        if shared.size > LARGEST {
            return Err(too_large(f64::from(shared.size) + 2.0));
        }
        out.broken_if(
            !workload.has_one_mean_size(),
            "all classes have one mean size, but these differ",
        );
        out.broken_if(
            !shared.cross.is_empty(),
            "thresholds count only the total, but `cross` does not",
        );
        let mut logs = vec![0.0f64];
        for present in 0..=shared.size {
            let load = admitted_load(
                workload,
                shared,
                0..workload.classes.len(),
                present.saturating_sub(1),
            );
            logs.push(logs[present as usize] + load.ln());
        }
        let total = logs.iter().copied().fold(f64::NEG_INFINITY, add_logs);
        let occupancy = Self { chances: logs.iter().map(|log| (log - total).exp()).collect() };
        occupancy.report(workload, shared, out);
        Ok(occupancy)
    }

    pub fn report(&self, workload: &Workload, shared: &Shared, out: &mut Prediction) {
        let waiting = [&[self.chances[0] + self.chances[1]], &self.chances[2..]].concat();
        out.set_losses(workload, |class, excess| {
            waiting.iter().skip(shared.threshold(class, excess) as usize).sum()
        });
        out.queue_lengths = Some(waiting);
    }

    /// For packets that enter while fewer than `threshold` wait: the mean number that they find,
    /// times the chance that they enter; and that chance.
    pub fn seen_by_admitted(&self, threshold: u32) -> (f64, f64) {
        let open = self.chances.iter().enumerate().take(if threshold == 0 {
            0
        } else {
            threshold as usize + 1
        });
        open.fold((0.0, 0.0), |(found, chance), (present, p)| {
            (found + present as f64 * p, chance + p)
        })
    }

    /// The rate at which a class's packets enter, in packets a nanosecond.
    pub fn admitted_rate(&self, workload: &Workload, shared: &Shared, class: usize) -> f64 {
        let [committed, excess] =
            [false, true].map(|excess| self.seen_by_admitted(shared.threshold(class, excess)).1);
        workload.classes[class].committed * committed + workload.classes[class].excess * excess
    }
}

/// The arrivals of `classes` that enter while `waiting` wait, in packets a mean service time.
pub(super) fn admitted_load(
    workload: &Workload,
    shared: &Shared,
    classes: std::ops::Range<usize>,
    waiting: u32,
) -> f64 {
    let entering = |class: usize| {
        let open = |excess| f64::from(waiting < shared.threshold(class, excess));
        workload.classes[class].committed * open(false)
            + workload.classes[class].excess * open(true)
    };
    classes.map(entering).sum::<f64>().max(0.0) * workload.mean_service()
}
