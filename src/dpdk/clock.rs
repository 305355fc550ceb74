//! The CPU's time-stamp counter as a clock in nanoseconds.

use std::time::{Duration, Instant};

use laneway_qos::units::Nanos;

use super::{Eal, sys};

const FRACTION_BITS: u32 = 48;
/// Readings good to 100 ns then give the frequency to a few parts in a million.
const CALIBRATION: Duration = Duration::from_millis(30);

/// A clock that reads the TSC, and so makes no system call.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: u64,
    nanos_per_tick: u64,
}

impl Clock {
    /// Measures the counter against the system's clock. DPDK rounds its own figure to 10 MHz,
    /// and in a virtual machine it may be far out; every rate would be out with it.
    pub fn calibrate(_: Eal) -> Self {
        let (first_ticks, first) = reading();
        std::thread::sleep(CALIBRATION);
        let (last_ticks, last) = reading();
        let clock = Self::measured(last_ticks - first_ticks, last - first);

        // SAFETY: EAL has started, and has set the frequency.
        let claimed = unsafe { sys::lw_tsc_hz() };
        let second = clock.at(claimed).as_secs();
        if (second - 1.0).abs() > 0.01 {
            log::warn!(
                "DPDK takes the TSC for {claimed} Hz, but it runs at {:.0} Hz; using the latter",
                claimed as f64 / second
            );
        }
        clock.restarted()
    }

    fn measured(ticks: u64, elapsed: Duration) -> Self {
        let nanos_per_tick = (elapsed.as_nanos() << FRACTION_BITS) / u128::from(ticks.max(1));
        Self { origin: 0, nanos_per_tick: nanos_per_tick as u64 }
    }

    /// The same clock, counting from now.
    pub fn restarted(self) -> Self {
        Self { origin: ticks(), ..self }
    }

    #[inline]
    pub fn now(&self) -> Nanos {
        self.at(ticks())
    }

    #[inline]
    fn at(&self, ticks: u64) -> Nanos {
        let elapsed = u128::from(ticks.saturating_sub(self.origin));
        Nanos(((elapsed * u128::from(self.nanos_per_tick)) >> FRACTION_BITS) as u64)
    }
}

#[inline]
fn ticks() -> u64 {
    // SAFETY: reads a register.
    unsafe { sys::lw_tsc() }
}

/// Both clocks at one moment: the tightest of several tries, in case one is interrupted.
fn reading() -> (u64, Instant) {
    let tries = (0..16).map(|_| {
        let (before, instant, after) = (ticks(), Instant::now(), ticks());
        (after.abs_diff(before), before.midpoint(after), instant)
    });
    let (_, ticks, instant) = tries.min().expect("there are sixteen");
    (ticks, instant)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_and_fast_counters_keep_time_for_a_year() {
        const YEAR: u64 = 365 * 86_400;
        for hertz in [25_000_000, 3_000_000_000] {
            let clock = Clock::measured(hertz * 3 / 100, CALIBRATION);
            let error = clock.at(hertz * YEAR).0.abs_diff(Nanos::from_secs(YEAR).0);
            assert!(error < 1_000, "{hertz} Hz: {error} ns");
        }
    }
}
