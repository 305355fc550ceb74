//! Reading `routes` and `neighbours` into the router's topology.

mod file;
mod foreign;
mod hops;
mod json;
mod list;
mod syntax;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use foldhash::HashSet;
pub(super) use hops::find_link;
use hops::{adjacent, default_prefix};
use ipnet::IpNet;
use list::{InsertResult, Preference, Routes};

use super::{read_file, yaml};
use crate::topology::{Discard, LinkId, Neighbour, NextHop, Route, Topology};
use laneway_qos::settings::{self, Node, Table};

const MAX_FILE_BYTES: u64 = 512 << 20;

/// The cause and the cure; the caller knows the place.
type Checked<T> = Result<T, String>;

pub(super) fn read(root: &Table, mut topology: Topology) -> settings::Result<Topology> {
    let (mut routes, mut open_defaults) = (Routes::new(&topology), Vec::new());
    for node in root.items("routes") {
        let table = node.table(&["to", "via", "port", "file"])?;
        if let Some(file) = table.get("file") {
            node.table(&["file"])?;
            read_route_file(file, &topology, &mut routes)?;
            continue;
        }
        let (next, discard) = read_next(&table, &topology)?;
        let to = table.require("to", "198.51.100.0/24")?;
        let prefix = match to.text()?.eq_ignore_ascii_case("default") {
            true => hops::default_by_gateways(&next).map_err(|problem| to.error(problem))?,
            false => Some(to.parse()?),
        };
        match prefix {
            Some(prefix) => add(to, Route { to: prefix, next, discard }, &mut routes)?,
            None => open_defaults.push((to, next, discard)),
        }
    }
    // A default with no gateway to tell its IP version takes those that the others left.
    let left =
        Vec::from_iter([false, true].map(default_prefix).into_iter().filter(|&to| !routes.has(to)));
    for (node, next, discard) in open_defaults {
        let carried = Vec::from_iter(left.iter().filter(|&&to| carries(&topology, &next, to)));
        if carried.is_empty() {
            return Err(node.error(
                "there is a default route already; remove one, or write 0.0.0.0/0 or ::/0",
            ));
        }
        for &to in carried {
            add(node, Route { to, next: next.clone(), discard }, &mut routes)?;
        }
    }
    topology.routes = routes.into_list();
    topology.neighbours = read_neighbours(root, &topology)?;
    Ok(topology)
}

fn add(node: &Node, route: Route, routes: &mut Routes) -> settings::Result<()> {
    let to = route.to;
    match routes.add(route, Preference::default()).map_err(|problem| node.error(problem))? {
        InsertResult::Added => {}
        InsertResult::Outranked => {
            log::warn!("{}", node.error(format!("this replaces a file's route to {to}")));
        }
        InsertResult::Repeated | InsertResult::Connected(_) => {
            return Err(node.error(list::clash(to)));
        }
    }
    Ok(())
}

/// False if `next` leads onto a link whose addresses are all of the other IP version than `to`.
fn carries(topology: &Topology, next: &[NextHop], to: IpNet) -> bool {
    let on_link = topology.addresses().filter(|(on, _)| next.iter().any(|hop| hop.link == on.link));
    let alike = Vec::from_iter(on_link.map(|(_, net)| net.addr().is_ipv4() == to.addr().is_ipv4()));
    alike.is_empty() || alike.contains(&true)
}

fn read_next(table: &Table, topology: &Topology) -> settings::Result<(Arc<[NextHop]>, Discard)> {
    let port = read_port(table, topology)?;
    let gateways = match port {
        Some(_) => table.items("via"),
        None => table.require("via", "192.0.2.2")?.items(),
    };
    let gateways = gateways.iter().map(Node::text).collect::<settings::Result<Vec<_>>>()?;
    if let [word] = gateways[..]
        && let Some(discard) = Discard::named(word)
    {
        return Ok((Arc::new([]), discard));
    }
    let hop = |gateway| Ok((hops::next_hop(gateway, port, topology)?, 1));
    let hops: Checked<Vec<_>> = match gateways[..] {
        [] => hop(None).map(|hop| vec![hop]),
        _ => gateways.into_iter().map(Some).map(hop).collect(),
    };
    let next = hops.and_then(|hops| hops::by_weight(&hops));
    Ok((next.map_err(|problem| table.place_of("via").error(problem))?, Discard::default()))
}

fn read_route_file(node: &Node, topology: &Topology, routes: &mut Routes) -> settings::Result<()> {
    let path: PathBuf = node.parse()?;
    let at_file = |problem| node.error(format!("{}: {problem}", path.display()));
    let bytes = read_file(&path, MAX_FILE_BYTES).map_err(at_file)?;
    for notice in file::load(&yaml::decode(&bytes), topology, routes).map_err(at_file)? {
        log::log!(notice.level, "{}: {}", path.display(), notice.text);
    }
    Ok(())
}

fn read_neighbours(root: &Table, topology: &Topology) -> settings::Result<Vec<Neighbour>> {
    let mut known = HashSet::<(LinkId, IpAddr)>::default();
    let read = |node: &Node| {
        let table = node.table(&["ip", "mac", "port"])?;
        let (node, port) = (table.require("ip", "192.0.2.2")?, read_port(&table, topology)?);
        let (ip, link) =
            adjacent(node.text()?, port, topology).map_err(|problem| node.error(problem))?;
        if !known.insert((link, ip)) {
            return Err(node.error(format!("{ip} is listed twice; remove one")));
        }
        Ok(Neighbour { link, ip, mac: table.require("mac", "02:00:00:00:00:02")?.parse()? })
    };
    root.items("neighbours").iter().map(read).collect()
}

fn read_port(table: &Table, topology: &Topology) -> settings::Result<Option<LinkId>> {
    table.read("port", |node| {
        find_link(node.text()?, topology).map_err(|problem| node.error(problem))
    })
}
