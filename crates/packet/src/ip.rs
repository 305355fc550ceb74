//! Whole IP packets of either version, for the slow path.

use std::net::IpAddr;

use super::checksum::Sum;
use super::{DropReason, ethernet, ipv4, ipv6};

pub const DEFAULT_TTL: u8 = 64;

/// An IPv4 or IPv6 packet whose header has passed validation.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// Without any padding.
    pub bytes: &'a [u8],
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub traffic_class: u8,
}

impl<'a> Packet<'a> {
    pub fn parse(ether_type: u16, bytes: &'a [u8]) -> Result<Self, DropReason> {
        let (length, source, destination, ttl, traffic_class) = match ether_type {
            ethernet::IPV4 => ipv4::Header::parse(bytes).map(|h| {
                (
                    h.total_len(),
                    h.source().into(),
                    h.destination().into(),
                    h.ttl(),
                    h.traffic_class(),
                )
            })?,
            ethernet::IPV6 => ipv6::Header::parse(bytes).map(|h| {
                (
                    h.total_len(),
                    h.source().into(),
                    h.destination().into(),
                    h.hop_limit(),
                    h.traffic_class(),
                )
            })?,
            _ => return Err(DropReason::NotIp),
        };
        Ok(Self { bytes: &bytes[..length], source, destination, ttl, traffic_class })
    }

    /// By the packet's own version field.
    pub fn of(bytes: &'a [u8]) -> Option<Self> {
        Self::parse(ether_type(bytes), bytes).ok()
    }

    pub fn may_fragment(self) -> bool {
        self.source.is_ipv4() && self.bytes[6] & 0x40 == 0
    }

    pub fn is_fragment(self) -> bool {
        self.walk().is_none_or(|(_, _, fragment)| fragment)
    }

    pub fn is_from_one_host(self) -> bool {
        let broadcast = matches!(self.source, IpAddr::V4(ip) if ip.octets()[0] >= 240);
        !(broadcast
            || self.source.is_multicast()
            || self.source.is_unspecified()
            || self.source.is_loopback())
    }

    /// The upper protocol and its bytes; `None` for a later fragment or a broken chain of headers.
    pub fn transport(self) -> Option<(u8, &'a [u8])> {
        self.walk().map(|(protocol, segment, _)| (protocol, segment))
    }

    fn walk(self) -> Option<(u8, &'a [u8], bool)> {
        let bytes = self.bytes;
        if self.source.is_ipv4() {
            let flags = u16::from_be_bytes([bytes[6], bytes[7]]);
            let segment =
                bytes.get(usize::from(bytes[0] & 15) * 4..).filter(|_| flags & 0x1fff == 0)?;
            return Some((bytes[9], segment, flags & 0x2000 != 0));
        }
        let (mut protocol, mut rest, mut fragment) = (bytes[6], &bytes[ipv6::HEADER..], false);
        loop {
            let length = match (protocol, rest) {
                // Hop-by-hop, routing and destination options; a fragment; authentication.
                (0 | 43 | 60, [_, units, ..]) => (usize::from(*units) + 1) * 8,
                (44, [_, _, 0, 0..8, ..]) => 8,
                (51, [_, units, ..]) => (usize::from(*units) + 2) * 4,
                (0 | 43 | 44 | 51 | 60, _) => return None,
                _ => return Some((protocol, rest, fragment)),
            };
            fragment |= protocol == 44;
            (protocol, rest) = (rest[0], rest.get(length..)?);
        }
    }
}

/// The sum of the pseudo-header that TCP, UDP and ICMPv6 cover.
pub fn pseudo_header(source: IpAddr, destination: IpAddr, protocol: u8, length: usize) -> Sum {
    let with = |sum: Sum, ip| match ip {
        IpAddr::V4(ip) => sum.with(&ip.octets()),
        IpAddr::V6(ip) => sum.with(&ip.octets()),
    };
    with(with(Sum::default(), source), destination)
        .with(&[0, protocol])
        .with(&(length as u16).to_be_bytes())
}

/// Writes the header of a packet that is all of `packet`, and returns the rest. IPv4 gets DF.
#[inline]
pub fn write_header(
    packet: &mut [u8],
    (source, destination): (IpAddr, IpAddr),
    class: u8,
    ttl: u8,
    protocol: u8,
) -> Option<&mut [u8]> {
    match (source, destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let [long, short] = u16::try_from(packet.len()).ok()?.to_be_bytes();
            let (ip, rest) = packet.split_first_chunk_mut::<{ ipv4::HEADER }>()?;
            ip[..12]
                .copy_from_slice(&[0x45, class, long, short, 0, 0, 0x40, 0, ttl, protocol, 0, 0]);
            ip[12..16].copy_from_slice(&from.octets());
            ip[16..].copy_from_slice(&to.octets());
            ipv4::set_checksum(ip);
            Some(rest)
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let (ip, rest) = packet.split_first_chunk_mut::<{ ipv6::HEADER }>()?;
            let [long, short] = u16::try_from(rest.len()).ok()?.to_be_bytes();
            ip[..8].copy_from_slice(&[
                0x60 | class >> 4,
                class << 4,
                0,
                0,
                long,
                short,
                protocol,
                ttl,
            ]);
            ip[8..24].copy_from_slice(&from.octets());
            ip[24..].copy_from_slice(&to.octets());
            Some(rest)
        }
        _ => None,
    }
}

/// Whether `ip` means something on one link only (RFC 3927, RFC 4291).
pub fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V4(ip) if ip.is_link_local()) || ipv6::is_link_local(ip)
}

/// Whether `ip` is a multicast group that no router forwards (RFC 5771, RFC 4291).
pub fn is_link_multicast(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => matches!(ip.octets(), [224, 0, 0, _]),
        IpAddr::V6(ip) => ip.segments()[0] & 0xff0f == 0xff02,
    }
}

pub fn header_len(ip: IpAddr) -> usize {
    if ip.is_ipv4() { ipv4::HEADER } else { ipv6::HEADER }
}

#[inline]
pub fn ether_type(packet: &[u8]) -> u16 {
    if packet.first().is_some_and(|first| first >> 4 == 4) {
        ethernet::IPV4
    } else {
        ethernet::IPV6
    }
}

#[inline]
pub fn decrement_ttl(packet: &mut [u8]) {
    match ether_type(packet) {
        ethernet::IPV4 => packet.first_chunk_mut().map(ipv4::decrement_ttl),
        _ => packet.first_chunk_mut().map(ipv6::decrement_hop_limit),
    };
}

/// Numbers an IPv4 packet that has no options, and lets it be fragmented.
pub fn set_identification(packet: &mut [u8], identification: u16) {
    if let Some(header @ [0x45, ..]) = packet.first_chunk_mut::<{ ipv4::HEADER }>() {
        header[4..8].copy_from_slice(&(u32::from(identification) << 16).to_be_bytes());
        ipv4::set_checksum(header);
    }
}

/// Completes a TCP or UDP checksum that a host on the same kernel left to a NIC that is not there.
/// `None` if there was nothing to do.
pub fn finish_checksum(frame: &mut [u8]) -> Option<()> {
    let offset = ethernet::ip_offset(frame)?;
    let packet = Packet::of(&frame[offset..]).filter(|packet| !packet.is_fragment())?;
    let (protocol, segment) = packet.transport()?;
    let field = match protocol {
        6 => 16,
        17 => 6,
        _ => return None,
    };
    // Such a host leaves the pseudo-header's sum in the field.
    let pseudo = pseudo_header(packet.source, packet.destination, protocol, segment.len());
    if *segment.get(field..field + 2)? != pseudo.finish().map(|byte| !byte)
        || pseudo.with(segment).is_valid()
    {
        return None;
    }
    let (at, checksum) = (
        offset + packet.bytes.len() - segment.len() + field,
        Sum::default().with(segment).finish(),
    );
    frame[at..at + 2].copy_from_slice(if checksum == [0; 2] { &[0xff; 2] } else { &checksum });
    Some(())
}
