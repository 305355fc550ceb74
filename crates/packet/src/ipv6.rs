//! IPv6 (RFC 8200).

use std::net::{IpAddr, Ipv6Addr};

use super::{DropReason, field};

pub const HEADER: usize = 40;
/// The least MTU that IPv6 allows a link.
pub const MIN_MTU: u16 = 1280;
const HOP_BY_HOP: u8 = 0;

/// An IPv6 header that has passed validation.
#[derive(Clone, Copy, Debug)]
pub struct Header<'a>(&'a [u8; HEADER]);

impl<'a> Header<'a> {
    /// Bytes past the payload length are ignored.
    #[inline(always)]
    pub fn parse(packet: &'a [u8]) -> Result<Self, DropReason> {
        let header = Self(packet.first_chunk().ok_or(DropReason::Truncated)?);
        if header.0[0] >> 4 != 6 {
            Err(DropReason::BadVersion)
        } else if header.total_len() > packet.len() {
            Err(DropReason::Truncated)
        } else if header.total_len() == HEADER && header.0[6] == HOP_BY_HOP {
            // A jumbogram (RFC 2675), which no Ethernet frame can hold.
            Err(DropReason::BadLength)
        } else {
            Ok(header)
        }
    }

    /// Refuses addresses that no router may forward (RFC 4291, sections 2.5 and 2.7).
    #[inline(always)]
    pub fn check_addresses(self) -> Result<(), DropReason> {
        // Global unicast and unique local addresses need no closer look.
        if matches!([self.0[8], self.0[24]], [1..=0xfd, 1..=0xfd]) {
            Ok(())
        } else if is_martian(self.source()) {
            Err(DropReason::MartianSource)
        } else if !is_martian(self.destination()) {
            Ok(())
        } else if self.destination().is_multicast() {
            Err(DropReason::Multicast)
        } else {
            Err(DropReason::MartianDestination)
        }
    }

    #[inline]
    pub fn traffic_class(self) -> u8 {
        (u16::from_be_bytes(field::<0, 2, _>(self.0)) >> 4) as u8
    }

    #[inline]
    pub fn total_len(self) -> usize {
        HEADER + usize::from(u16::from_be_bytes(field::<4, 2, _>(self.0)))
    }

    #[inline]
    pub fn hop_limit(self) -> u8 {
        self.0[7]
    }

    #[inline]
    pub fn source(self) -> Ipv6Addr {
        field::<8, 16, _>(self.0).into()
    }

    #[inline]
    pub fn destination(self) -> Ipv6Addr {
        field::<24, 16, _>(self.0).into()
    }
}

pub fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}

#[inline]
fn is_martian(address: Ipv6Addr) -> bool {
    match address.octets()[0] {
        0 => address.to_bits() <= 1 || address.to_ipv4_mapped().is_some(),
        0xfe => address.is_unicast_link_local(),
        first => first == 0xff,
    }
}

#[inline]
pub fn decrement_hop_limit(header: &mut [u8; HEADER]) {
    header[7] = header[7].wrapping_sub(1);
}
