//! Time, rate, size and exact ratios, and how people write them.

mod decimal;
mod ratio;

use std::fmt;
use std::ops::Add;
use std::str::FromStr;
use std::time::Duration;

use decimal::Decimal;
pub use ratio::{Ratio, gcd};

/// A span of time, or an instant counted from the start of a run, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, bytemuck::Zeroable)]
pub struct Nanos(pub u64);

impl Nanos {
    /// No time at all.
    pub const ZERO: Self = Self(0);
    /// The end of time.
    pub const MAX: Self = Self(u64::MAX);
    /// No packet comes this late, which leaves as long again for it to wait.
    #[doc(hidden)]
    pub const LATEST: Self = Self(i64::MAX as u64);
    /// Ten years: sums of a few such spans stay far from overflow.
    const LONGEST_WRITTEN: u64 = 10 * 365 * 86_400 * 1_000_000_000;

    #[inline]
    pub const fn from_micros(micros: u64) -> Self {
        Self(micros * 1_000)
    }

    #[inline]
    pub const fn from_millis(millis: u64) -> Self {
        Self(millis * 1_000_000)
    }

    #[inline]
    pub const fn from_secs(secs: u64) -> Self {
        Self(secs * 1_000_000_000)
    }

    /// The time from `earlier` to this instant, or zero if `earlier` is later.
    #[inline]
    pub const fn since(self, earlier: Self) -> Self {
        Self(self.0.saturating_sub(earlier.0))
    }

    #[doc(hidden)]
    #[inline]
    pub fn as_secs(self) -> f64 {
        self.0 as f64 / 1e9
    }
}

impl Add for Nanos {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl From<Nanos> for Duration {
    fn from(time: Nanos) -> Self {
        Self::from_nanos(time.0)
    }
}

impl FromStr for Nanos {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const CURE: &str = "write a number and ns, us, ms, s, min or h, such as 100us";
        let (number, unit) = quantity(text, "a time", CURE)?;
        let scale = match unit.to_lowercase().as_str() {
            "" if number.is_zero() => 1,
            "ns" | "nsec" => 1,
            // The micro sign and the Greek letter look alike, and keyboards offer either.
            "us" | "usec" | "\u{b5}s" | "\u{3bc}s" => 1_000,
            "ms" | "msec" => 1_000_000,
            "s" | "sec" => 1_000_000_000,
            "min" => 60_000_000_000,
            "h" => 3_600_000_000_000,
            _ => return Err(bad_unit(text, unit, CURE)),
        };
        match number.times(scale) {
            Some(0) if !number.is_zero() => Err(format!("`{text}` is too short; the least is 1ns")),
            Some(nanos) if nanos <= Self::LONGEST_WRITTEN => Ok(Self(nanos)),
            _ => Err(format!("`{text}` is too long; the most is ten years")),
        }
    }
}

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write_scaled(f, self.0, &["ns", "us", "ms", "s"])
    }
}

/// A rate in bits per second, never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BitRate(u64);

impl BitRate {
    pub const FASTEST: Self = Self(100_000_000_000_000);

    /// `None` for zero, and above 100 Tbit/s.
    pub const fn new(bits_per_second: u64) -> Option<Self> {
        if bits_per_second > 0 && bits_per_second <= Self::FASTEST.0 {
            Some(Self(bits_per_second))
        } else {
            None
        }
    }

    /// The rate as a number.
    pub const fn bits_per_second(self) -> u64 {
        self.0
    }
}

impl FromStr for BitRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const CURE: &str = "write bits a second, such as 64kbit, 100Mbit or 10Gbit";
        let (number, unit) = quantity(text, "a rate", CURE)?;
        if ["B", "Bps", "B/s"].iter().any(|bytes| unit.ends_with(bytes)) {
            return Err(format!("`{text}` may mean bytes or bits; {CURE}"));
        }
        let lower = unit.to_lowercase();
        let prefix = ["bit/s", "bits/s", "bits", "bit", "bps", "b/s", "b"]
            .iter()
            .find_map(|bits| lower.strip_suffix(bits));
        let scale = match prefix.unwrap_or(&lower) {
            "" if prefix.is_some() => 1,
            "k" => 1_000,
            "m" => 1_000_000,
            "g" => 1_000_000_000,
            "t" => 1_000_000_000_000,
            _ => return Err(bad_unit(text, unit, CURE)),
        };
        number
            .times(scale)
            .and_then(Self::new)
            .ok_or_else(|| format!("`{text}` is out of range; write a rate from 1bit to 100Tbit"))
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write_scaled(f, self.0, &["bit", "kbit", "Mbit", "Gbit"])
    }
}

/// An amount of memory or traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub u64);

impl Bytes {
    /// Whole mebibytes, rounded up.
    pub const fn mebibytes(self) -> u64 {
        self.0.div_ceil(1 << 20)
    }
}

impl FromStr for Bytes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const CURE: &str = "write bytes, such as 3000, 64KiB or 2048MiB";
        let (number, unit) = quantity(text, "a size", CURE)?;
        let scale = match unit.to_lowercase().as_str() {
            "" | "b" | "bytes" => 1,
            "kb" => 1_000,
            "mb" => 1_000_000,
            "gb" => 1_000_000_000,
            "k" | "kib" => 1 << 10,
            "m" | "mib" => 1 << 20,
            "g" | "gib" => 1 << 30,
            _ => return Err(bad_unit(text, unit, CURE)),
        };
        let bytes = number.times(scale);
        bytes.map(Self).ok_or_else(|| format!("`{text}` is too large; {CURE}"))
    }
}

/// Splits `1.5 ms` into its number and its unit.
fn quantity<'a>(text: &'a str, kind: &str, cure: &str) -> Result<(Decimal, &'a str), String> {
    match Decimal::take(text.trim()) {
        Some((_, rest)) if rest.starts_with(',') => Err(format!(
            "`{text}` has a comma; write decimals with a point, and no thousands separator"
        )),
        Some((number, unit)) => Ok((number, unit.trim())),
        None => Err(format!("`{text}` is not {kind}; {cure}")),
    }
}

fn bad_unit(text: &str, unit: &str, cure: &str) -> String {
    match unit {
        "" => format!("`{text}` has no unit; {cure}"),
        _ => format!("`{text}` has the unknown unit `{unit}`; {cure}"),
    }
}

/// Writes `value` exactly, in the largest of `units` (steps of 1000) that it reaches.
fn write_scaled(f: &mut fmt::Formatter, value: u64, units: &[&str]) -> fmt::Result {
    let step = (value.max(1).ilog10() as usize / 3).min(units.len() - 1);
    let scale = 1000u64.pow(step as u32);
    let number = format!("{}.{:0width$}", value / scale, value % scale, width = 3 * step);
    let number = number.trim_end_matches('0').trim_end_matches('.');
    f.pad(&format!("{number}{}", units[step]))
}

/// `tolerance` is a share of `expected`.
#[cfg(any(test, feature = "testing"))]
#[track_caller]
pub fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    assert!((measured / expected - 1.0).abs() <= tolerance, "{measured} is not {expected}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_exactly() {
        for (text, nanos) in [
            ("100us", 100_000),
            ("1.5 ms", 1_500_000),
            ("400 \u{b5}s", 400_000),
            ("400\u{3bc}s", 400_000),
            ("7.5e-4s", 750_000),
            ("0.29s", 290_000_000),
            ("2min", 120_000_000_000),
            ("0", 0),
        ] {
            assert_eq!(text.parse(), Ok(Nanos(nanos)), "{text}");
        }
    }

    #[test]
    fn rates_are_read_in_bits() {
        for text in ["100Mbit", "100M", "100Mbps", "100mbit", "0.1 Gbit/s"] {
            assert_eq!(text.parse(), Ok(BitRate(100_000_000)), "{text}");
        }
        assert_eq!("2048MiB".parse(), Ok(Bytes(1 << 31)));
    }

    #[test]
    fn doubtful_quantities_name_their_cause() {
        let time = |text: &str| text.parse::<Nanos>().unwrap_err();
        let rate = |text: &str| text.parse::<BitRate>().unwrap_err();
        assert!(time("100").contains("no unit"));
        assert!(time("1,5ms").contains("comma"));
        assert!(time("-1ms").contains("not a time"));
        assert!(time("0.1ns").contains("too short"));
        assert!(time("1e30s").contains("too long"));
        assert!(rate("100").contains("no unit"));
        assert!(rate("100MB/s").contains("bytes or bits"));
        assert!(rate("0Gbit").contains("out of range"));
    }

    #[test]
    fn what_is_written_reads_back() {
        for value in [0, 1, 10, 999, 1_000, 1_500_000, 20_000_000_001] {
            assert_eq!(Nanos(value).to_string().parse(), Ok(Nanos(value)));
        }
        assert_eq!(BitRate(9_990_000_000).to_string(), "9.99Gbit");
    }
}
