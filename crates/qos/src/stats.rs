//! The counters and the delay histogram that a port keeps for each class.

use super::DelayStats;

/// Counts of one class's events inside a scheduler that moves packets between buffers, as FSB does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BufferEvents {
    pub overflowed: u64,
    pub promoted: u64,
    pub reordered: u64,
    pub nominal_delay_passed: u64,
}

impl BufferEvents {
    pub fn add(&mut self, other: Self) {
        self.overflowed += other.overflowed;
        self.promoted += other.promoted;
        self.reordered += other.reordered;
        self.nominal_delay_passed += other.nominal_delay_passed;
    }
}

/// One class's counters and delays on one port. A packet counts under the class that it arrived in,
/// wherever it was queued.
#[derive(Clone, Debug, Default)]
pub struct ClassStats {
    pub offered: u64,
    pub offered_excess: u64,
    pub dropped: u64,
    pub dropped_excess: u64,
    /// The part of `dropped` that an AQM dropped early.
    pub aqm_dropped: u64,
    /// Sent with a mark of congestion.
    pub marked: u64,
    pub sent_bytes: u64,
    pub deadline_missed: u64,
    /// What its meter found green, yellow and red.
    pub colours: [u64; 3],
    pub delay: DelayStats,
    /// `None` under schedulers that have no such events.
    pub events: Option<BufferEvents>,
}

impl ClassStats {
    #[inline(always)]
    pub fn count_drop(&mut self, excess: bool) {
        self.dropped += 1;
        self.dropped_excess += u64::from(excess);
    }

    pub fn add(&mut self, other: &Self) {
        self.offered += other.offered;
        self.offered_excess += other.offered_excess;
        self.dropped += other.dropped;
        self.dropped_excess += other.dropped_excess;
        self.aqm_dropped += other.aqm_dropped;
        self.marked += other.marked;
        self.sent_bytes += other.sent_bytes;
        self.deadline_missed += other.deadline_missed;
        self.colours.iter_mut().zip(other.colours).for_each(|(count, more)| *count += more);
        self.delay.add(&other.delay);
        if let Some(events) = other.events {
            self.events.get_or_insert_default().add(events);
        }
    }

    /// Starts again from nothing, keeping the histogram's memory.
    pub fn clear(&mut self) {
        self.delay.clear();
        (self.offered, self.offered_excess) = (0, 0);
        (self.dropped, self.dropped_excess) = (0, 0);
        (self.aqm_dropped, self.marked) = (0, 0);
        (self.sent_bytes, self.deadline_missed) = (0, 0);
        (self.colours, self.events) = ([0; 3], None);
    }

    pub fn sent(&self) -> u64 {
        self.delay.count()
    }

    /// Meaningful for counts that run from the start.
    pub fn queued(&self) -> u64 {
        self.offered.saturating_sub(self.sent() + self.dropped)
    }
}
