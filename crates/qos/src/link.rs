//! The link clock: when the wire next falls free.
//!
//! A NIC sends in the order it is given, so a queue that forms there defeats any scheduler.
//! Releasing frames only as the wire can take them keeps the queue where it can be reordered.

use crate::units::{BitRate, Nanos};

/// A link that is sometimes away: the mean length of its working periods and of its idle ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vacations {
    pub working: Nanos,
    pub idle: Nanos,
}

/// How a DSL line cuts up what it carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Cells {
    None,
    /// 53 bytes for each 48 that are begun.
    Atm,
    /// One more byte for each 64 that are begun.
    Ptm,
}

/// How a frame's length becomes its size on the wire: a minimum, an overhead, and then any cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Framing {
    /// Negative where the wire carries less of a header than Ethernet's.
    pub overhead: i32,
    /// With `overhead`, at least a byte.
    pub min_frame: u32,
    pub cells: Cells,
}

impl Framing {
    /// Frame check sequence 4, preamble 8, gap 12; short frames are padded.
    pub const ETHERNET: Self = Self { overhead: 24, min_frame: 60, cells: Cells::None };

    /// Pads frames as far as it takes for each to cost a byte, since a free one could not be paced.
    pub fn new(overhead: i32, min_frame: u32) -> Self {
        let least = if overhead < 0 { overhead.unsigned_abs() + 1 } else { 0 };
        Self { overhead, min_frame: min_frame.max(least), cells: Cells::None }
    }

    #[inline(always)]
    pub fn wire_bytes(self, frame_bytes: u32) -> u64 {
        let bytes =
            u64::from(frame_bytes.max(self.min_frame)).wrapping_add_signed(self.overhead.into());
        if self.cells == Cells::None {
            return bytes;
        }
        crate::ring::cold_path();
        if self.cells == Cells::Atm { bytes.div_ceil(48) * 53 } else { bytes + bytes.div_ceil(64) }
    }
}

/// A port's link as a scheduler sees it: its rate, its framing and its longest frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub rate: BitRate,
    pub framing: Framing,
    /// The longest frame: the MTU and its Ethernet header.
    pub max_frame: u32,
    pub vacations: Option<Vacations>,
}

impl Link {
    /// How long the wire takes for a frame of `max_frame` bytes.
    pub fn longest_frame_time(&self) -> Nanos {
        let bits = 8 * self.framing.wire_bytes(self.max_frame);
        Nanos((bits * 1_000_000_000).div_ceil(self.rate.bits_per_second()))
    }
}

/// How far the link clock may stray from the present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pacing {
    /// A frame is released this long before the wire can take it, to cover the next poll.
    pub horizon: Nanos,
    /// The most lost time that is made up after a stall.
    pub catch_up: Nanos,
}

impl Pacing {
    /// For a caller that is never late.
    pub const EXACT: Self = Self { horizon: Nanos::ZERO, catch_up: Nanos::ZERO };
}

/// The shaper: it keeps the time at which the wire next falls free. That is in 64.64 fixed point,
/// which drifts by under a nanosecond in 2^64 bytes.
#[derive(Clone, Debug)]
pub struct LinkClock {
    free_at: u128,
    per_byte: u128,
    /// Its inverse in 32.32 fixed point, rounded down.
    bytes_per_nano: u64,
    framing: Framing,
    pacing: Pacing,
}

impl LinkClock {
    pub fn new(link: &Link, pacing: Pacing) -> Self {
        // Rounding up keeps a sum that is a whole nanosecond from falling just short of it.
        let per_byte = fixed(Nanos::from_secs(8)).div_ceil(link.rate.bits_per_second().into());
        Self {
            free_at: 0,
            per_byte,
            bytes_per_nano: ((1 << 96) / per_byte) as u64,
            framing: link.framing,
            pacing,
        }
    }

    /// Goes on at another rate. The wire still owes the bytes that it owed at `now`.
    pub fn set_link(&mut self, link: &Link, pacing: Pacing, now: Nanos) {
        let old = std::mem::replace(self, Self::new(link, pacing));
        self.free_at = old.free_at;
        if old.free_at > fixed(now) && old.per_byte != self.per_byte {
            self.free_at = fixed(now);
            self.transmit_wire_bytes((old.free_at - fixed(now)).div_ceil(old.per_byte) as u64);
        }
    }

    #[inline]
    pub fn free_at(&self) -> Nanos {
        Nanos((self.free_at >> 64) as u64)
    }

    /// Begins a round at `now`. A wire that was `idle` has no lost time to make up.
    #[inline]
    pub fn advance(&mut self, now: Nanos, idle: bool) {
        let owed = if idle { Nanos::ZERO } else { self.pacing.catch_up };
        self.free_at = self.free_at.max(fixed(now.since(owed)));
    }

    /// When a frame released at `now` would start, or `None` if that lies past the horizon.
    #[inline]
    pub fn next_start(&self, now: Nanos) -> Option<Nanos> {
        let free_at = self.free_at();
        (free_at <= now + self.pacing.horizon).then_some(free_at.max(now))
    }

    /// Wire bytes that could have been sent by `now`, or a few less. All of these start at `now`.
    #[inline]
    pub fn arrears(&self, now: Nanos) -> u64 {
        self.bytes_in(now.since(self.free_at() + Nanos(1)))
    }

    #[inline]
    fn bytes_in(&self, time: Nanos) -> u64 {
        ((u128::from(time.0) * u128::from(self.bytes_per_nano)) >> 32).min(u32::MAX.into()) as u64
    }

    /// Wire bytes that could be released at `now` with room for one more frame, or a few less.
    #[inline]
    pub fn credit(&self, now: Nanos) -> u64 {
        let from = self.free_at().max(now.since(self.pacing.catch_up));
        self.bytes_in((now + self.pacing.horizon).since(from + Nanos(1)))
    }

    #[inline]
    pub fn framing(&self) -> Framing {
        self.framing
    }

    /// Keeps the wire busy for `time` longer.
    pub fn occupy(&mut self, time: Nanos) {
        self.free_at = self.free_at.saturating_add(fixed(time));
    }

    #[inline]
    pub fn pacing(&self) -> Pacing {
        self.pacing
    }

    /// Frees the wire at `now`, and returns the time that its frame still needed.
    pub fn preempt(&mut self, now: Nanos) -> Nanos {
        let remaining = self.free_at().since(now);
        self.free_at -= fixed(remaining);
        remaining
    }

    #[inline]
    pub fn transmit(&mut self, frame_bytes: u32) {
        self.transmit_wire_bytes(self.framing.wire_bytes(frame_bytes));
    }

    #[inline]
    pub fn transmit_wire_bytes(&mut self, bytes: u64) {
        // 2^33 bytes at 1 bit/s would pass 64 bits of nanoseconds; frames are far smaller.
        let time = self.per_byte.wrapping_mul(bytes.into());
        // A branch that is never taken costs less than saturating.
        self.free_at = self.free_at.checked_add(time).unwrap_or_else(end_of_time);
    }
}

#[cold]
#[inline(never)]
fn end_of_time() -> u128 {
    std::hint::black_box(u128::MAX)
}

#[inline]
fn fixed(time: Nanos) -> u128 {
    u128::from(time.0) << 64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Random, Seed};

    const YEAR: Nanos = Nanos::from_secs(365 * 86_400);
    const PACING: Pacing =
        Pacing { horizon: Nanos::from_micros(10), catch_up: Nanos::from_millis(1) };

    fn clock(rate: u64, pacing: Pacing) -> LinkClock {
        let link = Link {
            rate: BitRate::new(rate).unwrap(),
            framing: Framing::ETHERNET,
            max_frame: 1514,
            vacations: None,
        };
        LinkClock::new(&link, pacing)
    }

    /// How many frames an endless backlog releases in one poll.
    fn poll(clock: &mut LinkClock, now: Nanos, frame: u32) -> u64 {
        clock.advance(now, false);
        let mut frames = 0;
        while clock.next_start(now).is_some() {
            clock.transmit(frame);
            frames += 1;
        }
        frames
    }

    #[test]
    fn ten_gigabits_carry_the_textbook_frame_rates() {
        for (frame, per_second) in [(54, 14_880_952.4), (60, 14_880_952.4), (1514, 812_743.8)] {
            let mut clock = clock(10_000_000_000, Pacing::EXACT);
            (0..100_000).for_each(|_| clock.transmit(frame));
            let measured = 100_000.0 / clock.free_at().as_secs();
            assert!((measured / per_second - 1.0).abs() < 1e-6, "{frame}: {measured}");
        }
    }

    #[test]
    fn the_rate_holds_at_any_speed_tick_and_uptime() {
        let mut random = Random::new(Seed(1));
        for rate in [1_000, 64_000, 99_999_999, 10_000_000_000, 400_000_000_000] {
            // A 25 MHz timer moves in steps of 40 ns.
            for (tick, start) in [(1, Nanos::ZERO), (40, Nanos::ZERO), (1, YEAR), (40, YEAR)] {
                let frame_time = 1538.0 * 8e9 / rate as f64;
                let longest_gap = (10.0 * frame_time) as u64;
                let pacing = Pacing { horizon: Nanos::ZERO, catch_up: Nanos(longest_gap + tick) };
                let mut clock = clock(rate, pacing);
                clock.advance(start, true);
                let (mut now, mut frames) = (start, 0);
                while frames < 20_000 {
                    now = now + Nanos(random.below(longest_gap));
                    frames += poll(&mut clock, Nanos(now.0 / tick * tick), 1514);
                }
                let error = frames as f64 * frame_time / now.since(start).0 as f64 - 1.0;
                assert!(error.abs() < 1e-3, "{rate} bit/s from {start}: {error}");
            }
        }
    }

    #[test]
    fn no_window_holds_more_than_the_stated_burst() {
        let mut random = Random::new(Seed(2));
        for rate in [64_000, 100_000_000] {
            let mut clock = clock(rate, PACING);
            let mut now = Nanos::ZERO;
            let polls: Vec<(Nanos, u64)> = (0..600)
                .map(|_| {
                    let longest = [5_000, 50_000_000][usize::from(random.below(10) == 0)];
                    now = now + Nanos(random.below(longest));
                    (now, poll(&mut clock, now, 60) * 84)
                })
                .collect();
            for (first, &(from, _)) in polls.iter().enumerate() {
                let mut bytes = 0;
                for &(to, released) in &polls[first..] {
                    bytes += released;
                    let time = to.since(from) + PACING.horizon + PACING.catch_up + Nanos(1);
                    assert!(bytes as f64 <= time.as_secs() * rate as f64 / 8.0 + 84.0);
                }
            }
        }
    }

    #[test]
    fn an_idle_wire_saves_up_nothing() {
        let mut clock = clock(1_000_000, PACING);
        clock.advance(YEAR, true);
        assert_eq!(poll(&mut clock, YEAR, 60), 1);
    }

    #[test]
    fn a_negative_overhead_shortens_each_frame_but_makes_none_free() {
        for (overhead, min_frame, frame, wire) in [
            (-4, 60, 1514, 1510),
            (-4, 60, 42, 56),
            (-14, 0, 34, 20),
            (-14, 0, 14, 1),
            (-64, 60, 1, 1),
        ] {
            let framing = Framing::new(overhead, min_frame);
            let mut clock = LinkClock { framing, ..clock(8_000_000_000, Pacing::EXACT) };
            (0..1000).for_each(|_| clock.transmit(frame));
            assert_eq!(clock.free_at(), Nanos(1000 * wire));
        }
    }
}
