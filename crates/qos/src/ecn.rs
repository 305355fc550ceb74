//! Explicit congestion notification (RFC 3168), and the header byte that it shares with the DSCP.

use super::Dscp;
use crate::settings::FromText;

/// The ECN field of an IP header, with the values that it has there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    /// The sender understands only loss.
    #[default]
    NotEct = 0,
    /// The sender answers marks in proportion to their number, as L4S asks (RFC 9331).
    Ect1 = 1,
    /// The sender answers a mark as it would a loss.
    Ect0 = 2,
    /// Congestion experienced: a queue has marked the packet.
    Ce = 3,
}

impl Ecn {
    #[inline(always)]
    pub const fn of_low_bits(byte: u8) -> Self {
        match byte & 3 {
            0 => Self::NotEct,
            1 => Self::Ect1,
            2 => Self::Ect0,
            _ => Self::Ce,
        }
    }

    /// Whether a mark may stand in for a drop.
    #[inline(always)]
    pub fn is_capable(self) -> bool {
        self != Self::NotEct
    }

    /// Whether the packet belongs in the low-latency queue of RFC 9332.
    #[inline(always)]
    pub fn is_l4s(self) -> bool {
        self as u8 & 1 == 1
    }
}

impl FromText for Ecn {
    /// Also takes the spellings of tshark, such as `0x02` and `ECT(0)`.
    fn from_text(text: &str) -> Result<Self, String> {
        let word = text.to_ascii_lowercase().replace(['-', '_', ' ', '(', ')'], "");
        let number = word.strip_prefix("0x").unwrap_or(&word).parse::<f32>();
        match (word.as_str(), number) {
            ("notect", _) | (_, Ok(0.0)) => Ok(Self::NotEct),
            ("ect1", _) | (_, Ok(1.0)) => Ok(Self::Ect1),
            ("ect0", _) | (_, Ok(2.0)) => Ok(Self::Ect0),
            ("ce", _) | (_, Ok(3.0)) => Ok(Self::Ce),
            _ => Err(format!(
                "`{text}` is no ECN value; write not-ect, ect0 or ect1, or the field's number, 0 to 3"
            )),
        }
    }
}

/// IPv4's type of service byte or IPv6's traffic class: a [`Dscp`] above an [`Ecn`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrafficClass(pub u8);

impl TrafficClass {
    #[inline(always)]
    pub fn new(dscp: Dscp, ecn: Ecn) -> Self {
        Self(dscp.value() << 2 | ecn as u8)
    }

    #[inline(always)]
    pub fn dscp(self) -> Dscp {
        Dscp::of_traffic_class(self.0)
    }

    #[inline(always)]
    pub fn ecn(self) -> Ecn {
        Ecn::of_low_bits(self.0)
    }
}

impl From<Dscp> for TrafficClass {
    #[inline(always)]
    fn from(dscp: Dscp) -> Self {
        Self::new(dscp, Ecn::NotEct)
    }
}
