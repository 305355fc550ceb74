//! The counts of a tree's subscribers and nodes, as they were read at one moment.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;

use super::Slot;
use super::counters::{BUCKETS, Counters, start_of};
use super::spec::Member;
use crate::units::Nanos;

/// The packets of one subscriber, or of all below a node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemberCounts {
    pub offered: u64,
    pub dropped: u64,
    pub sent: u64,
    pub sent_bytes: u64,
    /// In the framing that it is shaped in: a subscriber's own, or for a node the port's.
    pub wire_bytes: u64,
    pub(super) port_bytes: u64,
    delay_sum: u64,
    pub longest_delay: Nanos,
    /// The buckets that are not empty, in order.
    delays: Vec<(u8, u64)>,
}

impl MemberCounts {
    pub(super) fn read(counters: &Counters, slot: Slot, with_delays: bool) -> Self {
        let totals = &counters.totals[slot as usize];
        let (sent, dropped) = (totals.sent.load(Relaxed), totals.dropped.load(Relaxed));
        let buckets =
            counters.buckets(slot).take(if with_delays && sent > 0 { BUCKETS } else { 0 });
        Self {
            offered: totals.offered.load(Relaxed),
            dropped,
            sent,
            sent_bytes: totals.sent_bytes.load(Relaxed),
            wire_bytes: totals.wire_bytes.load(Relaxed),
            port_bytes: totals.port_bytes.load(Relaxed),
            delay_sum: totals.delay_sum.load(Relaxed),
            longest_delay: Nanos(totals.delay_max.load(Relaxed)),
            delays: sparse(buckets),
        }
    }

    /// Joins each of its counts with that of `other`.
    pub(super) fn combine(&mut self, other: &Self, join: fn(u64, u64) -> u64) {
        for (own, other) in [
            (&mut self.offered, other.offered),
            (&mut self.dropped, other.dropped),
            (&mut self.sent, other.sent),
            (&mut self.sent_bytes, other.sent_bytes),
            (&mut self.wire_bytes, other.wire_bytes),
            (&mut self.port_bytes, other.port_bytes),
            (&mut self.delay_sum, other.delay_sum),
        ] {
            *own = join(*own, other);
        }
        if !other.delays.is_empty() {
            let mut all = [0; BUCKETS];
            self.delays.iter().for_each(|&(bucket, count)| all[usize::from(bucket)] = count);
            for &(bucket, count) in &other.delays {
                all[usize::from(bucket)] = join(all[usize::from(bucket)], count);
            }
            self.delays = sparse(all.into_iter());
        }
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.combine(other, u64::wrapping_add);
        self.longest_delay = self.longest_delay.max(other.longest_delay);
    }

    pub fn mean_delay(&self) -> f64 {
        self.delay_sum as f64 / self.sent.max(1) as f64
    }

    /// The middle of the bucket that holds this quantile of the delays.
    pub fn delay_quantile(&self, quantile: f64) -> Nanos {
        let waited: u64 = self.delays.iter().map(|&(_, count)| count).sum();
        let beyond = ((1.0 - quantile) * self.sent as f64) as u64;
        let mut left = waited.saturating_sub(beyond);
        if left == 0 {
            return Nanos::ZERO;
        }
        let holding = self.delays.iter().find(|&&(_, count)| {
            left = left.saturating_sub(count);
            left == 0
        });
        let middle = |bucket: usize| Nanos(start_of(bucket).0.midpoint(start_of(bucket + 1).0));
        match holding.map(|&(bucket, _)| usize::from(bucket)) {
            None | Some(0) => Nanos::ZERO,
            Some(last) if last == BUCKETS - 1 => self.longest_delay,
            Some(bucket) => middle(bucket).min(self.longest_delay),
        }
    }
}

fn sparse(counts: impl Iterator<Item = u64>) -> Vec<(u8, u64)> {
    (0..=u8::MAX).zip(counts).filter(|&(_, count)| count > 0).collect()
}

/// The counts of every member of a tree.
#[derive(Clone, Debug)]
pub struct Census {
    pub members: Arc<[Member]>,
    /// For each member, as are `counts`.
    pub(super) slots: Arc<[Slot]>,
    pub counts: Vec<MemberCounts>,
    /// The time that each `wire_bytes` covers, if that is not the whole run's.
    pub rate_time: Option<Nanos>,
}

impl Census {
    /// Pools another run of the same tree into this one.
    pub fn add(&mut self, other: &Self) {
        self.counts.iter_mut().zip(&other.counts).for_each(|(own, other)| own.add(other));
        self.rate_time = self.rate_time.zip(other.rate_time).map(|(own, other)| own + other);
    }

    /// Takes its rates from `earlier`, which covers `time`.
    pub fn take_rates(&mut self, earlier: &Self, time: Nanos) {
        self.counts
            .iter_mut()
            .zip(&earlier.counts)
            .for_each(|(own, earlier)| own.wire_bytes = earlier.wire_bytes);
        self.rate_time = Some(time);
    }

    /// Leaves only what was counted after `earlier`, which may be from before a reload.
    pub fn subtract(&mut self, earlier: &Self) {
        let before: HashMap<_, _> = earlier.slots.iter().zip(&earlier.counts).collect();
        for (counts, slot) in self.counts.iter_mut().zip(self.slots.iter()) {
            before
                .get(slot)
                .into_iter()
                .for_each(|before| counts.combine(before, u64::saturating_sub));
            let last = counts.delays.last().map(|&(bucket, _)| usize::from(bucket));
            if last != Some(BUCKETS - 1) {
                counts.longest_delay =
                    counts.longest_delay.min(last.map_or(Nanos::ZERO, |last| start_of(last + 1)));
            }
        }
    }
}
