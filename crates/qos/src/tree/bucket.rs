//! The token bucket behind a member's `min` or `max`.

use bytemuck::Zeroable;

use crate::units::{BitRate, Nanos};

/// A busy member keeps credit for so many frames more, since its turns do not come exactly on time.
const SLACK_FRAMES: u64 = 4;

/// Times are kept to this many binary places of a nanosecond. A byte at 1 kbit/s then takes 45 bits,
/// and one at 400 Gbit/s is known to 12 parts in a million.
const PLACES: u32 = 22;

/// A token bucket, kept as the time from which the next frame may start.
#[derive(Clone, Copy, Zeroable)]
pub struct Bucket {
    due: Nanos,
    fraction: u64,
    /// Zero if there is no rate.
    per_byte: u64,
    /// The most time that it saves up.
    slack: Nanos,
}

impl Bucket {
    /// It still owes the bytes that it owed, so no run of changes lets more through.
    pub fn set_rate(&mut self, rate: Option<BitRate>, credit: Nanos, frame_bytes: u64, now: Nanos) {
        let per_byte =
            rate.map_or(0, |rate| (8_000_000_000u64 << PLACES).div_ceil(rate.bits_per_second()));
        if self.due > now {
            // Without a rate it owes nothing, though its last frame may start after `now`.
            let owed = u128::from(self.due.since(now).0) * u128::from(per_byte);
            self.due = now + Nanos(owed.checked_div(self.per_byte.into()).unwrap_or(0) as u64);
        }
        let frames = Nanos(per_byte.saturating_mul(SLACK_FRAMES * frame_bytes) >> PLACES);
        (self.per_byte, self.slack) = (per_byte, credit + frames);
    }

    #[inline(always)]
    pub fn due(&self) -> Nanos {
        self.due
    }

    #[inline(always)]
    pub fn keep_credit(&mut self, most: Nanos, now: Nanos) {
        // Times stay below 2^63.
        self.due.0 = (self.due.0 as i64).max(now.0.wrapping_sub(most.0) as i64) as u64;
    }

    /// A frame that would take over an hour counts as taking that.
    #[inline(always)]
    pub fn charge(&mut self, bytes: u64, now: Nanos) {
        self.keep_credit(self.slack, now);
        let time = self.per_byte.saturating_mul(bytes).saturating_add(self.fraction);
        (self.due.0, self.fraction) = (self.due.0 + (time >> PLACES), time % (1 << PLACES));
    }
}
