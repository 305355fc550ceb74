//! What the algorithms share: their actions, their timers and their target delays.

use bytemuck::Zeroable;

use crate::Link;
use crate::settings::{Place, Result, Table};
use crate::units::{Nanos, Ratio};

/// The most updates that are made up for at once. Any controller has come to rest by then.
const MOST_REPLAYED: u32 = 2048;
/// The longest time that a setting may be. The square of one still fits 64 bits.
pub const LONGEST: Nanos = Nanos::from_secs(4);

/// What an algorithm decides for one packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Pass,
    Mark,
    Drop,
}

impl Action {
    /// A signal of congestion: a mark where that is allowed, and otherwise a drop.
    #[inline(always)]
    pub fn signal(may_mark: bool) -> Self {
        if may_mark { Self::Mark } else { Self::Drop }
    }
}

/// What waits in one queue. Bytes are those of frames.
#[derive(Clone, Copy, Default, Zeroable)]
pub struct Occupancy {
    pub packets: u64,
    pub bytes: u64,
}

impl Occupancy {
    #[inline(always)]
    pub fn add(&mut self, bytes: u32) {
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + u64::from(bytes));
    }

    #[inline(always)]
    pub fn remove(&mut self, bytes: u32) {
        (self.packets, self.bytes) = (self.packets - 1, self.bytes - u64::from(bytes));
    }
}

/// A periodic update with no clock: the ticks that are due are replayed at the next call.
#[derive(Clone, Copy, Zeroable)]
pub struct Ticks {
    next: Nanos,
}

impl Ticks {
    pub fn every(period: Nanos) -> Self {
        Self { next: period }
    }

    #[inline(always)]
    pub fn is_due(&self, now: Nanos) -> bool {
        self.next <= now
    }

    /// Gives `update` the time of each tick that is due by `now`. The rest are passed over once it
    /// answers that the controller was at rest, or very many have been replayed.
    pub fn replay(&mut self, period: Nanos, now: Nanos, mut update: impl FnMut(Nanos) -> bool) {
        for _ in 0..MOST_REPLAYED {
            if !self.is_due(now) || update(self.next) {
                break;
            }
            self.next = self.next + period;
        }
        if self.is_due(now) {
            self.next = now + Nanos(period.0 - now.since(self.next).0 % period.0);
        }
    }
}

/// The `target` key: the queueing delay that an algorithm aims at.
#[derive(Clone, Debug, PartialEq)]
pub struct TargetDelay {
    pub given: Option<Nanos>,
    default: Nanos,
    pub place: Place,
}

impl TargetDelay {
    pub fn read(table: &Table, default: Nanos) -> Result<Self> {
        let place = table.place_of("target").clone();
        Ok(Self { given: time(table, "target")?, default, place })
    }

    /// No queue can be held to less than one frame's time, so on a slow link the default is raised.
    pub fn on(&self, link: &Link) -> Result<Nanos> {
        let frame = link.longest_frame_time();
        match self.given {
            Some(target) if target < frame => Err(self.place.error(format!(
                "one largest frame takes {frame} at {}, which is longer than this; write at least \
                 that, or leave `target` out",
                link.rate
            ))),
            given => Ok(given.unwrap_or(self.default.max(frame))),
        }
    }
}

/// A time from a microsecond to [`LONGEST`].
pub fn time(table: &Table, key: &str) -> Result<Option<Nanos>> {
    table.read(key, |node| node.parse_in(Nanos::from_micros(1)..=LONGEST))
}

/// A number above 0.
pub fn factor(table: &Table, key: &str, default: f64) -> Result<f64> {
    let read = table.read(key, |node| match node.parse()? {
        Ratio::ZERO => Err(node.error("with 0 the AQM would not work; write a number above 0")),
        ratio => Ok(ratio.as_f64()),
    });
    Ok(read?.unwrap_or(default))
}

/// `later - earlier`, in seconds.
pub fn seconds_between(earlier: Nanos, later: Nanos) -> f64 {
    later.as_secs() - earlier.as_secs()
}
