//! Timing the share of an lcore's time that goes to work, from clock readings that it takes anyway.

use laneway_qos::units::Nanos;

/// How one lcore spent a stretch of time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LcoreTime {
    pub cpu: usize,
    /// In rounds that moved packets.
    pub busy: Nanos,
    pub elapsed: Nanos,
}

impl LcoreTime {
    pub fn add(&mut self, other: &Self) {
        self.busy = self.busy + other.busy;
        self.elapsed = self.elapsed + other.elapsed;
    }

    pub fn busy_share(&self) -> f64 {
        self.busy.0 as f64 / self.elapsed.0.max(1) as f64
    }
}

/// Times each stretch of rounds that work. It begins with the first frame's arrival, so that a sleep
/// before it is left out, and ends once the next round has polled in vain.
#[derive(Debug, Default)]
pub(super) struct BusyTimer {
    busy: Nanos,
    /// The last round's clock reading, and whether that round worked.
    latest: Nanos,
    worked: bool,
    taken_at: Nanos,
}

impl BusyTimer {
    /// Notes a round whose polls ended at `now`, and found their first frames at `arrival`.
    #[inline]
    pub fn note(&mut self, arrival: Option<Nanos>, now: Nanos, worked: bool) {
        let from = if self.worked { self.latest } else { arrival.unwrap_or(now) };
        self.busy = self.busy + now.since(from);
        (self.latest, self.worked) = (now, worked);
    }

    /// The time since the last call, up to the last round that was noted.
    pub fn take(&mut self, cpu: usize) -> LcoreTime {
        let elapsed = self.latest.since(std::mem::replace(&mut self.taken_at, self.latest));
        LcoreTime { cpu, busy: std::mem::take(&mut self.busy).min(elapsed), elapsed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_rounds_that_work_count_and_a_sleep_before_them_does_not() {
        let mut timer = BusyTimer::default();
        let mut play = |rounds: &[(Option<u64>, u64, bool)]| {
            for &(arrival, now, worked) in rounds {
                timer.note(arrival.map(Nanos), Nanos(now), worked);
            }
            let LcoreTime { busy, elapsed, .. } = timer.take(0);
            (busy.0, elapsed.0)
        };
        assert_eq!(play(&[(None, 10, false), (None, 20, false)]), (0, 20));
        assert_eq!(play(&[(Some(990), 1000, true), (None, 1020, false)]), (30, 1000));
        // A queue that waits for the link, and sends once.
        assert_eq!(play(&[(None, 1500, true), (None, 1505, false), (None, 2000, true)]), (5, 980));
        assert_eq!(play(&[(Some(2010), 2050, true), (Some(2060), 2100, true)]), (100, 100));
    }
}
