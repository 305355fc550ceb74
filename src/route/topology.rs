//! The network as the configuration describes it.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::packet::Mac;
use crate::packet::ethernet::Tags;

/// The most next hops that one route may share its flows over.
pub const MAX_EQUAL_HOPS: usize = 64;

/// A port and a VLAN on it. Unlike an index, it means the same before and after a reload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId {
    pub port: u16,
    /// The outer and the inner VLAN; 0 where there is no tag.
    pub vlans: [u16; 2],
}

impl LinkId {
    pub fn untagged(port: usize) -> Self {
        Self { port: port as u16, vlans: [0; 2] }
    }

    pub fn port(self) -> usize {
        self.port.into()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub link: LinkId,
    pub tags: Tags,
    pub mtu: u16,
    /// The router's own addresses, each with the length of its subnet.
    pub addresses: Vec<IpNet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub link: LinkId,
    /// `None` if the destinations are on the link itself.
    pub via: Option<IpAddr>,
}

impl NextHop {
    /// Sorts before any other.
    pub(super) const FIRST: Self = Self { link: LinkId { port: 0, vlans: [0; 2] }, via: None };
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub to: IpNet,
    /// Several share the flows; none makes a black hole.
    pub next: Arc<[NextHop]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub link: LinkId,
    pub ip: IpAddr,
    pub mac: Mac,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Topology {
    pub interfaces: Vec<Interface>,
    pub routes: Vec<Route>,
    pub neighbours: Vec<Neighbour>,
    /// Routes that win even over the router's own addresses, for sending to itself through another.
    pub detours: Vec<Route>,
}

impl Topology {
    /// Each of the router's addresses, with its interface.
    pub fn addresses(&self) -> impl Iterator<Item = (&Interface, IpNet)> {
        self.interfaces.iter().flat_map(|i| i.addresses.iter().map(move |&net| (i, net)))
    }

    /// The link of the longest connected subnet that holds `ip`.
    pub fn link_towards(&self, ip: IpAddr) -> Option<LinkId> {
        let holding = self.addresses().filter(|(_, net)| net.contains(&ip));
        holding.max_by_key(|(_, net)| net.prefix_len()).map(|(interface, _)| interface.link)
    }

    pub fn name_of(&self, link: LinkId) -> &str {
        self.interfaces.iter().find(|i| i.link == link).map_or("", |interface| &interface.name)
    }
}
