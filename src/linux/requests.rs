//! The requests by which the router reads and changes Linux's links, addresses and routes.

use std::net::IpAddr;

use ipnet::IpNet;
use laneway_packet::Mac;

use super::message::Hop;
use super::message::abi::*;
use super::netlink::{CREATE, REPLACE, Request, attribute};

/// Marks the routes that the router itself gives to Linux. No other program has this number.
pub const OWN_PROTOCOL: u8 = 76;
/// So high that they never displace a route of the host's. FRR reads its top byte as the distance.
const OWN_METRIC: u32 = 255 << 24 | 8192;

const SCOPE_LINK: u8 = 253;
const SCOPE_ANY: u8 = 255;

fn family(ip: IpAddr) -> u8 {
    if ip.is_ipv4() { AF_INET } else { AF_INET6 }
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

fn request(kind: u16, header: &[&[u8]]) -> Request {
    let adds = matches!(kind, RTM_NEWADDR | RTM_NEWROUTE | RTM_NEWNEIGH);
    Request { kind, flags: if adds { CREATE | REPLACE } else { 0 }, body: header.concat() }
}

pub fn all_links() -> Request {
    request(RTM_GETLINK, &[&[0; 16]])
}

pub fn all_addresses() -> Request {
    request(RTM_GETADDR, &[&[0; 8]])
}

pub fn all_objects() -> Request {
    request(RTM_GETNEXTHOP, &[&[0; 8]])
}

pub fn all_routes(v6: bool) -> Request {
    request(RTM_GETROUTE, &[&[if v6 { AF_INET6 } else { AF_INET }], &[0; 11]])
}

/// Turns on `flags`, and changes nothing else until attributes are added.
fn set_link(index: u32, flags: u32) -> Request {
    let [index, flags] = [index, flags].map(u32::to_ne_bytes);
    request(RTM_SETLINK, &[&[0; 4], &index, &flags, &flags])
}

/// Changes nothing, but waits for the lock that every change holds. Linux announces that a link is
/// down before it has removed its routes, and dumps routes without that lock.
pub fn barrier() -> Request {
    set_link(LOOPBACK_IFINDEX, 0)
}

pub fn bring_up(index: u32) -> Request {
    set_link(index, IFF_UP)
}

pub fn link(index: u32, mac: Mac, mtu: u16, has_carrier: bool) -> Request {
    set_link(index, 0)
        .with(IFLA_ADDRESS, &mac.octets())
        .with(IFLA_MTU, &u32::from(mtu).to_ne_bytes())
        .with(IFLA_CARRIER, &[has_carrier.into()])
}

/// `kind` is `RTM_NEWADDR` or `RTM_DELADDR`.
pub fn address(kind: u16, index: u32, net: IpNet) -> Request {
    // The lcores use an address at once, so a check for duplicates would only make Linux late.
    let flags = if net.addr().is_ipv6() { IFA_F_NODAD } else { 0 };
    let header = [family(net.addr()), net.prefix_len(), flags, 0];
    let own = octets(net.addr());
    let request = request(kind, &[&header, &index.to_ne_bytes()])
        .with(IFA_LOCAL, &own)
        .with(IFA_ADDRESS, &own);
    match net {
        IpNet::V4(net) if net.prefix_len() < 31 => {
            request.with(IFA_BROADCAST, &net.broadcast().octets())
        }
        _ => request,
    }
}

/// Adds a permanent neighbour, or with no `mac` removes it.
pub fn neighbour(index: u32, ip: IpAddr, mac: Option<Mac>) -> Request {
    let kind = if mac.is_some() { RTM_NEWNEIGH } else { RTM_DELNEIGH };
    let header: [&[u8]; 4] =
        [&[family(ip), 0, 0, 0], &index.to_ne_bytes(), &NUD_PERMANENT.to_ne_bytes(), &[0; 2]];
    let request = request(kind, &header).with(NDA_DST, &octets(ip));
    mac.into_iter().fold(request, |request, mac| request.with(NDA_LLADDR, &mac.octets()))
}

/// Adds one of the router's own routes, or with no `hops` removes it.
pub fn route(table: u32, to: IpNet, hops: &[Hop]) -> Request {
    // The configuration may name a gateway that is in no subnet of its link.
    let flags = |hop: &Hop| if hop.via.is_some() { RTNH_F_ONLINK } else { 0 };
    let (kind, scope, route_flags) = match hops {
        [] => (RTM_DELROUTE, SCOPE_ANY, 0),
        [Hop { via: None, .. }] => (RTM_NEWROUTE, SCOPE_LINK, 0),
        [only] => (RTM_NEWROUTE, 0, flags(only)),
        _ => (RTM_NEWROUTE, 0, 0),
    };
    let header = [family(to.addr()), to.prefix_len(), 0, 0, 0, OWN_PROTOCOL, scope, RTN_UNICAST];
    let mut request = request(kind, &[&header, &u32::from(route_flags).to_ne_bytes()])
        .with(RTA_DST, &octets(to.addr()))
        .with(RTA_TABLE, &table.to_ne_bytes())
        .with(RTA_PRIORITY, &OWN_METRIC.to_ne_bytes());
    let gateway = |hop: &Hop| match hop.via {
        None => Vec::new(),
        Some(via) if family(via) == family(to.addr()) => attribute(RTA_GATEWAY, &octets(via)),
        Some(via) => {
            attribute(RTA_VIA, &[&u16::from(family(via)).to_ne_bytes()[..], &octets(via)].concat())
        }
    };
    let member = |hop: &Hop| {
        let (gateway, weight) = (gateway(hop), (hop.weight - 1) as u8);
        let length = (8 + gateway.len() as u16).to_ne_bytes();
        [&length[..], &[flags(hop), weight], &hop.index.to_ne_bytes(), &gateway].concat()
    };
    match hops {
        [] => request,
        [only] => {
            request.body.extend(gateway(only));
            request.with(RTA_OIF, &only.index.to_ne_bytes())
        }
        _ => request.with(RTA_MULTIPATH, &Vec::from_iter(hops.iter().flat_map(member))),
    }
}
