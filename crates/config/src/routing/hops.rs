//! Resolving the gateways and ports that a route names into its next hops.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use laneway_packet::{ip, ipv6};
use laneway_qos::settings::{FromText, suggest};

use super::Checked;
use crate::interfaces::check_unicast;
use crate::topology::{LinkId, MAX_EQUAL_HOPS, NextHop, Topology, shares_by_weight};

pub fn next_hop(
    gateway: Option<&str>,
    port: Option<LinkId>,
    topology: &Topology,
) -> Checked<NextHop> {
    match (gateway, port) {
        // Other routers write "no gateway" as the unspecified address.
        (None | Some("0.0.0.0" | "::"), Some(link)) => Ok(NextHop { link, via: None }),
        (None, None) => {
            Err("the route leads nowhere; give a gateway, a port, or `blackhole`".to_owned())
        }
        (Some(name), _) if name.parse::<IpAddr>().is_err() && find_link(name, topology).is_ok() => {
            Err(format!("`{name}` is a port and no gateway; put it after `port`"))
        }
        (Some(gateway), _) => {
            adjacent(gateway, port, topology).map(|(ip, link)| NextHop { link, via: Some(ip) })
        }
    }
}

pub fn by_weight(hops: &[(NextHop, u32)]) -> Checked<Arc<[NextHop]>> {
    if hops.len() > MAX_EQUAL_HOPS {
        return Err(format!("a route may have {MAX_EQUAL_HOPS} gateways at most; list fewer"));
    }
    Ok(shares_by_weight(hops))
}

/// What `default` stands for, going by the gateways; `None` if there are none.
pub fn default_by_gateways(next: &[NextHop]) -> Checked<Option<IpNet>> {
    let mut versions = next.iter().filter_map(|hop| Some(hop.via?.is_ipv6()));
    match versions.next() {
        Some(v6) if versions.any(|other| other != v6) => {
            Err("the gateways are of both IP versions, \
             so `default` could be either; write a route for 0.0.0.0/0, and one for ::/0"
                .to_owned())
        }
        version => Ok(version.map(default_prefix)),
    }
}

/// Reads the address of a host on one of the router's links, and finds that link.
pub fn adjacent(
    text: &str,
    named: Option<LinkId>,
    topology: &Topology,
) -> Checked<(IpAddr, LinkId)> {
    // A zone, as in fe80::2%wan (RFC 4007).
    let (text, zone) = match text.split_once('%') {
        Some((text, zone)) => (text, Some(find_link(zone, topology)?)),
        None => (text, None),
    };
    let ip = check_unicast(IpAddr::from_text(text)?)?;
    let link = match (named, zone) {
        (Some(named), Some(zone)) if named != zone => {
            return Err(format!("{ip} is given two links; keep one"));
        }
        (Some(link), _) | (_, Some(link)) => link,
        _ if could_be_on_several(ip, topology) => return Err(format!("{ip} could be on any link; add `port` to say which")),
        _ => topology.link_towards(ip).ok_or_else(|| {
            format!("{ip} is in no port's subnet; correct it, add the subnet to a port's `addresses`, or name the link with `port`")
        })?,
    };
    if topology.addresses().any(|(interface, net)| interface.link == link && net.addr() == ip) {
        return Err(format!("{ip} is the router's own address; write the neighbour's"));
    }
    Ok((ip, link))
}

/// Every link has IPv6's link-local subnet, and several may have the same one of IPv4's.
pub fn could_be_on_several(ip: IpAddr, topology: &Topology) -> bool {
    if ipv6::is_link_local(ip) || !ip::is_link_local(ip) {
        return ip::is_link_local(ip);
    }
    let holding = || topology.addresses().filter(|(_, net)| net.contains(&ip));
    holding().max_by_key(|(_, net)| net.prefix_len()).is_some_and(|(best, subnet)| {
        holding().any(|(other, net)| other.link != best.link && net.trunc() == subnet.trunc())
    })
}

pub fn find_link(name: &str, topology: &Topology) -> Checked<LinkId> {
    let found = topology.interfaces.iter().find(|interface| interface.name == name);
    found.map(|interface| interface.link).ok_or_else(|| {
        let cure =
            suggest(name, topology.interfaces.iter().map(|interface| interface.name.as_str()));
        format!("there is no port or VLAN `{name}`; {cure}")
    })
}

pub fn default_prefix(v6: bool) -> IpNet {
    IpNet::new_assert(
        if v6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() },
        0,
    )
}
