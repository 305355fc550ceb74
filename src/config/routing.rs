//! `routes`, route files and `neighbours`.

use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;

use super::interfaces::check_unicast;
use super::{read_file, yaml};
use crate::packet::ipv6;
use crate::route::{LinkId, MAX_EQUAL_HOPS, Neighbour, NextHop, Route, Topology};
use crate::settings::{self, FromText, Node, Table, suggest};

const MAX_ROUTES: usize = 4_000_000;
const MAX_FILE_BYTES: u64 = 512 << 20;

/// The cause and the cure; the caller knows the place.
type Checked<T> = Result<T, String>;

pub(super) fn read(root: &Table, mut topology: Topology) -> settings::Result<Topology> {
    let connected = topology.addresses().map(|(_, net)| (net.trunc(), None)).collect();
    let mut routes = Routes { list: Vec::new(), places: connected };
    for node in root.items("routes") {
        let table = node.table(&["to", "via", "port", "file"])?;
        match table.get("file") {
            Some(file) => {
                node.table(&["file"]).and_then(|_| read_route_file(file, &topology, &mut routes))?
            }
            None => read_route(&table, &topology, &mut routes)?,
        }
    }
    topology.routes = routes.list;

    let mut known = HashSet::default();
    for node in root.items("neighbours") {
        let table = node.table(&["ip", "mac", "port"])?;
        let (node, port) = (table.require("ip", "192.0.2.2")?, read_port(&table, &topology)?);
        let (ip, link) =
            adjacent(node.text()?, port, &topology).map_err(|problem| node.error(problem))?;
        if !known.insert((link, ip)) {
            return Err(node.error(format!("{ip} is listed twice; remove one")));
        }
        let mac = table.require("mac", "02:00:00:00:00:02")?.parse()?;
        topology.neighbours.push(Neighbour { link, ip, mac });
    }
    Ok(topology)
}

struct Routes {
    list: Vec<Route>,
    /// Where each prefix stands in the list; `None` if it is connected.
    places: HashMap<IpNet, Option<usize>>,
}

impl Routes {
    /// A prefix that comes again gains equal-cost hops.
    fn add(&mut self, to: &str, next: &Arc<[NextHop]>) -> Checked<()> {
        let gateways = || next.iter().filter_map(|hop| hop.via);
        let to = match (to, gateways().next()) {
            ("default", Some(via)) => IpNet::new_assert(via, 0).trunc(),
            _ => IpNet::from_text(to)?,
        };
        if to != to.trunc() {
            return Err(format!("{to} has bits set past its prefix; write {}", to.trunc()));
        }
        if gateways().any(|via| via.is_ipv4() != to.addr().is_ipv4()) {
            return Err(format!(
                "{to} and its gateway are of different IP versions; use one for both"
            ));
        }
        let index = match self.places.entry(to) {
            Entry::Vacant(_) if self.list.len() == MAX_ROUTES => {
                return Err(format!("there may be {MAX_ROUTES} routes at most; aggregate some"));
            }
            Entry::Vacant(place) => {
                place.insert(Some(self.list.len()));
                self.list.push(Route { to, next: next.clone() });
                self.list.len() - 1
            }
            Entry::Occupied(place) => {
                let fresh = |old: &[NextHop]| {
                    !old.is_empty() && !next.is_empty() && next.iter().all(|hop| !old.contains(hop))
                };
                let index = place.get().filter(|&index| fresh(&self.list[index].next));
                let index = index.ok_or_else(|| {
                    format!("{to} is already connected or routed; remove one of the two")
                })?;
                self.list[index].next = [&self.list[index].next[..], next].concat().into();
                index
            }
        };
        match self.list[index].next.len() {
            ..=MAX_EQUAL_HOPS => Ok(()),
            _ => Err(format!("{to} may have {MAX_EQUAL_HOPS} gateways at most; list fewer")),
        }
    }
}

fn read_route(table: &Table, topology: &Topology, routes: &mut Routes) -> settings::Result<()> {
    let port = read_port(table, topology)?;
    let gateways = match port {
        Some(_) => table.items("via"),
        None => table.require("via", "192.0.2.2")?.items(),
    };
    let gateways = gateways.iter().map(Node::text).collect::<settings::Result<Vec<_>>>()?;
    let next = next_hops(&gateways, port, topology)
        .map_err(|problem| table.place_of("via").error(problem))?;
    let to = table.require("to", "198.51.100.0/24")?;
    routes.add(to.text()?, &next).map_err(|problem| to.error(problem))
}

/// Lines such as `PREFIX [via] GATEWAY... [dev PORT]`, or `PREFIX blackhole`.
fn read_route_file(node: &Node, topology: &Topology, routes: &mut Routes) -> settings::Result<()> {
    let path: PathBuf = node.parse()?;
    let bytes = read_file(&path, MAX_FILE_BYTES)
        .map_err(|problem| node.error(format!("{}: {problem}", path.display())))?;
    let text = yaml::decode(&bytes);
    // A million lines name only a few gateways.
    let mut seen: HashMap<&str, Arc<[NextHop]>> = HashMap::default();
    let separates = |c: char| c.is_whitespace() || c == ',' || c == ';';
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.split('#').next().unwrap_or_default().trim_matches(separates);
        let (to, rest) = line.split_once(separates).unwrap_or((line, ""));
        let mut add = || {
            if let Entry::Vacant(unseen) = seen.entry(rest) {
                let words = Vec::from_iter(
                    rest.split(separates).filter(|word| !["", "via"].contains(word)),
                );
                unseen.insert(match words[..] {
                    [ref gateways @ .., "dev" | "port", name] => {
                        next_hops(gateways, Some(find_link(name, topology)?), topology)?
                    }
                    _ => next_hops(&words, None, topology)?,
                });
            }
            routes.add(to, &seen[rest])
        };
        if !line.is_empty() {
            add().map_err(|problem| {
                node.error(format!("{}: line {number}: {problem}", path.display()))
            })?;
        }
    }
    Ok(())
}

fn next_hops(
    gateways: &[&str],
    port: Option<LinkId>,
    topology: &Topology,
) -> Checked<Arc<[NextHop]>> {
    let hop = |gateway: &&str| {
        adjacent(gateway, port, topology).map(|(ip, link)| NextHop { link, via: Some(ip) })
    };
    match (gateways, port) {
        (["blackhole"], None) => Ok(Arc::new([])),
        ([], Some(link)) => Ok(Arc::new([NextHop { link, via: None }])),
        ([], None) => Err("the route leads nowhere; give a gateway, or `blackhole`".to_owned()),
        _ => gateways.iter().map(hop).collect(),
    }
}

/// Reads the address of a host on one of the router's links, and finds that link.
fn adjacent(text: &str, named: Option<LinkId>, topology: &Topology) -> Checked<(IpAddr, LinkId)> {
    let ip = check_unicast(IpAddr::from_text(text)?)?;
    let link = match named {
        Some(link) => link,
        None if ipv6::is_link_local(ip) => return Err(format!("{ip} could be on any link; add `port` to say which")),
        None => topology.link_towards(ip).ok_or_else(|| {
            format!("{ip} is in no port's subnet; correct it, add the subnet to a port's `addresses`, or name the link with `port`")
        })?,
    };
    if topology.addresses().any(|(interface, net)| interface.link == link && net.addr() == ip) {
        return Err(format!("{ip} is the router's own address; write the neighbour's"));
    }
    Ok((ip, link))
}

fn read_port(table: &Table, topology: &Topology) -> settings::Result<Option<LinkId>> {
    table.read("port", |node| {
        find_link(node.text()?, topology).map_err(|problem| node.error(problem))
    })
}

fn find_link(name: &str, topology: &Topology) -> Checked<LinkId> {
    let found = topology.interfaces.iter().find(|interface| interface.name == name);
    found.map(|interface| interface.link).ok_or_else(|| {
        let cure =
            suggest(name, topology.interfaces.iter().map(|interface| interface.name.as_str()));
        format!("there is no port or VLAN `{name}`; {cure}")
    })
}
