//! IPv6 neighbour solicitations and advertisements (RFC 4861).

use std::net::{IpAddr, Ipv6Addr};

use super::ip::Packet;
use super::{Mac, icmp};

pub const SOLICITATION: u8 = 135;
pub const ADVERTISEMENT: u8 = 136;
pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
pub const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);

/// Proves that a message has crossed no router.
const HOP_LIMIT: u8 = 255;
const SOURCE_MAC: u8 = 1;
const TARGET_MAC: u8 = 2;
const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;

/// A neighbour solicitation or advertisement: IPv6's counterpart of an ARP request or reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    /// `mac` is the sender's.
    Solicitation {
        target: Ipv6Addr,
        mac: Option<Mac>,
    },
    Advertisement {
        target: Ipv6Addr,
        mac: Option<Mac>,
        solicited: bool,
        overrides: bool,
    },
}

impl Message {
    /// Whether `packet` claims to be one.
    pub fn is_in(packet: Packet) -> bool {
        packet.source.is_ipv6()
            && matches!(
                packet.transport(),
                Some((icmp::PROTOCOL_V6, [SOLICITATION | ADVERTISEMENT, ..]))
            )
    }

    /// With the checks of sections 7.1.1 and 7.1.2, and of RFC 6980.
    pub fn parse(packet: Packet) -> Option<Self> {
        let (head, options) = icmp::message(packet)?.split_first_chunk::<24>()?;
        let target = Ipv6Addr::from(super::field::<8, 16, _>(head));
        if packet.ttl != HOP_LIMIT
            || head[1] != 0
            || target.is_multicast()
            || packet.is_fragment()
            || packet.source.is_multicast()
        {
            return None;
        }
        if head[0] == SOLICITATION {
            let mac = mac_option(options, SOURCE_MAC)?;
            let checks_for_duplicates =
                mac.is_none() && packet.destination == solicited_node(target);
            (!packet.source.is_unspecified() || checks_for_duplicates)
                .then_some(Self::Solicitation { target, mac })
        } else {
            let (mac, solicited) = (mac_option(options, TARGET_MAC)?, head[4] & SOLICITED != 0);
            let message =
                Self::Advertisement { target, mac, solicited, overrides: head[4] & OVERRIDE != 0 };
            (!(solicited && packet.destination.is_multicast())).then_some(message)
        }
    }

    pub fn packet(self, source: Ipv6Addr, destination: Ipv6Addr) -> Vec<u8> {
        let (kind, flags, target, option, mac) = match self {
            Self::Solicitation { target, mac } => (SOLICITATION, 0, target, SOURCE_MAC, mac),
            Self::Advertisement { target, mac, solicited, overrides } => {
                let flags =
                    ROUTER | (u8::from(solicited) * SOLICITED) | (u8::from(overrides) * OVERRIDE);
                (ADVERTISEMENT, flags, target, TARGET_MAC, mac)
            }
        };
        let option = mac.map(|mac| [&[option, 1][..], &mac.octets()].concat()).unwrap_or_default();
        let (addresses, body) = (
            (IpAddr::V6(source), IpAddr::V6(destination)),
            [&[flags, 0, 0, 0][..], &target.octets(), &option],
        );
        icmp::packet(addresses, icmp::CONTROL_CLASS, HOP_LIMIT, [kind, 0], &body)
            .unwrap_or_default()
    }
}

/// `None` if the options are malformed.
fn mac_option(mut options: &[u8], wanted: u8) -> Option<Option<Mac>> {
    let mut found = None;
    while !options.is_empty() {
        let units = *options.get(1).filter(|&&units| units > 0)?;
        let (option, rest) = options.split_at_checked(usize::from(units) * 8)?;
        if option[0] == wanted {
            found = Some(Mac::new(*option[2..].first_chunk()?)).filter(|mac| mac.is_station());
        }
        options = rest;
    }
    Some(found)
}

/// By modified EUI-64 (RFC 4291, appendix A).
pub fn link_local(mac: Mac) -> Ipv6Addr {
    let [a, b, c, d, e, f] = mac.octets();
    Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
}

pub fn solicited_node(ip: Ipv6Addr) -> Ipv6Addr {
    (Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0).to_bits() | ip.to_bits() & 0xff_ffff).into()
}

/// RFC 2464, section 7.
pub fn group_mac(group: Ipv6Addr) -> Mac {
    let [.., a, b, c, d] = group.octets();
    Mac::new([0x33, 0x33, a, b, c, d])
}
