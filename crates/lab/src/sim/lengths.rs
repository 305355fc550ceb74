//! The share of the time for which a queue has each length.

use laneway_qos::units::Nanos;

/// A histogram of a queue's length, weighted by time.
#[derive(Clone, Debug)]
pub struct Lengths {
    /// Nanoseconds at each length.
    times: Vec<u128>,
    length: usize,
    since: Nanos,
}

impl Lengths {
    pub(super) fn new(counted_from: Nanos) -> Self {
        Self { times: Vec::new(), length: 0, since: counted_from }
    }

    pub(super) fn change(&mut self, now: Nanos, by: isize) {
        if now > self.since {
            self.times.resize(self.times.len().max(self.length + 1), 0);
            self.times[self.length] += u128::from(now.since(self.since).0);
            self.since = now;
        }
        self.length = self.length.saturating_add_signed(by);
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.times.resize(self.times.len().max(other.times.len()), 0);
        self.times.iter_mut().zip(&other.times).for_each(|(time, more)| *time += more);
    }

    /// From length 0 to the longest seen.
    pub fn shares(&self) -> Vec<f64> {
        let total = self.times.iter().sum::<u128>() as f64;
        self.times.iter().map(|&time| time as f64 / total).collect()
    }
}
