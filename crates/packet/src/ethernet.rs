//! Ethernet II headers, MAC addresses and VLAN tags.

use std::fmt;

use laneway_qos::settings::FromText;

use super::field;

pub const HEADER: usize = 14;
/// The bytes of a frame before any tag.
pub const ADDRESSES: usize = 12;
pub const TAG: usize = 4;
/// Shorter frames are padded on the wire. The frame check sequence is not counted.
pub const MIN_FRAME: usize = 60;

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const VLAN: u16 = 0x8100;
pub const SERVICE_VLAN: u16 = 0x88a8;

/// An Ethernet address. As one word it is compared and copied in one instruction.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Mac(u64);

impl Mac {
    pub const BROADCAST: Self = Self::new([0xff; 6]);

    pub fn to_bits(self) -> u64 {
        self.0
    }

    #[inline(always)]
    pub const fn new([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
    }

    #[inline(always)]
    pub fn octets(self) -> [u8; 6] {
        field::<0, 6, 8>(&self.0.to_le_bytes())
    }

    /// Multicast or broadcast.
    #[inline]
    pub fn is_group(self) -> bool {
        self.0 & 1 == 1
    }

    /// Whether one station can have this address.
    pub fn is_station(self) -> bool {
        !self.is_group() && self != Self::default()
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromText for Mac {
    fn from_text(text: &str) -> Result<Self, String> {
        let groups: Vec<&str> = text.split([':', '-', '.']).collect();
        let digits = groups.concat();
        let even = [2, 4].iter().any(|&width| groups.iter().all(|group| group.len() == width));
        let mac = match u64::from_str_radix(&digits, 16) {
            Ok(number) if even && digits.len() == 12 && !digits.starts_with('+') => {
                Self::new(field::<2, 6, 8>(&number.to_be_bytes()))
            }
            _ => return Err(format!("`{text}` is not a MAC; write one such as 02:00:00:00:00:01")),
        };
        if mac.is_station() {
            Ok(mac)
        } else {
            Err(format!("`{text}` is not one station's MAC; use one that starts with 02, say"))
        }
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.octets().map(|byte| format!("{byte:02x}")).join(":"))
    }
}

/// An Ethernet header: two addresses and the EtherType.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub destination: Mac,
    pub source: Mac,
    pub ether_type: u16,
}

impl Header {
    /// The header, and what follows it.
    #[inline]
    pub fn parse(frame: &[u8]) -> Option<(Self, &[u8])> {
        let (bytes, payload) = frame.split_first_chunk::<HEADER>()?;
        let header = Self {
            destination: Mac(u64::from_le_bytes(field::<0, 8, _>(bytes)) & (u64::MAX >> 16)),
            source: Mac::new(field::<6, 6, _>(bytes)),
            ether_type: u16::from_be_bytes(field::<12, 2, _>(bytes)),
        };
        Some((header, payload))
    }

    #[inline]
    pub fn write(&self, bytes: &mut [u8; HEADER]) {
        set_addresses(bytes, self.destination, self.source);
        bytes[12..].copy_from_slice(&self.ether_type.to_be_bytes());
    }
}

/// Up to two VLAN tags, as they stand in a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tags {
    bytes: [u8; 2 * TAG],
    len: u8,
}

impl Tags {
    /// `tpid` is the outer tag's. A VLAN of 0 is no tag.
    pub fn new(tpid: u16, [outer, inner]: [u16; 2]) -> Self {
        let words = [tpid, outer, VLAN, inner].map(u16::to_be_bytes);
        let len = TAG * (usize::from(outer != 0) + usize::from(inner != 0));
        Self { bytes: std::array::from_fn(|i| words[i / 2][i % 2]), len: len as u8 }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.bytes.get(..self.len.into()).unwrap_or_default()
    }
}

/// All that stands before a frame's EtherType: two addresses, and up to two tags.
///
/// It is kept as three overlapping words, so that three stores write it whatever its length.
#[derive(Clone, Copy, Debug)]
pub struct LinkHeader {
    /// Bytes 0 to 8, bytes 8 to 12, and the last eight.
    pub first: u64,
    pub middle: u32,
    pub last: u64,
}

impl LinkHeader {
    pub fn new(destination: Mac, source: Mac, tags: Tags) -> Self {
        let bytes = [&destination.octets()[..], &source.octets(), tags.bytes()].concat();
        let word = |from: usize| u64::from_ne_bytes(std::array::from_fn(|n| bytes[from + n]));
        let middle = u32::from_ne_bytes(std::array::from_fn(|n| bytes[8 + n]));
        Self { first: word(0), middle, last: word(bytes.len() - 8) }
    }

    /// `room` is exactly as long as the header.
    #[inline(always)]
    pub fn write(&self, room: &mut [u8]) -> Option<()> {
        // First, since with no tags it overlaps the neighbour's MAC.
        *room.last_chunk_mut()? = self.last.to_ne_bytes();
        let addresses = room.first_chunk_mut::<ADDRESSES>()?;
        addresses[..8].copy_from_slice(&self.first.to_ne_bytes());
        addresses[8..].copy_from_slice(&self.middle.to_ne_bytes());
        Some(())
    }
}

/// The VLANs of a frame's first two tags, and the tags' length. A priority tag names no VLAN.
#[inline]
pub fn vlans(frame: &[u8]) -> ([u16; 2], usize) {
    let (mut vlans, mut named, mut length) = ([0; 2], 0, 0);
    while length < 2 * TAG
        && let Some(&[a, b, c, d]) = frame.get(HEADER - 2 + length..).and_then(<[u8]>::first_chunk)
        && matches!(u16::from_be_bytes([a, b]), VLAN | SERVICE_VLAN)
    {
        vlans[named] = u16::from_be_bytes([c, d]) & 0xfff;
        named = usize::from(vlans[0] != 0);
        length += TAG;
    }
    (vlans, length)
}

/// Where the IP packet starts, past any VLAN tags; `None` if the frame holds something else.
pub fn ip_offset(frame: &[u8]) -> Option<usize> {
    let mut offset = HEADER;
    loop {
        match u16::from_be_bytes(*frame.get(offset - 2..)?.first_chunk()?) {
            IPV4 | IPV6 => return Some(offset),
            VLAN | SERVICE_VLAN => offset += TAG,
            _ => return None,
        }
    }
}

/// Whether the frame that starts with these bytes is addressed to `own`.
#[inline(always)]
pub fn is_addressed_to(start: &[u8; 8], own: Mac) -> bool {
    (u64::from_le_bytes(*start) ^ own.0) << 16 == 0
}

#[inline(always)]
pub fn set_addresses(header: &mut [u8; HEADER], destination: Mac, source: Mac) {
    header[..8].copy_from_slice(&(destination.0 | source.0 << 48).to_le_bytes());
    header[8..12].copy_from_slice(&((source.0 >> 16) as u32).to_le_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn macs_are_read_in_each_vendors_notation() {
        for text in ["02:ab:00:00:01:0f", "02-AB-00-00-01-0F", "02ab.0000.010f"] {
            assert_eq!(Mac::from_text(text), Ok(Mac::new([2, 0xab, 0, 0, 1, 15])), "{text}");
        }
        for text in ["02:ab:00:00:01", "2:ab:000:00:01:0f", "ff:ff:ff:ff:ff:ff", "\u{e9}"] {
            assert!(Mac::from_text(text).is_err(), "{text}");
        }
    }
}
