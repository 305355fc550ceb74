//! ARP for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use super::{Mac, field};

const ETHERNET_AND_IPV4: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];

/// An ARP request or reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arp {
    pub request: bool,
    pub sender_mac: Mac,
    pub sender: Ipv4Addr,
    pub target_mac: Mac,
    pub target: Ipv4Addr,
}

impl Arp {
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let bytes: &[u8; 28] = payload.first_chunk()?;
        (bytes.starts_with(&ETHERNET_AND_IPV4) && matches!(bytes[7], 1 | 2)).then(|| Self {
            request: bytes[7] == 1,
            sender_mac: Mac::new(field::<8, 6, _>(bytes)),
            sender: field::<14, 4, _>(bytes).into(),
            target_mac: Mac::new(field::<18, 6, _>(bytes)),
            target: field::<24, 4, _>(bytes).into(),
        })
    }

    pub fn bytes(&self) -> Vec<u8> {
        let operation = [if self.request { 1 } else { 2 }];
        let (sender, target) = (self.sender.octets(), self.target.octets());
        [
            &ETHERNET_AND_IPV4[..],
            &operation,
            &self.sender_mac.octets(),
            &sender,
            &self.target_mac.octets(),
            &target,
        ]
        .concat()
    }
}
