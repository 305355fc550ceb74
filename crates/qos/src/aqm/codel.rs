//! CoDel (RFC 8289, section 5): once packets have waited longer than a target for a whole interval,
//! drop one at departure, and then drop at ever shorter gaps until the wait is below the target.
//!
//! The RFC's `dequeue` loops over the packets that it drops. Here the scheduler takes each packet
//! from the queue, so that loop is a state machine that judges one packet at a time.

use bytemuck::Zeroable;

use super::common::{Action, LONGEST, TargetDelay, time};
use crate::Link;
use crate::settings::{Result, Table};
use crate::units::Nanos;

pub const KEYS: &[&str] = &["target", "interval"];
const TARGET: Nanos = Nanos::from_millis(5);
const INTERVAL: Nanos = Nanos::from_millis(100);

/// CoDel's keys, before they are fitted to a link.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    target: TargetDelay,
    interval: Option<Nanos>,
}

impl Settings {
    pub fn read(table: &Table) -> Result<Self> {
        let target = TargetDelay::read(table, TARGET)?;
        let settings = Self { target, interval: time(table, "interval")? };
        let (target, interval) = (settings.target.given, settings.interval);
        settings.check_order(target.unwrap_or(TARGET), interval.unwrap_or(INTERVAL))?;
        Ok(settings)
    }

    pub fn on(&self, link: &Link) -> Result<Parameters> {
        let target = self.target.on(link)?;
        // A target that a slow link has raised takes the default interval with it.
        let room = if self.target.given.is_none() { target + target } else { Nanos::ZERO };
        let interval = self.interval.unwrap_or(INTERVAL.max(room).min(LONGEST));
        self.check_order(target, self.interval.unwrap_or(Nanos::MAX))?;
        Ok(Parameters { target, interval, max_packet: link.max_frame.into() })
    }

    fn check_order(&self, target: Nanos, interval: Nanos) -> Result<()> {
        if target <= interval {
            return Ok(());
        }
        Err(self.target.place.error(format!(
            "the `target` of {target} is above the `interval` of {interval}; make the interval \
             about the flows' round-trip time, and the target 5 to 10% of it"
        )))
    }
}

/// CoDel's constants on one link.
#[derive(Clone, Copy, Debug)]
pub struct Parameters {
    pub target: Nanos,
    interval: Nanos,
    max_packet: u64,
}

impl Parameters {
    /// interval / sqrt(count) after `time`, rounded down to the nanosecond.
    fn control_law(&self, time: Nanos, count: u32) -> Nanos {
        time + Nanos((self.interval.0 * self.interval.0 / u64::from(count.max(1))).isqrt())
    }
}

/// Where the RFC's `dequeue` stands when the next packet is taken.
#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
enum Phase {
    NotDropping = 0,
    /// The drop that began the dropping state was the last packet. The next one is sent.
    JustEntered,
    Dropping,
    /// The last packet was dropped, and the next drop has yet to be scheduled.
    JustDropped,
}

/// CoDel's state for one queue, under the RFC's names. It is packed, so that a flow fits a cache line.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, packed(4))]
pub struct Codel {
    /// When the wait will have been above the target for an interval. An interval is never zero, so
    /// zero can mean that it is not above.
    first_above_time: Nanos,
    drop_next: Nanos,
    count: u32,
    last_count: u32,
    phase: Phase,
}

impl Codel {
    /// Whether it has dropped so lately that it may go by that. With the default interval, it does
    /// for 1.6 s.
    #[inline(always)]
    pub fn remembers(&self, now: Nanos) -> bool {
        self.count > 0 && now.since(self.drop_next).0 < 16 * INTERVAL.0
    }

    /// Judges a packet that leaves the queue at `now`, with `bytes` still behind it.
    #[inline(always)]
    pub fn on_departure(
        &mut self,
        parameters: &Parameters,
        (arrival, now): (Nanos, Nanos),
        bytes: u64,
        may_mark: bool,
    ) -> Action {
        let ok_to_drop = self.is_standing(parameters, now.since(arrival), bytes, now);
        match self.phase {
            Phase::NotDropping if !ok_to_drop => Action::Pass,
            Phase::Dropping if ok_to_drop && now < { self.drop_next } => Action::Pass,
            _ => self.change_state(parameters, now, ok_to_drop, may_mark),
        }
    }

    /// The queue was found empty when its turn came.
    #[inline(always)]
    pub fn on_empty(&mut self) {
        (self.first_above_time, self.phase) = (Nanos::ZERO, Phase::NotDropping);
    }

    /// The RFC's `dodequeue`: whether the wait has been above the target for an interval.
    #[inline(always)]
    fn is_standing(&mut self, with: &Parameters, sojourn: Nanos, bytes: u64, now: Nanos) -> bool {
        if sojourn < with.target || bytes <= with.max_packet {
            self.first_above_time = Nanos::ZERO;
            false
        } else if { self.first_above_time } == Nanos::ZERO {
            self.first_above_time = now + with.interval;
            false
        } else {
            now >= { self.first_above_time }
        }
    }

    #[inline(never)]
    fn change_state(&mut self, with: &Parameters, now: Nanos, ok: bool, may_mark: bool) -> Action {
        match self.phase {
            Phase::JustEntered => {
                self.phase = Phase::Dropping;
                Action::Pass
            }
            _ if !ok => {
                self.phase = Phase::NotDropping;
                Action::Pass
            }
            Phase::NotDropping => {
                // A drop rate that controlled the queue a moment ago is a good one to start from.
                let delta = self.count.wrapping_sub(self.last_count);
                let is_recent = now.since(self.drop_next).0 < 16 * with.interval.0;
                self.count = if delta > 1 && is_recent { delta } else { 1 };
                (self.drop_next, self.last_count) = (with.control_law(now, self.count), self.count);
                self.phase = if may_mark { Phase::Dropping } else { Phase::JustEntered };
                Action::signal(may_mark)
            }
            Phase::Dropping | Phase::JustDropped => {
                if std::mem::replace(&mut self.phase, Phase::Dropping) == Phase::JustDropped {
                    self.drop_next = with.control_law(self.drop_next, self.count);
                }
                if now < { self.drop_next } {
                    return Action::Pass;
                }
                self.count = self.count.saturating_add(1);
                if may_mark {
                    self.drop_next = with.control_law(self.drop_next, self.count);
                } else {
                    self.phase = Phase::JustDropped;
                }
                Action::signal(may_mark)
            }
        }
    }
}
