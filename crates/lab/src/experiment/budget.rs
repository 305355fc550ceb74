//! The time that may be spent on reaching a verdict.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// An allowance of real time, counted from when it was made. A signal may cut it short.
#[derive(Clone, Debug)]
pub struct Budget {
    start: Instant,
    length: Duration,
    stop: Arc<AtomicBool>,
}

impl Budget {
    pub fn new(length: Duration, stop: Arc<AtomicBool>) -> Self {
        Self { start: Instant::now(), length, stop }
    }

    pub fn endless() -> Self {
        Self::new(Duration::MAX, Arc::default())
    }

    /// This share of what is left.
    pub fn part(&self, share: f64) -> Self {
        let left = self.length.saturating_sub(self.spent()).as_secs_f64();
        Self::new(
            Duration::try_from_secs_f64(left * share).unwrap_or(self.length),
            self.stop.clone(),
        )
    }

    /// What is left, or `length` if that is more.
    pub fn at_least(&self, length: Duration) -> Self {
        Self::new(self.length.saturating_sub(self.spent()).max(length), self.stop.clone())
    }

    pub fn spent(&self) -> Duration {
        self.start.elapsed()
    }

    pub fn share_spent(&self) -> f64 {
        self.spent().div_duration_f64(self.length).min(1.0)
    }

    pub fn is_spent(&self) -> bool {
        self.spent() >= self.length || self.stop.load(Ordering::Relaxed)
    }
}
