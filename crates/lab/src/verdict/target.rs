//! A class's targets: the shares of its packets that may be late or lost.

use laneway_qos::units::Nanos;
use laneway_qos::{Class, Classes};
use serde::{Deserialize, Serialize};

use super::{Count, Limits, Verdict};
use crate::sim::Window;

/// For a deadline that has no `max_late`.
const DEFAULT_MAX_LATE: f64 = 0.01;
/// No run can show that a share is zero. A target of zero is met if no packet was seen to miss it
/// and the share is shown to be under this.
const FINEST_SHARE: f64 = 1e-6;

/// Which packets a target limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// Of those sent, the ones that waited past the deadline.
    Late,
    Loss,
}

/// One target of a class: the largest share of its packets that may be late, or lost.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target {
    pub class: usize,
    pub kind: Kind,
    pub most: f64,
    /// Only of [`Kind::Late`].
    pub deadline: Option<Nanos>,
}

impl Target {
    pub fn of(
        class: usize,
        deadline: Option<Nanos>,
        max_late: Option<f64>,
        max_loss: Option<f64>,
    ) -> impl Iterator<Item = Self> {
        let most = max_late.unwrap_or(DEFAULT_MAX_LATE);
        let late = deadline.map(|_| Self { class, kind: Kind::Late, most, deadline });
        let loss = max_loss.map(|most| Self { class, kind: Kind::Loss, most, deadline: None });
        late.into_iter().chain(loss)
    }

    pub fn all(classes: &Classes) -> impl Iterator<Item = Self> {
        let of = |(index, class): (usize, &Class)| {
            Self::of(index, class.deadline, class.max_late, class.max_loss)
        };
        classes.iter().enumerate().flat_map(of)
    }

    /// The share that the upper limit must not pass.
    pub fn threshold(&self) -> f64 {
        if self.most == 0.0 { FINEST_SHARE } else { self.most }
    }

    /// The packets of a window that count against it, and those that it is a share of.
    pub fn misses_in(&self, window: &Window) -> (f64, f64) {
        match self.kind {
            Kind::Late => (window.late as f64, window.sent as f64),
            Kind::Loss => (window.dropped as f64, (window.sent + window.dropped) as f64),
        }
    }

    /// Its misses in batches that are independent of each other.
    pub fn count(&self, batches: &[Window]) -> Count {
        // A class that got nothing through has not been on time.
        let starved = batches.iter().all(|batch| batch.sent == 0);
        let counted = if starved { Self { kind: Kind::Loss, ..*self } } else { *self };
        Count::of(batches.iter().map(|batch| counted.misses_in(batch)))
    }

    pub fn verdict(&self, count: &Count, limits: Limits) -> Verdict {
        if limits.low > self.most || self.most == 0.0 && count.misses > 0.0 {
            Verdict::Missed
        } else if limits.high <= self.threshold() {
            Verdict::Met
        } else {
            Verdict::Inconclusive
        }
    }

    /// How many times as much of the same would give a verdict; `None` past a billion.
    pub fn shortfall(&self, count: &Count, limits: impl Fn(&Count) -> Limits) -> Option<f64> {
        let factors = std::iter::successors(Some(1.0), |factor| Some(factor * 1.2));
        factors.take_while(|&factor| factor < 1e9).find(|&factor| {
            let more = count.times(factor);
            self.verdict(&more, limits(&more)) != Verdict::Inconclusive
        })
    }

    /// How long a queue's past can bear on it, given the longest wait that the class had.
    pub fn memory(&self, longest_wait: Nanos) -> Nanos {
        self.deadline.map_or(longest_wait, |deadline| longest_wait.min(deadline + deadline))
    }
}
