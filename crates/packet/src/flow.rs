//! Finding the IP packet in any frame, and naming its flow. Nothing here needs a valid packet.

use super::{ethernet, ipv4, ipv6};
pub use laneway_qos::random::mix;

/// An IP packet, perhaps cut short.
#[derive(Clone, Copy, Debug)]
pub enum Ip<'a> {
    V4(&'a [u8; ipv4::HEADER], &'a [u8]),
    V6(&'a [u8; ipv6::HEADER], &'a [u8]),
}

impl<'a> Ip<'a> {
    /// By the packet's own version field.
    #[inline]
    pub fn new(packet: &'a [u8]) -> Option<Self> {
        match packet.first()? >> 4 {
            4 => packet.split_first_chunk().map(|(header, rest)| Self::V4(header, rest)),
            6 => packet.split_first_chunk().map(|(header, rest)| Self::V6(header, rest)),
            _ => None,
        }
    }

    #[inline]
    pub fn in_frame(frame: &'a [u8]) -> Option<Self> {
        Self::new(frame.get(ethernet::ip_offset(frame)?..)?)
    }

    pub fn traffic_class(self) -> u8 {
        match self {
            Self::V4(header, _) => header[1],
            Self::V6(header, _) => header[0] << 4 | header[1] >> 4,
        }
    }

    pub fn total_len(self) -> u32 {
        match self {
            Self::V4(header, _) => u16::from_be_bytes([header[2], header[3]]).into(),
            Self::V6(header, _) => {
                u32::from(u16::from_be_bytes([header[4], header[5]])) + ipv6::HEADER as u32
            }
        }
    }

    /// A hash of what names its flow.
    pub fn flow(self) -> u64 {
        self.salted_flow(0)
    }

    /// [`salted_flow`](Self::salted_flow) of the packet in `frame`, or 0 if it has none.
    #[inline(always)]
    pub fn flow_in_frame(frame: &'a [u8], salt: u64) -> u64 {
        // Knowing so much of the commonest frame, the compiler leaves out most of the parsing.
        if let Some((link, packet)) = frame.split_first_chunk::<{ ethernet::HEADER }>()
            && let Some((header, rest)) = packet.split_first_chunk::<{ ipv4::HEADER }>()
            && let Some(ports) = rest.first_chunk::<4>()
            && link[12..] == ethernet::IPV4.to_be_bytes()
            && header[0] == 0x45
        {
            return Self::V4(header, ports).salted_flow(salt);
        }
        Self::in_frame(frame).map_or(0, |ip| ip.salted_flow(salt))
    }

    /// The same, such that only those who know `salt` can make two flows collide.
    #[inline(always)]
    pub fn salted_flow(self, salt: u64) -> u64 {
        let (addresses, ports, protocol) = self.flow_key();
        let start = u64::from(u32::from_be_bytes(ports)) << 8 | u64::from(protocol);
        addresses
            .as_chunks()
            .0
            .iter()
            .fold(mix(start ^ salt), |hash, word| mix(hash ^ u64::from_le_bytes(*word)))
    }

    /// A quicker hash of the same, to choose among equal-cost paths. It works on 32 bits, so that
    /// vector instructions can give the same for eight packets at once.
    #[inline(always)]
    pub fn path_hash(self, salt: u32) -> u8 {
        let (addresses, ports, protocol) = self.flow_key();
        let step = |hash: u32, word: &[u8; 4]| {
            let product = (hash ^ u32::from_le_bytes(*word)).wrapping_mul(PATH_MULTIPLIER);
            product ^ product >> 15
        };
        let hash =
            addresses.as_chunks().0.iter().chain([&ports]).fold(salt ^ u32::from(protocol), step);
        (hash.wrapping_mul(PATH_MULTIPLIER) >> 24) as u8
    }

    /// The addresses, the ports and the protocol. Fragments go by their addresses alone, so
    /// that they stay together. Where IPv6 shows no ports, the flow label stands in (RFC 6438).
    #[inline(always)]
    fn flow_key(self) -> (&'a [u8], [u8; 4], u8) {
        let (addresses, protocol, segment, label) = match self {
            Self::V4(header, rest) => {
                let whole = u16::from_be_bytes([header[6], header[7]]) & 0x3fff == 0;
                let options = (usize::from(header[0] & 15) * 4).saturating_sub(ipv4::HEADER);
                (&header[12..], header[9], rest.get(options..).filter(|_| whole), [0; 4])
            }
            Self::V6(header, rest) => {
                (&header[8..], header[6], Some(rest), [0, header[1] & 15, header[2], header[3]])
            }
        };
        let segment = segment.filter(|_| has_ports(protocol));
        let ports = segment.and_then(<[u8]>::first_chunk).copied().unwrap_or(label);
        (addresses, ports, protocol)
    }
}

/// TCP, UDP, DCCP, SCTP and UDP-Lite.
pub const WITH_PORTS: [u8; 5] = [6, 17, 33, 132, 136];
/// The same by protocol number, since searching a list is slow and mispredicts.
const HAS_PORTS: [bool; 256] = {
    let (mut table, mut index) = ([false; 256], 0);
    while index < WITH_PORTS.len() {
        table[WITH_PORTS[index] as usize] = true;
        index += 1;
    }
    table
};

#[inline(always)]
pub fn has_ports(protocol: u8) -> bool {
    HAS_PORTS[usize::from(protocol)]
}

pub const PATH_MULTIPLIER: u32 = 0x9e37_79b1;

/// Gives the IP packet in `frame` the traffic class that `change` makes of its own.
pub fn change_traffic_class(frame: &mut [u8], change: impl FnOnce(u8) -> u8) -> Option<()> {
    let offset = ethernet::ip_offset(frame)?;
    let header = frame.get_mut(offset..)?.first_chunk_mut::<{ ipv4::HEADER }>()?;
    if header[0] >> 4 == 4 {
        ipv4::set_traffic_class(header, change(header[1]));
    } else {
        let old = u16::from_be_bytes([header[0], header[1]]);
        let new = old & 0xf00f | u16::from(change((old >> 4) as u8)) << 4;
        header[..2].copy_from_slice(&new.to_be_bytes());
    }
    Some(())
}
