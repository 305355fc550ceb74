//! Exact fractions, so that a scheduler's decisions never hang on rounding.

use std::fmt;
use std::str::FromStr;

use super::quantity;

/// A non-negative fraction in lowest terms, written `0.25`, `1/3` or `5%`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ratio {
    numerator: u64,
    denominator: u64,
}

impl Ratio {
    pub const ZERO: Self = Self::whole(0);
    pub const ONE: Self = Self::whole(1);

    pub const fn whole(value: u64) -> Self {
        Self { numerator: value, denominator: 1 }
    }

    /// `None` if the denominator is zero or the lowest terms pass 63 bits.
    pub fn new(numerator: u128, denominator: u128) -> Option<Self> {
        let common = gcd(numerator, denominator);
        let reduce = |term: u128| i64::try_from(term / common).ok().map(i64::unsigned_abs);
        if denominator == 0 {
            return None;
        }
        Some(Self { numerator: reduce(numerator)?, denominator: reduce(denominator)? })
    }

    pub const fn numerator(self) -> u64 {
        self.numerator
    }

    pub const fn denominator(self) -> u64 {
        self.denominator
    }

    pub const fn at_most_one(self) -> bool {
        self.numerator <= self.denominator
    }

    pub fn as_f64(self) -> f64 {
        self.numerator as f64 / self.denominator as f64
    }

    /// The least integers that stand in the same proportions as `ratios`, if they fit.
    pub fn as_integers(ratios: &[Self]) -> Option<Vec<u64>> {
        let multiple = ratios.iter().try_fold(1u128, |multiple, ratio| {
            let denominator = u128::from(ratio.denominator);
            multiple.checked_mul(denominator / gcd(multiple, denominator))
        })?;
        let scaled = ratios
            .iter()
            .map(|r| (multiple / u128::from(r.denominator)).checked_mul(r.numerator.into()))
            .collect::<Option<Vec<_>>>()?;
        let common = scaled.iter().fold(0, |common, &n| gcd(common, n)).max(1);
        scaled.iter().map(|n| (n / common).try_into().ok()).collect()
    }
}

pub fn gcd(a: u128, b: u128) -> u128 {
    if b == 0 { a } else { gcd(b, a % b) }
}

impl FromStr for Ratio {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const CURE: &str = "write one that is not negative, such as 4, 0.25, 1/3 or 5%";
        let not_a_number = || format!("`{text}` is not a number; {CURE}");
        let (number, rest) = quantity(text, "a number", CURE)?;
        let divisor: u128 = match rest.strip_prefix('/') {
            Some(divisor) => divisor.trim().parse().map_err(|_| not_a_number())?,
            None if rest == "%" => 100,
            None if rest.is_empty() => 1,
            None => return Err(not_a_number()),
        };
        if divisor == 0 {
            return Err(not_a_number());
        }
        number
            .fraction()
            .and_then(|(above, below)| Self::new(above, below.checked_mul(divisor)?))
            .ok_or_else(|| format!("`{text}` has too many digits; round it to 18 or fewer"))
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let decimal = self.as_f64().to_string();
        if decimal.parse() == Ok(*self) {
            f.pad(&decimal)
        } else {
            f.pad(&format!("{}/{}", self.numerator, self.denominator))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ratio(text: &str) -> Ratio {
        text.parse().unwrap()
    }

    #[test]
    fn every_spelling_gives_the_same_fraction() {
        for text in ["0.05", ".05", "5e-2", "1/20", "1 / 20", "5%", "5 %"] {
            assert_eq!(Some(ratio(text)), Ratio::new(1, 20), "{text}");
        }
        for text in ["", "-1", "1/0", "1x", "nan", "1e99", "0,5"] {
            assert!(text.parse::<Ratio>().is_err(), "{text}");
        }
    }

    #[test]
    fn proportions_become_least_integers() {
        let ratios = ["0.6", "0.3", "1/15"].map(ratio);
        assert_eq!(Ratio::as_integers(&ratios), Some(vec![18, 9, 2]));
    }

    #[test]
    fn thirds_are_written_as_thirds() {
        assert_eq!(ratio("2/6").to_string(), "1/3");
        assert_eq!(ratio("3/20").to_string(), "0.15");
    }
}
