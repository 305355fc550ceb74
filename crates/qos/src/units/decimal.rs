//! Decimal numbers read without passing through binary floating point.

/// An exact decimal number: `digits` times ten to the `exponent`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Decimal {
    digits: u128,
    exponent: i32,
}

impl Decimal {
    /// Reads an unsigned number from the start of `text`, and returns it with what follows.
    pub fn take(text: &str) -> Option<(Self, &str)> {
        let (whole, rest) = take_digits(text.strip_prefix('+').unwrap_or(text));
        let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), take_digits);
        let digits = format!("{whole}{fraction}").parse().ok()?;
        let (power, rest) = take_exponent(rest).unwrap_or((0, rest));
        let exponent = i32::from(power) - i32::try_from(fraction.len()).ok()?;
        Some((Self { digits, exponent }, rest))
    }

    pub fn is_zero(self) -> bool {
        self.digits == 0
    }

    /// The number as a numerator and a denominator, if both fit.
    pub fn fraction(self) -> Option<(u128, u128)> {
        let power = 10u128.checked_pow(self.exponent.unsigned_abs())?;
        match self.exponent {
            0.. => Some((self.digits.checked_mul(power)?, 1)),
            _ => Some((self.digits, power)),
        }
    }

    /// The product rounded to the nearest integer, if it fits.
    pub fn times(self, scale: u64) -> Option<u64> {
        let (numerator, denominator) = self.fraction()?;
        let product = numerator.checked_mul(scale.into())?;
        (product.checked_add(denominator / 2)? / denominator).try_into().ok()
    }
}

fn take_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

fn take_exponent(text: &str) -> Option<(i16, &str)> {
    let signed = text.strip_prefix(['e', 'E'])?;
    let (_, rest) = take_digits(signed.strip_prefix(['+', '-']).unwrap_or(signed));
    Some((signed[..signed.len() - rest.len()].parse().ok()?, rest))
}
