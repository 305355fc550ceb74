//! A token bucket that counts messages.

use laneway_qos::units::Nanos;

/// A rate limit on one kind of message.
#[derive(Debug)]
pub struct Throttle {
    interval: Nanos,
    burst: Nanos,
    full_at: Nanos,
}

impl Throttle {
    pub fn new(per_second: u64, burst: u64) -> Self {
        let interval = Nanos(Nanos::from_secs(1).0 / per_second);
        Self { interval, burst: Nanos(interval.0 * burst), full_at: Nanos::ZERO }
    }

    pub fn allows(&mut self, now: Nanos) -> bool {
        let full_at = self.full_at.max(now) + self.interval;
        let allowed = full_at <= now + self.burst;
        if allowed {
            self.full_at = full_at;
        }
        allowed
    }
}
