//! What is kept of a captured packet, and the frames that a wire would carry for it.

use laneway_packet::ethernet;
use laneway_packet::flow::{Ip, mix};
use laneway_packet::key::{PacketKey, Ports};
use laneway_qos::{Dscp, Ecn};

use super::layers::Contents;
use super::records::Record;

const TCP: u8 = 6;
/// IPv6's hop-by-hop, routing and destination options.
const EXTENSIONS: [u8; 3] = [0, 43, 60];

/// A captured packet, as an Ethernet frame would carry it. What is not IP has DSCP 0.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub bytes: u32,
    pub dscp: Dscp,
    pub ecn: Ecn,
    pub flow: u32,
    pub ip: Option<IpFacts>,
    pub key: Option<PacketKey>,
}

/// What is kept of a captured IP packet, to recognise its copies and to split it if it is oversize.
#[derive(Clone, Copy, Debug)]
pub struct IpFacts {
    length: u32,
    /// What each of its pieces would repeat: the IP header, and TCP's.
    headers: u32,
    /// A hash of what a router leaves alone, and that tells it from other packets.
    pub identity: u64,
    pub hop_limit: u8,
}

impl Packet {
    pub fn new(record: &Record, contents: &Contents) -> Self {
        let as_frame = |payload: u32| payload.saturating_add(ethernet::HEADER as u32);
        let from = |offset: usize| record.length.saturating_sub(offset as u32);
        let framed = contents.ethernet.map(from);
        let Some(data) = contents.ip else {
            let bytes = framed.unwrap_or(as_frame(from(contents.header)));
            return Self {
                bytes,
                dscp: Dscp::of_traffic_class(0),
                ecn: Ecn::NotEct,
                flow: 0,
                ip: None,
                key: None,
            };
        };
        let (ip, room) = (Ip::new(data), from(record.data.len() - data.len()));
        // Segmentation offload may leave the length at zero, and does past 64 KiB.
        let is_stated =
            |length: &u32| (21..=room).contains(length) && (data[0] >> 4 == 4 || *length > 40);
        let length = ip.map(Ip::total_len).filter(is_stated).unwrap_or(room);
        let traffic_class = if data[0] >> 4 == 4 { data[1] } else { data[0] << 4 | data[1] >> 4 };
        Self {
            bytes: framed.unwrap_or(as_frame(if contents.has_trailer { length } else { room })),
            dscp: Dscp::of_traffic_class(traffic_class),
            ecn: Ecn::of_low_bits(traffic_class),
            flow: ip.map_or(0, Ip::flow) as u32,
            ip: Some(IpFacts::new(ip, length)),
            key: ip.map(|ip| match PacketKey::parse(ip).0 {
                // The capture cut it short, and not its sender.
                key @ PacketKey { ports: Ports::CutOff | Ports::Buried, .. }
                    if data.len() < length as usize =>
                {
                    PacketKey { ports: Ports::Absent, ..key }
                }
                key => key,
            }),
        }
    }

    /// The frame sizes that it takes on a link of this `mtu`: how many full ones, their size, and the
    /// last. Where a NIC cuts or joins packets, a capture shows them whole.
    pub fn frames(&self, mtu: u32) -> (u32, u32, u32) {
        match self.ip.filter(|ip| ip.length > mtu && ip.headers < mtu) {
            Some(IpFacts { length, headers, .. }) => {
                let (link, payload, each) =
                    (self.bytes.saturating_sub(length), length - headers, mtu - headers);
                let full = (payload - 1) / each;
                (full, link + mtu, link + headers + payload - full * each)
            }
            None => (0, 0, self.bytes),
        }
    }
}

impl IpFacts {
    /// `ip` is `None` if less than its header was captured.
    fn new(ip: Option<Ip>, length: u32) -> Self {
        let (fixed, header, protocol, rest, hop_limit): ([&[u8]; 2], _, _, _, _) = match ip {
            Some(Ip::V4(own, rest)) => {
                let options = (usize::from(own[0] & 15) * 4).saturating_sub(own.len());
                let protocol = if own[6] & 0x3f == 0 && own[7] == 0 { own[9] } else { 0 };
                (
                    [&own[2..8], &own[12..]],
                    own.len() + options,
                    protocol,
                    rest.get(options..),
                    own[8],
                )
            }
            Some(Ip::V6(own, rest)) => {
                let (mut protocol, mut skipped) = (own[6], 0);
                while let Some(&[next, words]) = rest.get(skipped..).and_then(<[u8]>::first_chunk)
                    && EXTENSIONS.contains(&protocol)
                {
                    (protocol, skipped) = (next, skipped + 8 + 8 * usize::from(words));
                }
                (
                    [&own[2..7], &own[8..]],
                    own.len() + skipped,
                    protocol,
                    rest.get(skipped..),
                    own[7],
                )
            }
            None => ([&[], &[]], 20, 0, None, 0),
        };
        let rest = rest.unwrap_or_default();
        let tcp = rest.get(12).map_or(20, |words| u32::from(words >> 4).max(5) * 4);
        // Not UDP's checksum or TCP's, which a NIC may have yet to finish.
        let parts = fixed.into_iter().chain(rest.get(..6)).chain(rest.get(8..16));
        let word = |bytes: &[u8]| bytes.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
        Self {
            length,
            headers: header as u32 + if protocol == TCP { tcp } else { 0 },
            identity: parts
                .flat_map(|part| part.chunks(8))
                .fold(0, |hash, bytes| mix(hash ^ word(bytes))),
            hop_limit,
        }
    }
}
