//! Three-colour meters: RFC 2697, RFC 2698 and RFC 4115. Sizes are those of IP packets.

use std::hint::select_unpredictable as select;

use super::Dscp;
use crate::units::{BitRate, Bytes, Nanos};

/// A meter's judgement of a packet: within the committed rate, in excess of it, or beyond both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Colour {
    Green,
    Yellow,
    Red,
}

impl Colour {
    pub const ALL: [Self; 3] = [Self::Green, Self::Yellow, Self::Red];

    /// The drop precedence of an AF codepoint; any other is green.
    fn of(dscp: Dscp) -> Self {
        match (dscp.is_excess(), dscp.value() & 2) {
            (false, _) => Self::Green,
            (true, 0) => Self::Yellow,
            (true, _) => Self::Red,
        }
    }
}

/// What is done with a packet of one colour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Pass,
    Remark(Dscp),
    Drop,
}

/// The kind of three-colour marker. The kinds differ in what fills the second bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Marker {
    /// RFC 2697: what spills from the committed bucket.
    SingleRate,
    /// RFC 2698: a peak rate, which committed traffic uses too.
    Peak(BitRate),
    /// RFC 4115: an excess rate, on top of the committed one.
    Excess(BitRate),
}

/// A meter's settings: its rates, its burst sizes and the action for each colour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MeterSpec {
    pub marker: Marker,
    pub committed_rate: BitRate,
    pub committed_burst: Bytes,
    /// EBS or PBS.
    pub second_burst: Bytes,
    pub colour_aware: bool,
    /// For green, yellow and red.
    pub actions: [Action; 3],
}

/// Tokens are billionths of a bit, so that a rate times a time is exact.
const TOKENS_A_BYTE: u64 = 8_000_000_000;

/// A token bucket. Packets take whole bytes, so the odd tokens are kept apart.
#[derive(Debug)]
struct Bucket {
    bytes: u64,
    odd_tokens: u64,
    size: u64,
}

impl Bucket {
    const fn full(Bytes(size): Bytes) -> Self {
        Self { bytes: size, odd_tokens: 0, size }
    }

    /// Returns what spills.
    #[inline]
    fn fill(&mut self, tokens: u128) -> u128 {
        let room = u128::from(self.size - self.bytes) * u128::from(TOKENS_A_BYTE);
        let tokens = tokens.saturating_add(self.odd_tokens.into());
        let kept = tokens.min(room);
        // The narrow division is a multiplication, and the wide one a slow call.
        let bytes = match u64::try_from(kept) {
            Ok(kept) => kept / TOKENS_A_BYTE,
            Err(_) => (kept / u128::from(TOKENS_A_BYTE)) as u64,
        };
        self.bytes += bytes;
        self.odd_tokens = (kept as u64).wrapping_sub(bytes.wrapping_mul(TOKENS_A_BYTE));
        tokens - kept
    }
}

/// A three-colour marker, and the state of its two buckets.
#[derive(Debug)]
pub struct Meter {
    committed: Bucket,
    second: Bucket,
    filled_at: Nanos,
    /// Whether green packets are charged to the second bucket too.
    has_peak: bool,
    /// The best colour that a packet of each codepoint can get.
    best: [Colour; 64],
    /// The committed bucket's, and the second's unless that takes what spills.
    rates: (u64, Option<BitRate>),
}

impl Meter {
    /// Is never filled, and so costs nothing but [`colour`](Self::colour)'s arithmetic.
    pub const ABSENT: Self = Self {
        committed: Bucket::full(Bytes(0)),
        second: Bucket::full(Bytes(0)),
        filled_at: Nanos::MAX,
        has_peak: false,
        best: [Colour::Red; 64],
        rates: (0, None),
    };

    pub fn new(spec: MeterSpec) -> Self {
        let second_rate = match spec.marker {
            Marker::SingleRate => None,
            Marker::Peak(rate) | Marker::Excess(rate) => Some(rate),
        };
        let best = |value| match spec.colour_aware {
            true => Colour::of(Dscp::of_low_bits(value as u8)),
            false => Colour::Green,
        };
        Self {
            committed: Bucket::full(spec.committed_burst),
            second: Bucket::full(spec.second_burst),
            filled_at: Nanos::ZERO,
            has_peak: matches!(spec.marker, Marker::Peak(_)),
            best: std::array::from_fn(best),
            rates: (spec.committed_rate.bits_per_second(), second_rate),
        }
    }

    /// Takes over the levels of `old`, so that a reload gives nobody a fresh burst.
    pub fn carry_on(&mut self, old: &Self) {
        for (own, old) in [(&mut self.committed, &old.committed), (&mut self.second, &old.second)] {
            if old.bytes < own.size {
                (own.bytes, own.odd_tokens) = (old.bytes, old.odd_tokens);
            }
        }
        self.filled_at = old.filled_at;
    }

    /// Adds the tokens earned up to `now`.
    #[inline(never)]
    pub fn fill(&mut self, now: Nanos) {
        let elapsed = u128::from(now.since(self.filled_at).0);
        self.filled_at = self.filled_at.max(now);
        let spilt = self.committed.fill(elapsed * u128::from(self.rates.0));
        let earned = |rate: BitRate| elapsed * u128::from(rate.bits_per_second());
        self.second.fill(self.rates.1.map_or(spilt, earned));
    }

    /// Does not branch on the colour, which near a meter's rate cannot be predicted.
    #[inline(always)]
    pub fn colour(&mut self, now: Nanos, ip_bytes: u32, dscp: Dscp) -> Colour {
        if now > self.filled_at {
            self.fill(now);
        }
        let (best, cost) = (self.best[usize::from(dscp.value())], u64::from(ip_bytes));
        let within_second = (best != Colour::Red) & (self.second.bytes >= cost);
        let green = (best == Colour::Green)
            & (self.committed.bytes >= cost)
            & (within_second | !self.has_peak);
        self.committed.bytes -= select(green, cost, 0);
        self.second.bytes -= select(within_second & (self.has_peak | !green), cost, 0);
        select(green, Colour::Green, select(within_second, Colour::Yellow, Colour::Red))
    }
}

#[cfg(test)]
mod tests {
    use super::Colour::{Green, Red, Yellow};
    use super::*;

    /// A byte a microsecond.
    const RATE: BitRate = BitRate::new(8_000_000).unwrap();
    const TWICE: BitRate = BitRate::new(16_000_000).unwrap();

    /// Buckets of 1000 and 1500 bytes. Each row is: microseconds, bytes, colour in, colour out.
    fn check(marker: Marker, colour_aware: bool, rows: &[(u64, u32, Colour, Colour)]) {
        let mut meter = Meter::new(MeterSpec {
            marker,
            committed_rate: RATE,
            committed_burst: Bytes(1000),
            second_burst: Bytes(1500),
            colour_aware,
            actions: [Action::Pass; 3],
        });
        for &(micros, bytes, came, expected) in rows {
            let dscp = Dscp::new(10 + 2 * came as u8).unwrap();
            assert_eq!(
                meter.colour(Nanos::from_micros(micros), bytes, dscp),
                expected,
                "{bytes} at {micros}"
            );
        }
    }

    #[test]
    fn rfc_2697_fills_the_excess_bucket_only_from_what_spills() {
        check(
            Marker::SingleRate,
            false,
            &[
                (0, 1000, Red, Green),      // Tc 0, Te 1500
                (0, 1500, Green, Yellow),   // Tc 0, Te 0
                (500, 501, Green, Red),     // Tc 500, Te 0
                (1400, 1000, Green, Green), // Tc 0, Te 400
                (1400, 401, Green, Red),
                (1400, 400, Green, Yellow),
            ],
        );
        check(
            Marker::SingleRate,
            true,
            &[
                (0, 100, Red, Red),
                (0, 1000, Yellow, Yellow), // Tc 1000, Te 500
                (0, 501, Yellow, Red),
                (0, 1000, Green, Green),
                (0, 500, Green, Yellow),
            ],
        );
    }

    #[test]
    fn rfc_2698_charges_green_packets_to_both_buckets() {
        check(
            Marker::Peak(TWICE),
            false,
            &[
                (0, 1000, Red, Green), // Tc 0, Tp 500
                (0, 501, Green, Red),
                (0, 500, Green, Yellow),   // Tc 0, Tp 0
                (300, 600, Green, Yellow), // Tc 300, Tp 0
                (300, 100, Green, Red),    // though Tc would allow it
                (450, 300, Green, Green),  // Tc 150, Tp 0
            ],
        );
        check(
            Marker::Peak(TWICE),
            true,
            &[
                (0, 100, Red, Red),
                (0, 600, Yellow, Yellow), // Tc 1000, Tp 900
                (0, 901, Green, Red),
                (0, 900, Green, Green),
            ],
        );
    }

    #[test]
    fn rfc_4115_never_lets_excess_traffic_cost_a_green_packet() {
        check(
            Marker::Excess(TWICE),
            false,
            &[
                (0, 1000, Red, Green), // Tc 0, Te 1500
                (0, 1500, Green, Yellow),
                (300, 600, Green, Yellow), // Tc 300, Te 0
                (300, 300, Green, Green),
                (300, 1, Green, Red),
            ],
        );
        check(
            Marker::Excess(TWICE),
            true,
            &[
                (0, 100, Red, Red),
                (0, 1500, Yellow, Yellow), // Tc 1000, Te 0
                (0, 1, Yellow, Red),
                (0, 1000, Green, Green),
            ],
        );
    }
}
