//! IPv4 (RFC 791), checked as RFC 1812 asks of a router.

use std::net::Ipv4Addr;

use super::checksum::Sum;
use super::{DropReason, field};

pub const HEADER: usize = 20;

/// The fixed part of an IPv4 header that has passed validation.
#[derive(Clone, Copy, Debug)]
pub struct Header<'a>(&'a [u8; HEADER]);

impl<'a> Header<'a> {
    /// The checks of RFC 1812, section 5.2.2. Bytes past the total length are ignored.
    #[inline(always)]
    pub fn parse(packet: &'a [u8]) -> Result<Self, DropReason> {
        let header = Self(packet.first_chunk().ok_or(DropReason::Truncated)?);
        let mut sum = Sum::default().with(header.0);
        if header.0[0] != 0x45 {
            sum = sum.with(header.options(packet)?);
        }
        if !sum.is_valid() {
            Err(DropReason::BadChecksum)
        } else if header.total_len() < header.len() {
            Err(DropReason::BadLength)
        } else if header.total_len() > packet.len() {
            Err(DropReason::Truncated)
        } else {
            Ok(header)
        }
    }

    /// As [`parse`](Self::parse), for a header that has no options. Its total length is not checked.
    #[inline(always)]
    pub fn parse_plain(bytes: &'a [u8; HEADER]) -> Option<Self> {
        let header = Self(bytes);
        let (sum, carry) = u64::from_ne_bytes(field::<0, 8, _>(header.0))
            .overflowing_add(u64::from_ne_bytes(field::<8, 8, _>(header.0)));
        let (sum, carry) = sum.overflowing_add(
            u64::from(u32::from_ne_bytes(field::<16, 4, _>(header.0))) + u64::from(carry),
        );
        // A one's complement sum is all ones just if it is a multiple of 0xffff. Multiplying by the
        // inverse modulo 2^64 maps those, and only those, to the smallest numbers.
        const MOST: u64 = u64::MAX / 0xffff;
        let intact = (sum + u64::from(carry)).wrapping_mul(MOST.wrapping_neg()) <= MOST;
        (header.0[0] == 0x45 && intact).then_some(header)
    }

    #[cold]
    fn options(self, packet: &[u8]) -> Result<&[u8], DropReason> {
        if self.0[0] >> 4 != 4 {
            Err(DropReason::BadVersion)
        } else if self.len() < HEADER {
            Err(DropReason::BadLength)
        } else {
            packet.get(HEADER..self.len()).ok_or(DropReason::Truncated)
        }
    }

    /// Refuses addresses that no router may forward (RFC 1812, section 5.3.7; RFC 3927).
    #[inline(always)]
    pub fn check_addresses(self) -> Result<(), DropReason> {
        let destination = self.destination();
        if !(MAY_BE_MARTIAN[usize::from(self.0[12])] | MAY_BE_MARTIAN[usize::from(self.0[16])]) {
            Ok(())
        } else if is_martian(self.source()) {
            Err(DropReason::MartianSource)
        } else if !is_martian(destination) {
            Ok(())
        } else if destination.is_multicast() {
            Err(DropReason::Multicast)
        } else if destination.is_broadcast() {
            Err(DropReason::Broadcast)
        } else {
            Err(DropReason::MartianDestination)
        }
    }

    /// The header's length, options included.
    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "no header is empty")]
    pub fn len(self) -> usize {
        usize::from(self.0[0] & 15) * 4
    }

    #[inline]
    pub fn traffic_class(self) -> u8 {
        self.0[1]
    }

    #[inline]
    pub fn total_len(self) -> usize {
        u16::from_be_bytes(field::<2, 2, _>(self.0)).into()
    }

    #[inline]
    pub fn ttl(self) -> u8 {
        self.0[8]
    }

    #[inline]
    pub fn source(self) -> Ipv4Addr {
        field::<12, 4, _>(self.0).into()
    }

    #[inline]
    pub fn destination(self) -> Ipv4Addr {
        field::<16, 4, _>(self.0).into()
    }
}

/// By first octet, so that most packets are cleared without a branch for each range.
const MAY_BE_MARTIAN: &[bool; 256] = &{
    let (mut table, mut octet) = ([false; 256], 0);
    while octet < 256 {
        table[octet] = is_martian(Ipv4Addr::new(octet as u8, 254, 0, 0));
        octet += 1;
    }
    table
};

#[inline]
const fn is_martian(address: Ipv4Addr) -> bool {
    matches!(address.octets(), [0 | 127 | 224..=255, ..] | [169, 254, ..])
}

/// `header` is the whole header, options included.
#[inline]
pub fn set_checksum(header: &mut [u8]) {
    header[10..12].fill(0);
    let checksum = Sum::default().with(header).finish();
    header[10..12].copy_from_slice(&checksum);
}

/// Updates the checksum by RFC 1624's equation 3, so one that was wrong stays wrong.
#[inline(always)]
pub fn set_traffic_class(header: &mut [u8; HEADER], traffic_class: u8) {
    let [old, checksum] = [u16::from(header[1]), u16::from_be_bytes(field::<10, 2, _>(header))];
    let sum = u32::from(!checksum) + u32::from(!old) + u32::from(traffic_class);
    let (folded, carry) = (sum as u16).overflowing_add((sum >> 16) as u16);
    header[1] = traffic_class;
    header[10..12].copy_from_slice(&(!(folded + u16::from(carry))).to_be_bytes());
}

#[inline(always)]
pub fn decrement_ttl(header: &mut [u8; HEADER]) {
    // The TTL, the protocol and the checksum. The last follows RFC 1624's equation 3, for a word
    // that falls by 0x100: its carry goes round, and not into the protocol.
    let word = u32::from_be_bytes(field::<8, 4, _>(header));
    let fall = if word as u16 >= 0xfeff { 0x100_0000 + 0xfeff } else { 0x100_0000 - 0x100 };
    header[8..12].copy_from_slice(&word.wrapping_sub(fall).to_be_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_plain_check_agrees_with_the_full_one_on_every_checksum() {
        for fill in [0, 0x5a, 0xff] {
            let mut bytes = [fill; HEADER];
            bytes[..4].copy_from_slice(&[0x45, fill, 0, 20]);
            for checksum in 0..=u16::MAX {
                bytes[10..12].copy_from_slice(&checksum.to_be_bytes());
                assert_eq!(Header::parse_plain(&bytes).is_some(), Header::parse(&bytes).is_ok());
            }
        }
    }

    #[test]
    fn every_checksum_is_updated_as_a_full_recomputation_would() {
        let mut full = etherparse::Ipv4Header::new(0, 0, 17.into(), [1; 4], [2; 4]).unwrap();
        for identification in 0..=u16::MAX {
            (full.identification, full.time_to_live) = (identification, 64);
            full.header_checksum = full.calc_header_checksum();
            let mut bytes: [u8; HEADER] = full.to_bytes()[..].try_into().unwrap();
            decrement_ttl(&mut bytes);

            full.time_to_live = 63;
            full.header_checksum = full.calc_header_checksum();
            assert_eq!(bytes[..], full.to_bytes()[..]);
            assert!(Header::parse(&bytes).is_ok() && Header::parse_plain(&bytes).is_some());
            bytes[usize::from(identification) % HEADER] ^= 1 << (identification >> 13);
            assert!(Header::parse_plain(&bytes).is_none());
        }
    }
}
