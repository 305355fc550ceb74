//! Recognising control traffic: the frames of routing protocols and of neighbour discovery.

use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use laneway_packet::arp::Arp;
use laneway_packet::ethernet;
use laneway_packet::flow::{Ip, mix};
use laneway_packet::key::{PacketKey, Ports};
use laneway_packet::service::Protocol;

use super::Prefix;

/// An EtherType up to this is a length, and an LLC header follows.
const LONGEST_LLC: u16 = 1500;
/// LLC in a frame that is too long for its length to be given.
const JUMBO_LLC: u16 = 0x8870;
const PEER_WORDS: usize = 4096;

/// What kind of control traffic a frame is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ControlKind {
    /// ARP, IPv6's neighbour and router discovery, MLD and IGMP.
    Neighbours,
    Bfd,
    /// BGP, OSPF, IS-IS, RIP, Babel or EIGRP.
    Routing,
    Other,
}

impl ControlKind {
    /// That of a service which listens on `port`.
    pub fn of_port(protocol: u8, port: u16) -> Self {
        match (protocol, port) {
            // Single-hop, echo and multi-hop.
            (Protocol::UDP, 3784 | 3785 | 4784) => Self::Bfd,
            // BGP; RIP, RIPng and Babel.
            (Protocol::TCP, 179) | (Protocol::UDP, 520 | 521 | 6696) => Self::Routing,
            _ => Self::Other,
        }
    }
}

/// An untagged frame to or from the router itself, read as far as is needed to sort it.
#[derive(Clone, Copy, Debug)]
pub struct ControlFrame<'a> {
    pub link: ethernet::Header,
    pub kind: ControlKind,
    /// `None` if it is not IP.
    pub key: Option<PacketKey>,
    /// What follows the IP headers.
    pub segment: &'a [u8],
    pub sender: Option<IpAddr>,
}

impl<'a> ControlFrame<'a> {
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let (link, payload) = ethernet::Header::parse(frame)?;
        let bare = |kind, sender| Some(Self { link, kind, key: None, segment: &[], sender });
        let packet = match (link.ether_type, Ip::new(payload)) {
            (ethernet::IPV4, Some(packet @ Ip::V4(..)))
            | (ethernet::IPV6, Some(packet @ Ip::V6(..))) => packet,
            (ethernet::IPV4 | ethernet::IPV6, _) => return None,
            (ethernet::ARP, _) => {
                return bare(ControlKind::Neighbours, Some(Arp::parse(payload)?.sender.into()));
            }
            // The OSI service access point, which IS-IS uses.
            (..=LONGEST_LLC | JUMBO_LLC, _) if payload.starts_with(&[0xfe, 0xfe]) => {
                return bare(ControlKind::Routing, None);
            }
            _ => return bare(ControlKind::Other, None),
        };
        let (key, segment) = PacketKey::parse(packet);
        // Nobody far away can send such a packet, and so use up the neighbours' ring.
        let is_from_link =
            link.destination.is_group() || matches!(packet, Ip::V6(header, _) if header[7] == 255);
        let kind = match (key.protocol, key.ports, segment) {
            (Protocol::IGMP, ..) | (Protocol::ICMP_V6, _, [130..=137 | 143, ..])
                if is_from_link =>
            {
                ControlKind::Neighbours
            }
            (Protocol::OSPF | Protocol::EIGRP, ..) => ControlKind::Routing,
            (protocol, Ports::Known([from, to]), _) => match ControlKind::of_port(protocol, to) {
                ControlKind::Other => ControlKind::of_port(protocol, from),
                kind => kind,
            },
            _ => ControlKind::Other,
        };
        Some(Self { link, kind, key: Some(key), segment, sender: Some(key.source()) })
    }
}

/// The addresses that the routing daemons talk to, as a Bloom filter that lcores read. Their packets
/// have rings of their own, so a stranger who floods BGP's port cannot end a session.
pub struct Peers {
    bits: Box<[AtomicU64]>,
    salt: u64,
}

impl Peers {
    pub fn new(salt: u64) -> Self {
        Self { bits: (0..PEER_WORDS).map(|_| AtomicU64::new(0)).collect(), salt }
    }

    /// A word, and three bits in it.
    fn place(&self, ip: IpAddr) -> (&AtomicU64, u64) {
        let bits = Prefix::from(ip).bits();
        let hash = mix(mix(self.salt ^ (bits >> 64) as u64) ^ bits as u64);
        let mask = [16, 24, 32].iter().fold(0, |mask, shift| mask | 1 << (hash >> shift & 63));
        (&self.bits[hash as usize % PEER_WORDS], mask)
    }

    pub fn insert(&self, ip: IpAddr) {
        if !self.contains(ip) {
            let (word, mask) = self.place(ip);
            word.fetch_or(mask, Relaxed);
        }
    }

    pub fn contains(&self, ip: IpAddr) -> bool {
        let (word, mask) = self.place(ip);
        word.load(Relaxed) & mask == mask
    }
}
