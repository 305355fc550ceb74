//! The fields by which a packet is filtered: its addresses, its protocol and its ports.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::flow::{Ip, has_ports};
use super::{field, ipv4};

/// The most IPv6 extension headers that are walked to find the protocol.
pub const MAX_EXTENSIONS: usize = 8;

/// A packet's source and destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addresses {
    V4([u32; 2]),
    V6([u128; 2]),
}

/// What a packet shows of its ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ports {
    /// The source and the destination.
    Known([u16; 2]),
    /// Its protocol has none, or it is a later fragment.
    Absent,
    /// It ends before its ports do, which is a known way past filters (RFC 1858).
    CutOff,
    /// Its extension headers are cut off or too many, so even its protocol is unknown (RFC 7112).
    Buried,
}

/// Whether a packet is a fragment, and which.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece {
    Whole,
    First,
    Later,
}

/// The fields of an IP packet that rules and filters match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketKey {
    pub addresses: Addresses,
    /// Past any extension headers.
    pub protocol: u8,
    pub ports: Ports,
    pub piece: Piece,
}

impl PacketKey {
    /// The key, and the bytes from the protocol's own header on. The packet need not be valid.
    #[inline(always)]
    pub fn parse(packet: Ip<'_>) -> (Self, &[u8]) {
        // Ethernet's padding must not pass for ports. Segmentation offload leaves a length of zero.
        let within = |length: [u8; 2]| match u16::from_be_bytes(length) {
            0 => usize::MAX,
            length => length.into(),
        };
        let (protocol, piece, segment) = match packet {
            Ip::V4(header, rest) => {
                let end = within([header[2], header[3]]).saturating_sub(ipv4::HEADER);
                let options = (usize::from(header[0] & 15) * 4).saturating_sub(ipv4::HEADER);
                let segment = rest.get(options..end.min(rest.len())).unwrap_or_default();
                let piece = piece_of(u16::from_be_bytes([header[6], header[7]]), 0x1fff, 0x2000);
                (header[9], piece, Some(segment))
            }
            Ip::V6(header, rest) => {
                let end = within([header[4], header[5]]);
                skip_extensions(header[6], &rest[..end.min(rest.len())])
            }
        };
        let ports = match segment.map(<[u8]>::first_chunk) {
            None => Ports::Buried,
            Some(_) if piece == Piece::Later || !has_ports(protocol) => Ports::Absent,
            Some(None) => Ports::CutOff,
            Some(Some(&[a, b, c, d])) => Ports::Known([[a, b], [c, d]].map(u16::from_be_bytes)),
        };
        let segment = segment.filter(|_| piece != Piece::Later).unwrap_or_default();
        (Self { addresses: Addresses::of(packet), protocol, ports, piece }, segment)
    }

    pub fn source(&self) -> IpAddr {
        self.addresses.get(0)
    }

    pub fn destination(&self) -> IpAddr {
        self.addresses.get(1)
    }
}

impl Addresses {
    #[inline(always)]
    pub fn of(packet: Ip) -> Self {
        match packet {
            Ip::V4(header, _) => Self::V4(
                [field::<12, 4, _>(header), field::<16, 4, _>(header)].map(u32::from_be_bytes),
            ),
            Ip::V6(header, _) => Self::V6(
                [field::<8, 16, _>(header), field::<24, 16, _>(header)].map(u128::from_be_bytes),
            ),
        }
    }

    fn get(self, end: usize) -> IpAddr {
        match self {
            Self::V4(ends) => Ipv4Addr::from_bits(ends[end]).into(),
            Self::V6(ends) => Ipv6Addr::from_bits(ends[end]).into(),
        }
    }
}

#[inline(always)]
fn piece_of(field: u16, offset_mask: u16, more_flag: u16) -> Piece {
    match (field & offset_mask, field & more_flag) {
        (0, 0) => Piece::Whole,
        (0, _) => Piece::First,
        _ => Piece::Later,
    }
}

/// The protocol behind IPv6's extension headers, and its bytes; `None` if they cannot be reached.
fn skip_extensions(mut protocol: u8, mut rest: &[u8]) -> (u8, Piece, Option<&[u8]>) {
    let mut piece = Piece::Whole;
    for _ in 0..=MAX_EXTENSIONS {
        let length = match (protocol, rest) {
            // Hop-by-hop, routing, destination options, mobility, HIP and Shim6 (RFC 7045).
            (0 | 43 | 60 | 135 | 139 | 140, &[_, units, ..]) => (usize::from(units) + 1) * 8,
            // Authentication.
            (51, &[_, units, ..]) => (usize::from(units) + 2) * 4,
            (44, &[next, _, high, low, ..]) => {
                match piece_of(u16::from_be_bytes([high, low]), 0xfff8, 1) {
                    Piece::Later if piece == Piece::Whole => {
                        return (next, Piece::Later, Some(&[]));
                    }
                    Piece::Whole => {}
                    Piece::First => piece = Piece::First,
                    // A second fragment header would pass a first fragment off as a later one.
                    Piece::Later => break,
                }
                8
            }
            (0 | 43 | 44 | 51 | 60 | 135 | 139 | 140, _) => break,
            _ => return (protocol, piece, Some(rest)),
        };
        let Some(after) = rest.get(length..) else { break };
        (protocol, rest) = (rest[0], after);
    }
    (protocol, piece, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    const UDP: [u8; 8] = [0x13, 0xc4, 0, 53, 0, 8, 0, 0];
    const KNOWN: Ports = Ports::Known([5060, 53]);

    fn key_of(packet: &[u8]) -> (u8, Ports, Piece) {
        let (key, _) = PacketKey::parse(Ip::new(packet).unwrap());
        (key.protocol, key.ports, key.piece)
    }

    fn v4(option_words: u8, fragment: u16, segment: &[u8]) -> Vec<u8> {
        let mut packet = vec![0; 20 + 4 * usize::from(option_words)];
        (packet[0], packet[3]) = (0x45 + option_words, (packet.len() + segment.len()) as u8);
        packet[6..8].copy_from_slice(&fragment.to_be_bytes());
        packet[9] = 17;
        [&packet, segment, &[0xee; 6]].concat()
    }

    /// Each header is its own protocol number, and its bytes after the first.
    fn v6(headers: &[(u8, [u8; 7])], segment: &[u8]) -> Vec<u8> {
        let mut numbers = headers.iter().map(|header| header.0).chain([17]);
        let mut packet = vec![0; 40];
        (packet[0], packet[6]) = (0x60, numbers.next().unwrap());
        packet[5] = (8 * headers.len() + segment.len()) as u8;
        for ((_, rest), next) in headers.iter().zip(numbers) {
            packet.push(next);
            packet.extend(rest);
        }
        [&packet, segment, &[0xee; 6]].concat()
    }

    #[test]
    fn ipv4_ports_lie_behind_options_and_never_in_padding_or_later_fragments() {
        assert_eq!(key_of(&v4(0, 0x4000, &UDP)), (17, KNOWN, Piece::Whole));
        assert_eq!(key_of(&v4(10, 0x2000, &UDP)), (17, KNOWN, Piece::First));
        assert_eq!(key_of(&v4(0, 0x2000, &UDP[..3])), (17, Ports::CutOff, Piece::First));
        assert_eq!(key_of(&v4(0, 185, &UDP)), (17, Ports::Absent, Piece::Later));
    }

    #[test]
    fn ipv6_extensions_are_walked_to_the_stated_depth() {
        let (options, first, later) =
            ((60, [0; 7]), (44, [0, 0, 1, 0, 0, 0, 0]), (44, [0, 5, 0xa8, 0, 0, 0, 0]));
        assert_eq!(key_of(&v6(&[options; MAX_EXTENSIONS], &UDP)), (17, KNOWN, Piece::Whole));
        assert_eq!(key_of(&v6(&[options; MAX_EXTENSIONS + 1], &UDP)).1, Ports::Buried);
        assert_eq!(key_of(&v6(&[(0, [0; 7]), first], &UDP)), (17, KNOWN, Piece::First));
        assert_eq!(key_of(&v6(&[first], &[])), (17, Ports::CutOff, Piece::First));
        assert_eq!(key_of(&v6(&[first, (60, [9; 7])], &UDP)).1, Ports::Buried);
        assert_eq!(key_of(&v6(&[first, later], &UDP)).1, Ports::Buried);
        assert_eq!(key_of(&v6(&[later], &UDP)), (17, Ports::Absent, Piece::Later));
    }
}
