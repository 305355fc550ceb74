//! The network as the configuration describes it.

mod weights;

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

pub use weights::shares_by_weight;

pub use laneway_packet::LinkId;
use laneway_packet::Mac;
use laneway_packet::ethernet::Tags;

pub const MAX_ROUTES: usize = 4_000_000;
/// The most next hops that one route may share its flows over.
pub const MAX_EQUAL_HOPS: usize = 64;
/// The most shares that a route's flows can be cut into: one for each bucket.
pub const MAX_SHARES: usize = 256;

/// An IP interface: a port or a VLAN on it, with its MTU and its addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub link: LinkId,
    pub tags: Tags,
    pub mtu: u16,
    /// The router's own addresses, each with the length of its subnet.
    pub addresses: Vec<IpNet>,
}

/// The link that a route sends by, and the gateway on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub link: LinkId,
    /// `None` if the destinations are on the link itself.
    pub via: Option<IpAddr>,
}

impl NextHop {
    /// Sorts before any other.
    pub const FIRST: Self = Self { link: LinkId { port: 0, vlans: [0; 2] }, via: None };

    /// Each of `shares` once, with the number of times that it is listed.
    pub fn weighted(shares: &[Self]) -> Vec<(Self, u32)> {
        let mut hops = Vec::new();
        for &next in shares {
            match hops.iter_mut().find(|(hop, _)| *hop == next) {
                Some((_, weight)) => *weight += 1,
                None => hops.push((next, 1)),
            }
        }
        hops
    }
}

/// What a route with no next hop does with a packet, by iproute2's names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Discard {
    /// Drops it in silence.
    #[default]
    Blackhole,
    /// Tells the sender that the host is unreachable.
    Unreachable,
    /// Tells the sender that it is administratively prohibited.
    Prohibit,
}

impl Discard {
    pub fn name(self) -> &'static str {
        match self {
            Self::Blackhole => "blackhole",
            Self::Unreachable => "unreachable",
            Self::Prohibit => "prohibit",
        }
    }

    pub fn named(word: &str) -> Option<Self> {
        let all = [Self::Blackhole, Self::Unreachable, Self::Prohibit];
        all.into_iter().find(|discard| discard.name().eq_ignore_ascii_case(word))
    }
}

/// Where the packets for one prefix go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub to: IpNet,
    /// Several share the flows, and one of greater weight is listed more often.
    pub next: Arc<[NextHop]>,
    /// What it does if `next` is empty.
    pub discard: Discard,
}

impl Route {
    pub fn via(to: IpNet, next: Arc<[NextHop]>) -> Self {
        Self { to, next, discard: Discard::default() }
    }

    /// Each next hop once, with its weight.
    pub fn weighted_hops(&self) -> Vec<(NextHop, u32)> {
        NextHop::weighted(&self.next)
    }
}

/// A static neighbour: an IP address on a link, whose MAC is given and not learnt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    pub link: LinkId,
    pub ip: IpAddr,
    pub mac: Mac,
}

/// The router's configured interfaces, routes and static neighbours.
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
