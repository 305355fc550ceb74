//! Frames built by `etherparse`, which shares no code with the router.

use std::net::IpAddr;

use etherparse::{Ethernet2Header, IpNumber, Ipv4Header, Ipv6Header};

pub type Mac = [u8; 6];

#[derive(Clone, Debug)]
pub struct Frame {
    pub source_mac: Mac,
    pub destination_mac: Mac,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub traffic_class: u8,
    pub ttl: u8,
    pub protocol: u8,
    pub options: Vec<u8>,
    pub payload: Vec<u8>,
    /// What follows the IP packet.
    pub trailer: Vec<u8>,
}

pub const fn mac(last: u8) -> Mac {
    [2, 0, 0, 0, 0, last]
}

impl Frame {
    /// From a host at MAC ..:02 to the router at ..:01.
    pub fn to(destination: &str) -> Self {
        let destination: IpAddr = destination.parse().unwrap();
        let source = if destination.is_ipv4() { "10.0.0.2" } else { "2001:db8::2" };
        Self {
            source_mac: mac(2),
            destination_mac: mac(1),
            source: source.parse().unwrap(),
            destination,
            traffic_class: 0,
            ttl: 64,
            protocol: IpNumber::EXPERIMENTAL_AND_TESTING_0.0,
            options: Vec::new(),
            payload: (0..40).collect(),
            trailer: Vec::new(),
        }
    }

    /// As a router should pass it on.
    pub fn forwarded(&self, from: u8, to: u8) -> Self {
        Self { source_mac: mac(from), destination_mac: mac(to), ttl: self.ttl - 1, ..self.clone() }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (length, protocol) = (self.payload.len() as u16, IpNumber(self.protocol));
        let (ether_type, ip) = match (self.source, self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut ip =
                    Ipv4Header::new(length, self.ttl, protocol, from.octets(), to.octets())
                        .unwrap();
                ip.dscp = (self.traffic_class >> 2).try_into().unwrap();
                ip.ecn = (self.traffic_class & 3).try_into().unwrap();
                ip.options = self.options[..].try_into().unwrap();
                ip.set_payload_len(length.into()).unwrap();
                ip.header_checksum = ip.calc_header_checksum();
                (0x0800, ip.to_bytes().to_vec())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let ip = Ipv6Header {
                    traffic_class: self.traffic_class,
                    flow_label: 0xabcde.try_into().unwrap(),
                    payload_length: length,
                    next_header: protocol,
                    hop_limit: self.ttl,
                    source: from.octets(),
                    destination: to.octets(),
                };
                (0x86dd, ip.to_bytes().to_vec())
            }
            _ => panic!("mixed families"),
        };
        let link = Ethernet2Header {
            source: self.source_mac,
            destination: self.destination_mac,
            ether_type: ether_type.into(),
        };
        [&link.to_bytes()[..], &ip, &self.payload, &self.trailer].concat()
    }

    /// Its bytes with one replaced, and any IPv4 checksum made right again.
    pub fn patched(&self, offset: usize, value: u8) -> Vec<u8> {
        let mut bytes = self.bytes();
        bytes[offset] = value;
        if self.source.is_ipv4() {
            bytes[24..26].fill(0);
            let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&bytes[14..34]);
            bytes[24..26].copy_from_slice(&sum.ones_complement().to_ne_bytes());
        }
        bytes
    }
}
