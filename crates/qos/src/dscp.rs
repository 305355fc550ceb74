//! Differentiated services codepoints (RFC 2474) and their names.

use std::fmt;

use crate::settings::FromText;

/// A DiffServ codepoint: the six bits of an IP header that select a packet's class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Dscp(u8);

/// Names from RFC 2474, 2597, 3246, 5865 and 8622. The first for a value is the one shown.
#[rustfmt::skip]
const NAMES: &[(&str, u8)] = &[
    ("CS0", 0), ("BE", 0), ("DF", 0), ("default", 0), ("LE", 1),
    ("CS1", 8), ("CS2", 16), ("CS3", 24), ("CS4", 32), ("CS5", 40), ("CS6", 48), ("CS7", 56),
    ("AF11", 10), ("AF12", 12), ("AF13", 14), ("AF21", 18), ("AF22", 20), ("AF23", 22),
    ("AF31", 26), ("AF32", 28), ("AF33", 30), ("AF41", 34), ("AF42", 36), ("AF43", 38),
    ("VA", 44), ("VOICE-ADMIT", 44), ("EF", 46),
];

impl Dscp {
    /// `None` above 63.
    pub const fn new(value: u8) -> Option<Self> {
        if value < 64 { Some(Self(value)) } else { None }
    }

    /// The codepoint of an IPv4 TOS byte or an IPv6 traffic class, less its two ECN bits.
    #[inline]
    pub const fn of_traffic_class(byte: u8) -> Self {
        Self(byte >> 2)
    }

    #[inline]
    pub const fn of_low_bits(byte: u8) -> Self {
        Self(byte & 63)
    }

    /// The number, 0 to 63.
    #[inline]
    pub const fn value(self) -> u8 {
        // The mask lets the compiler drop bounds checks on tables of 64.
        self.0 & 63
    }

    /// Whether this is AFx2 or AFx3, the codepoints of excess traffic.
    pub const fn is_excess(self) -> bool {
        const EXCESS: u64 = 0b0101_0000 * 0x1_0101_0100;
        EXCESS >> self.value() & 1 == 1
    }

    /// Whether this is AFx3, the codepoint that is dropped first.
    pub const fn has_high_precedence(self) -> bool {
        self.is_excess() && self.value() & 7 == 6
    }

    /// The three codepoints of an AF group, named `AF1` or `AF1x`.
    pub fn af_group(name: &str) -> Option<[Self; 3]> {
        match name.to_ascii_uppercase().as_bytes() {
            [b'A', b'F', group @ b'1'..=b'4'] | [b'A', b'F', group @ b'1'..=b'4', b'X'] => {
                Some([2, 4, 6].map(|precedence| Self((group - b'0') * 8 + precedence)))
            }
            _ => None,
        }
    }
}

impl FromText for Dscp {
    fn from_text(text: &str) -> Result<Self, String> {
        if let Some(&(_, value)) = NAMES.iter().find(|(n, _)| n.eq_ignore_ascii_case(text)) {
            return Ok(Self(value));
        }
        match u8::from_text(text) {
            Ok(value @ 0..64) => Ok(Self(value)),
            Ok(byte) => Err(format!(
                "{text} is above 63, but is the TOS byte for DSCP {}; write {}",
                byte >> 2,
                Self::of_traffic_class(byte)
            )),
            Err(_) => Err(format!(
                "`{text}` is not a DSCP; write EF, AF11 to AF43, CS0 to CS7, LE, or 0 to 63"
            )),
        }
    }
}

impl fmt::Display for Dscp {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match NAMES.iter().find(|(_, value)| *value == self.0) {
            Some((name, _)) => f.pad(name),
            None => self.0.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_have_the_values_of_their_rfcs() {
        let value = |text: &str| Dscp::from_text(text).unwrap().value();
        for text in ["EF", "ef", "46", "0x2e", "0b101110"] {
            assert_eq!(value(text), 0b101110, "{text}");
        }
        assert_eq!(value("LE"), 0b000001);
        for x in 0..8 {
            assert_eq!(value(&format!("CS{x}")), 8 * x);
        }
        for (x, y) in (1..=4).flat_map(|x| (1..=3).map(move |y| (x, y))) {
            assert_eq!(value(&format!("AF{x}{y}")), 8 * x + 2 * y);
        }
        assert_eq!(Dscp::af_group("af4x"), Some([34, 36, 38].map(Dscp)));
    }

    #[test]
    fn only_afx2_and_afx3_are_excess() {
        let excess: Vec<u8> = (0..64).filter(|&n| Dscp(n).is_excess()).collect();
        assert_eq!(excess, [12, 14, 20, 22, 28, 30, 36, 38]);
    }

    #[test]
    fn a_tos_byte_is_recognised() {
        let problem = Dscp::from_text("184").unwrap_err();
        assert!(problem.contains("TOS byte for DSCP 46; write EF"), "{problem}");
    }
}
