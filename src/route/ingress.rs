//! Which frames a port takes in: those to its MAC, on its VLANs.

use std::net::IpAddr;
use std::sync::Arc;

use laneway_packet::{Mac, ip};

use super::{Interface, LinkId};

const VLAN_IDS: usize = 4096;

/// A port's receive filter: its MAC and its VLANs, in a form that takes one load a tag to check.
pub struct Ingress {
    pub port: usize,
    pub mac: Mac,
    /// The router's own on this port, in order.
    addresses: Vec<IpAddr>,
    /// Whether each single tag is known. VLAN 0 is a priority tag, and names the port itself.
    single: [bool; VLAN_IDS],
    /// For each outer tag, an index into `inner`; 0 if no second tag is known behind it.
    outer: [u16; VLAN_IDS],
    /// A bit for each inner tag.
    inner: Vec<[u64; VLAN_IDS / 64]>,
}

impl Ingress {
    /// One for each port, whose MACs are `macs`.
    pub fn of_ports(interfaces: &[Interface], macs: &[Mac]) -> Arc<[Self]> {
        let empty = |(port, &mac)| Self {
            port,
            mac,
            addresses: Vec::new(),
            single: [false; _],
            outer: [0; _],
            inner: vec![[0; _]],
        };
        let mut ports = Vec::from_iter(macs.iter().enumerate().map(empty));
        for link @ LinkId { vlans, .. } in interfaces.iter().map(|interface| interface.link) {
            let (port, [outer, inner]) = (&mut ports[link.port()], vlans.map(usize::from));
            if inner == 0 {
                port.single[outer] = true;
                continue;
            }
            if port.outer[outer] == 0 {
                port.outer[outer] = port.inner.len() as u16;
                port.inner.push([0; _]);
            }
            port.inner[usize::from(port.outer[outer])][inner / 64] |= 1 << (inner % 64);
        }
        for Interface { link, addresses, .. } in interfaces {
            ports[link.port()].addresses.extend(addresses.iter().map(|net| net.addr()));
        }
        ports.iter_mut().for_each(|port| port.addresses.sort_unstable());
        ports.into()
    }

    /// Whether a packet to `address` ends on this port's links, and is not routed further.
    pub fn is_local(&self, address: IpAddr) -> bool {
        address.is_multicast()
            || ip::is_link_local(address)
            || self.addresses.binary_search(&address).is_ok()
    }

    /// Whether it has the link that one VLAN names, or two. A second of 0 stands for none.
    #[inline(always)]
    pub fn has_link(&self, vlans: [u16; 2]) -> bool {
        if vlans[1] == 0 { self.has_vlan(vlans[0]) } else { self.has_vlans(vlans) }
    }

    /// `vlan` may still have its tag's priority bits.
    #[inline(always)]
    pub fn has_vlan(&self, vlan: u16) -> bool {
        self.single[usize::from(vlan) % VLAN_IDS]
    }

    /// As [`has_vlan`](Self::has_vlan), for two tags that both name a VLAN.
    #[inline(always)]
    pub fn has_vlans(&self, vlans: [u16; 2]) -> bool {
        let [outer, inner] = vlans.map(|vlan| usize::from(vlan) % VLAN_IDS);
        let bits = self.inner.get(usize::from(self.outer[outer]));
        bits.is_some_and(|bits| bits[inner / 64] >> (inner % 64) & 1 == 1)
    }
}
