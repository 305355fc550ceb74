//! Reading what Linux says of its links, addresses, routes and nexthop objects (rtnetlink(7)).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::netlink::{self, Malformed, RawMessage, attributes, records};
use crate::route::Discard;

/// The numbers of rtnetlink's messages, attributes and flags, by their names in Linux's headers.
pub mod abi {
    pub const RTM_NEWLINK: u16 = 16;
    pub const RTM_DELLINK: u16 = 17;
    pub const RTM_GETLINK: u16 = 18;
    pub const RTM_SETLINK: u16 = 19;
    pub const RTM_NEWADDR: u16 = 20;
    pub const RTM_DELADDR: u16 = 21;
    pub const RTM_GETADDR: u16 = 22;
    pub const RTM_NEWROUTE: u16 = 24;
    pub const RTM_DELROUTE: u16 = 25;
    pub const RTM_GETROUTE: u16 = 26;
    pub const RTM_NEWNEIGH: u16 = 28;
    pub const RTM_DELNEIGH: u16 = 29;
    pub const RTM_NEWNEXTHOP: u16 = 104;
    pub const RTM_DELNEXTHOP: u16 = 105;
    pub const RTM_GETNEXTHOP: u16 = 106;

    pub const AF_INET: u8 = 2;
    pub const AF_INET6: u8 = 10;
    pub const LOOPBACK_IFINDEX: u32 = 1;
    pub const IFF_UP: u32 = 1;
    pub const IFLA_ADDRESS: u16 = 1;
    pub const IFLA_MTU: u16 = 4;
    pub const IFLA_CARRIER: u16 = 33;
    pub const IFA_ADDRESS: u16 = 1;
    pub const IFA_LOCAL: u16 = 2;
    pub const IFA_BROADCAST: u16 = 4;
    pub const IFA_F_NODAD: u8 = 2;
    pub const NDA_DST: u16 = 1;
    pub const NDA_LLADDR: u16 = 2;
    pub const NUD_PERMANENT: u16 = 0x80;

    pub const RTA_DST: u16 = 1;
    pub const RTA_OIF: u16 = 4;
    pub const RTA_GATEWAY: u16 = 5;
    pub const RTA_PRIORITY: u16 = 6;
    pub const RTA_PREFSRC: u16 = 7;
    pub const RTA_METRICS: u16 = 8;
    pub const RTA_MULTIPATH: u16 = 9;
    pub const RTA_TABLE: u16 = 15;
    pub const RTA_VIA: u16 = 18;
    pub const RTA_ENCAP: u16 = 22;
    pub const RTA_NH_ID: u16 = 30;
    pub const RTN_UNICAST: u8 = 1;
    pub const RTN_LOCAL: u8 = 2;
    pub const RTN_BROADCAST: u8 = 3;
    pub const RTN_BLACKHOLE: u8 = 6;
    pub const RTN_UNREACHABLE: u8 = 7;
    pub const RTN_PROHIBIT: u8 = 8;
    pub const RTM_F_CLONED: u32 = 0x200;
    pub const RTNH_F_ONLINK: u8 = 4;

    pub const NHA_ID: u16 = 1;
    pub const NHA_GROUP: u16 = 2;
    pub const NHA_BLACKHOLE: u16 = 4;
    pub const NHA_OIF: u16 = 5;
    pub const NHA_GATEWAY: u16 = 6;
    pub const NHA_ENCAP: u16 = 8;
}

use abi::*;

/// A network interface, as Linux has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    /// Whether it has been set up, whatever its carrier.
    pub is_up: bool,
    pub has_carrier: bool,
    pub mtu: u32,
    pub mac: [u8; 6],
}

/// A next hop as Linux names it: by its interface's index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    pub index: u32,
    pub via: Option<IpAddr>,
    pub weight: u32,
    /// Whether packets must be put in a tunnel or given a label, which the router cannot do.
    pub encapsulates: bool,
}

/// Where one of Linux's routes, or one of its nexthop objects, leads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Path {
    /// In order, since Linux lists the same ones in different orders.
    Hops(Vec<Hop>),
    /// A nexthop object, by its number.
    Object(u32),
    /// Nexthop objects, each with its weight.
    Group(Vec<(u32, u32)>),
    Discard(Discard),
    /// To an address of the interface with this index.
    Local(u32),
    Broadcast(u32),
    /// Of a type that forwards nothing, such as `throw`.
    Elsewhere,
}

/// One of Linux's routes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub table: u32,
    pub to: IpNet,
    pub metric: u32,
    /// Who installed it, numbered as in `rt_protos`.
    pub protocol: u8,
    pub path: Path,
    /// Whether it holds only for one TOS, or for some sources.
    pub is_conditional: bool,
    /// A digest of what else tells two IPv4 routes apart, such as an MTU or a preferred source.
    pub variant: u8,
}

/// How a notification changes the routes that have its prefix and its metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// It is the only one, or replaces the first.
    Set,
    /// It joins any others.
    Add,
    Remove,
}

/// A notification, or a part of a dump.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Link(Link),
    LinkRemoved,
    /// With its interface's index.
    Address(u32, IpNet),
    AddressRemoved,
    Route(Change, Route),
    /// A nexthop object's number and its path; `None` if it was removed.
    Object(u32, Option<Path>),
    Other,
}

impl Message {
    pub fn parse(RawMessage { kind, flags, body }: RawMessage) -> Result<Self, Malformed> {
        let is_ip = matches!(body.first(), Some(&(AF_INET | AF_INET6)));
        match kind {
            RTM_NEWLINK => link(body).map(Self::Link),
            RTM_DELLINK => Ok(Self::LinkRemoved),
            RTM_NEWADDR if is_ip => address(body),
            RTM_DELADDR => Ok(Self::AddressRemoved),
            RTM_NEWROUTE | RTM_DELROUTE if is_ip => {
                let change = match flags & (netlink::REPLACE | netlink::EXCLUSIVE) {
                    _ if kind == RTM_DELROUTE => Change::Remove,
                    0 => Change::Add,
                    _ => Change::Set,
                };
                Ok(route(body)?.map_or(Self::Other, |route| Self::Route(change, route)))
            }
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => {
                let (id, path) = object(body)?;
                Ok(Self::Object(id, (kind == RTM_NEWNEXTHOP).then_some(path)))
            }
            _ => Ok(Self::Other),
        }
    }
}

fn number(value: &[u8]) -> Result<u32, Malformed> {
    value.try_into().map(u32::from_ne_bytes).map_err(|_| Malformed)
}

fn ip(value: &[u8]) -> Result<IpAddr, Malformed> {
    let v6 = || <[u8; 16]>::try_from(value).map(IpAddr::from);
    <[u8; 4]>::try_from(value).map(IpAddr::from).or_else(|_| v6()).map_err(|_| Malformed)
}

fn link(body: &[u8]) -> Result<Link, Malformed> {
    let (header, rest) = body.split_first_chunk::<16>().ok_or(Malformed)?;
    let (index, flags) = (number(&header[4..8])?, number(&header[8..12])?);
    let mut link = Link { index, is_up: flags & IFF_UP != 0, ..Link::default() };
    for attribute in attributes(rest) {
        match attribute? {
            (IFLA_ADDRESS, value) => link.mac = value.try_into().unwrap_or_default(),
            (IFLA_MTU, value) => link.mtu = number(value)?,
            (IFLA_CARRIER, value) => link.has_carrier = value == [1],
            _ => {}
        }
    }
    Ok(link)
}

fn address(body: &[u8]) -> Result<Message, Malformed> {
    let (header, rest) = body.split_first_chunk::<8>().ok_or(Malformed)?;
    let mut own = None;
    for attribute in attributes(rest) {
        match attribute? {
            // If there are both, the other is the far end's.
            (IFA_LOCAL, value) => own = Some(ip(value)?),
            (IFA_ADDRESS, value) => own = own.or(Some(ip(value)?)),
            _ => {}
        }
    }
    let net = IpNet::new(own.ok_or(Malformed)?, header[1]).map_err(|_| Malformed)?;
    Ok(Message::Address(number(&header[4..])?, net))
}

/// `None` for an entry of Linux's cache, which is no route.
fn route(body: &[u8]) -> Result<Option<Route>, Malformed> {
    let (header, rest) = body.split_first_chunk::<12>().ok_or(Malformed)?;
    let [family, length, source_length, tos, table, protocol, scope, kind, ..] = *header;
    let mut to: IpAddr = match family {
        AF_INET => Ipv4Addr::UNSPECIFIED.into(),
        _ => Ipv6Addr::UNSPECIFIED.into(),
    };
    let (mut table, mut metric, mut object, mut several) = (table.into(), 0, None, None);
    let (mut only, mut variant) = (Hop { weight: 1, ..Hop::default() }, scope);
    for attribute in attributes(rest) {
        match attribute? {
            (RTA_DST, value) => to = ip(value)?,
            (RTA_TABLE, value) => table = number(value)?,
            (RTA_PRIORITY, value) => metric = number(value)?,
            (RTA_NH_ID, value) => object = Some(number(value)?),
            (RTA_PREFSRC | RTA_METRICS, value) if family == AF_INET => {
                variant = value
                    .iter()
                    .fold(variant, |digest, byte| digest.wrapping_mul(31).wrapping_add(*byte));
            }
            (RTA_MULTIPATH, value) => several = Some(multipath(value)?),
            (kind, value) => only.read_attribute(kind, value)?,
        }
    }
    let path = match (kind, object) {
        // The type of a route by an object follows the object.
        (RTN_UNICAST | RTN_BLACKHOLE, Some(id)) => Path::Object(id),
        (RTN_UNICAST, None) => Path::Hops(several.unwrap_or_else(|| vec![only])),
        (RTN_LOCAL, _) => Path::Local(only.index),
        (RTN_BROADCAST, _) => Path::Broadcast(only.index),
        (RTN_BLACKHOLE, _) => Path::Discard(Discard::Blackhole),
        (RTN_UNREACHABLE, _) => Path::Discard(Discard::Unreachable),
        (RTN_PROHIBIT, _) => Path::Discard(Discard::Prohibit),
        _ => Path::Elsewhere,
    };
    let to = IpNet::new(to, length).map_err(|_| Malformed)?;
    let is_conditional = tos != 0 || source_length != 0;
    let is_cached = number(&header[8..])? & RTM_F_CLONED != 0;
    Ok((!is_cached).then_some(Route { table, to, metric, protocol, path, is_conditional, variant }))
}

fn multipath(value: &[u8]) -> Result<Vec<Hop>, Malformed> {
    let mut hops = Vec::new();
    for record in records::<8>(value, |header| u16::from_ne_bytes([header[0], header[1]]).into()) {
        let (header, rest) = record?;
        let (index, weight) = (number(&header[4..])?, u32::from(header[3]) + 1);
        let mut hop = Hop { index, weight, ..Hop::default() };
        for attribute in attributes(rest) {
            let (kind, value) = attribute?;
            hop.read_attribute(kind, value)?;
        }
        hops.push(hop);
    }
    hops.sort_unstable();
    Ok(hops)
}

impl Hop {
    fn read_attribute(&mut self, kind: u16, value: &[u8]) -> Result<(), Malformed> {
        match kind {
            RTA_OIF => self.index = number(value)?,
            RTA_GATEWAY => self.via = Some(ip(value)?),
            // A gateway of the other IP version, behind its family.
            RTA_VIA => self.via = Some(ip(value.get(2..).ok_or(Malformed)?)?),
            RTA_ENCAP => self.encapsulates = true,
            _ => {}
        }
        Ok(())
    }

    /// Whether the two differ in their weights at most.
    pub fn is_same_way(&self, other: &Self) -> bool {
        Self { weight: other.weight, ..*self } == *other
    }
}

fn object(body: &[u8]) -> Result<(u32, Path), Malformed> {
    let (mut id, mut path, mut hop) = (None, None, Hop { weight: 1, ..Hop::default() });
    for attribute in attributes(body.get(8..).ok_or(Malformed)?) {
        match attribute? {
            (NHA_ID, value) => id = Some(number(value)?),
            (NHA_GROUP, value) => {
                let member = |&[a, b, c, d, low, high, _, _]: &[u8; 8]| {
                    (
                        u32::from_ne_bytes([a, b, c, d]),
                        u32::from(u16::from_le_bytes([low, high])) + 1,
                    )
                };
                path = Some(Path::Group(value.as_chunks().0.iter().map(member).collect()));
            }
            (NHA_BLACKHOLE, _) => path = Some(Path::Discard(Discard::Blackhole)),
            (NHA_OIF, value) => hop.index = number(value)?,
            (NHA_GATEWAY, value) => hop.via = Some(ip(value)?),
            (NHA_ENCAP, _) => hop.encapsulates = true,
            _ => {}
        }
    }
    Ok((id.ok_or(Malformed)?, path.unwrap_or_else(|| Path::Hops(vec![hop]))))
}
