//! IP protocols and ranges of ports, as a configuration names them.

use std::ops::RangeInclusive;

use laneway_qos::settings::{FromText, suggest};

/// An IP protocol number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocol(pub u8);

impl Protocol {
    pub const ICMP: u8 = 1;
    pub const IGMP: u8 = 2;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const ICMP_V6: u8 = 58;
    pub const EIGRP: u8 = 88;
    pub const OSPF: u8 = 89;

    const NAMED: [(&str, u8); 17] = [
        ("tcp", Self::TCP),
        ("udp", Self::UDP),
        ("icmp", Self::ICMP),
        ("icmpv6", Self::ICMP_V6),
        ("ipv6-icmp", Self::ICMP_V6),
        ("igmp", Self::IGMP),
        ("ipip", 4),
        ("dccp", 33),
        ("gre", 47),
        ("esp", 50),
        ("eigrp", Self::EIGRP),
        ("ospf", Self::OSPF),
        ("pim", 103),
        ("vrrp", 112),
        ("l2tp", 115),
        ("sctp", 132),
        ("udplite", 136),
    ];
}

impl FromText for Protocol {
    fn from_text(text: &str) -> Result<Self, String> {
        match Self::NAMED.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
            Some(&(_, number)) => Ok(Self(number)),
            None if text.starts_with(|c: char| c.is_ascii_digit()) => u8::from_text(text).map(Self),
            None => Err(format!(
                "`{text}` is not a known protocol; write its number, or {}",
                suggest(text, Self::NAMED.map(|(name, _)| name))
            )),
        }
    }
}

/// One TCP or UDP port, or a range of them with both its ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortRange(pub RangeInclusive<u16>);

impl FromText for PortRange {
    fn from_text(text: &str) -> Result<Self, String> {
        // A document may have made an en dash of the hyphen.
        let (first, last) = text.split_once(['-', '\u{2013}']).unwrap_or((text, text));
        match [first, last].map(|port| port.trim().parse::<u16>()) {
            [Ok(first), Ok(last)] if first <= last => Ok(Self(first..=last)),
            [Ok(first), Ok(last)] => Err(format!("`{text}` runs backwards; write {last}-{first}")),
            _ => Err(format!(
                "`{text}` is not a port; write a number up to 65535, or a range such as 10000-20000"
            )),
        }
    }
}
