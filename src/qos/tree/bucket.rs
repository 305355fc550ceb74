//! The token bucket behind a member's `min` or `max`.

use bytemuck::Zeroable;

use crate::units::{BitRate, Nanos};

/// A busy member keeps credit for so many frames more, since its turns do not come exactly on time.
const SLACK_FRAMES: u64 = 4;

/// A token bucket, kept as the time from which the next frame may start.
#[derive(Clone, Copy, Zeroable)]
pub struct Bucket {
    /// In nanoseconds with 32 binary places, as is `per_byte`. That is zero if there is no rate.
    due: u128,
    per_byte: u64,
    /// The most time that it saves up.
    slack: Nanos,
}

impl Bucket {
    /// It still owes the bytes that it owed, so no run of changes lets more through.
    pub fn set_rate(&mut self, rate: Option<BitRate>, credit: Nanos, frame_bytes: u64, now: Nanos) {
        let per_byte = rate
            .map_or(0, |rate| (8_000_000_000u128 << 32).div_ceil(rate.bits_per_second().into()));
        let now = u128::from(now.0) << 32;
        if self.due > now && per_byte != self.per_byte.into() {
            self.due = now + (self.due - now).div_ceil(self.per_byte.max(1).into()) * per_byte;
        }
        let frames = Nanos(((per_byte * u128::from(SLACK_FRAMES * frame_bytes)) >> 32) as u64);
        (self.per_byte, self.slack) = (per_byte as u64, credit + frames);
    }

    #[inline(always)]
    pub fn due(&self) -> Nanos {
        Nanos((self.due >> 32) as u64)
    }

    #[inline(always)]
    pub fn keep_credit(&mut self, most: Nanos, now: Nanos) {
        self.due = self.due.max(u128::from(now.since(most).0) << 32);
    }

    #[inline(always)]
    pub fn charge(&mut self, bytes: u64, now: Nanos) {
        self.keep_credit(self.slack, now);
        self.due += u128::from(self.per_byte) * u128::from(bytes);
    }
}
