//! The routing table's one writer. It changes the lcores' [table](super::fib) under traffic.

mod hops;
mod listing;
mod slots;
#[cfg(test)]
mod tests;
mod trie;

use std::collections::BTreeSet;
use std::collections::hash_map::Entry as Place;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use foldhash::HashMap;
use laneway_packet::flow::Ip;
use laneway_packet::icmp::IcmpError;
use laneway_packet::{DropReason, Mac};

use super::fib::{Entry, Fib, Kind, Reader, ReaderEpoch};
use super::neighbours::Role;
use super::{Discard, Interface, LinkId, NextHop, Prefix, Route};
use crate::dpdk;
use hops::{Hops, Links};
use trie::Trie;

/// The lcores are asked about their rounds after this many changes, if not sooner.
const CHANGES_BETWEEN_RECLAIMS: u32 = 256;

/// The error when the forwarding table has no room for a change.
#[derive(Debug, thiserror::Error)]
#[error(
    "the routing table is full; aggregate some routes, or lift the limit on the process's address space"
)]
pub struct TableFull;

/// Where a route leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target<'a> {
    /// One of the router's own addresses.
    Local,
    /// A subnet's broadcast address, which is not forwarded (RFC 2644).
    Broadcast,
    /// Several share the flows; none makes a black hole.
    Via(&'a [NextHop]),
    Discard(Discard),
}

impl<'a> Target<'a> {
    pub fn of(route: &'a Route) -> Self {
        if route.next.is_empty() { Self::Discard(route.discard) } else { Self::Via(&route.next) }
    }
}

/// A route to one known host on a link, which takes it past its subnet's route to its own adjacency.
struct HostRoute {
    hop: Entry,
    /// A given route for the same single address.
    shadowed: Option<Entry>,
}

/// The routing table: routes, links and neighbours' MACs. It keeps the lcores' forwarding table in
/// step with them.
pub struct Table {
    fib: Arc<Fib>,
    trie: Trie,
    hops: Hops,
    /// The address of each neighbour whose MAC is known, with its link.
    hosts: BTreeSet<(Prefix, NextHop)>,
    host_routes: HashMap<Prefix, HostRoute>,
    /// How many given routes lead to each hop, and how many of those hops name each gateway.
    routes_by_hop: HashMap<Entry, usize>,
    gateways: HashMap<NextHop, usize>,
    /// As `gateways`, for the hops that are groups.
    equal_cost_gateways: HashMap<NextHop, usize>,
    /// The next hops whose role in the routes has changed.
    pub(super) gateway_changes: Vec<(NextHop, Role)>,
    readers: Vec<Arc<ReaderEpoch>>,
    changes_since_reclaim: u32,
}

impl Table {
    /// An empty table for ports with these MACs, in the memory of a NUMA `node`.
    pub fn new(macs: &[Mac], node: Option<u32>) -> dpdk::Result<Self> {
        let fib = Arc::new(Fib::new(macs.first().copied().unwrap_or_default(), node)?);
        let links =
            Links { ports: macs.iter().map(|&mac| (mac, true)).collect(), ..Links::default() };
        Ok(Self {
            trie: Trie::new(&fib),
            hops: Hops::new(&fib, links),
            fib,
            hosts: BTreeSet::new(),
            host_routes: HashMap::default(),
            routes_by_hop: HashMap::default(),
            gateways: HashMap::default(),
            equal_cost_gateways: HashMap::default(),
            gateway_changes: Vec::new(),
            readers: Vec::new(),
            changes_since_reclaim: 0,
        })
    }

    /// Access for one more lcore. Nothing is reused while it lives and begins no rounds.
    pub fn reader(&mut self) -> Reader {
        let mut reader = Reader { fib: self.fib.clone(), seen: Arc::default() };
        reader.begin_round();
        self.readers.push(reader.seen.clone());
        reader
    }

    pub fn mac(&self, port: usize) -> Mac {
        self.hops.links.ports[port].0
    }

    pub(super) fn set_interfaces(&mut self, interfaces: Arc<HashMap<LinkId, Interface>>) {
        self.hops.links.interfaces = interfaces;
        self.hops.write_all(&self.fib, Kind::Adjacency);
    }

    /// Equal-cost routes avoid a port whose link is down.
    pub(super) fn set_link_state(&mut self, port: usize, up: bool) {
        if std::mem::replace(&mut self.hops.links.ports[port].1, up) != up {
            self.hops.write_all(&self.fib, Kind::Group);
        }
    }

    /// Equal-cost routes avoid a gateway that does not answer.
    pub(super) fn set_dead(&mut self, link: LinkId, ip: IpAddr, dead: bool) {
        let (gateway, all) = (NextHop { link, via: Some(ip) }, &mut self.hops.links.dead);
        if if dead { all.insert(gateway) } else { all.remove(&gateway) } {
            self.hops.write_groups_of(&self.fib, gateway);
        }
    }

    /// Adds, changes or removes one route. Lookups of other prefixes are not disturbed.
    pub(super) fn set_route(
        &mut self,
        to: Prefix,
        target: Option<Target>,
    ) -> Result<(), TableFull> {
        let hop = match target {
            None => None,
            Some(Target::Local) => Some(hops::dropping(DropReason::ForRouter)),
            Some(Target::Broadcast) => Some(hops::dropping(DropReason::Broadcast)),
            Some(Target::Discard(Discard::Blackhole)) => {
                Some(hops::dropping(DropReason::Blackhole))
            }
            Some(Target::Discard(Discard::Unreachable)) => Some(hops::UNREACHABLE),
            Some(Target::Discard(Discard::Prohibit)) => Some(hops::PROHIBIT),
            Some(Target::Via(next)) => Some(self.hops.acquire(&self.fib, next)?),
        };
        let old = match self.host_routes.get_mut(&to) {
            Some(host) => std::mem::replace(&mut host.shadowed, hop),
            None => self.set_in_trie(to, hop)?,
        };
        let hosts = self.hosts.range((to, NextHop::FIRST)..(to.end(), NextHop::FIRST));
        for ip in Vec::from_iter(hosts.filter_map(|(_, host)| host.via)) {
            self.route_host(ip);
        }
        if let Some(hop) = hop {
            self.count_route(hop, true);
        }
        if let Some(old) = old {
            self.count_route(old, false);
            self.hops.release(old);
        }
        self.changes_since_reclaim += 1;
        if self.changes_since_reclaim >= CHANGES_BETWEEN_RECLAIMS {
            self.reclaim();
        }
        Ok(())
    }

    /// Releases `hop` if there is no room for it.
    fn set_in_trie(&mut self, to: Prefix, hop: Option<Entry>) -> Result<Option<Entry>, TableFull> {
        self.trie
            .set(&self.fib, to, hop)
            .inspect_err(|_| hop.into_iter().for_each(|hop| self.hops.release(hop)))
    }

    fn count_route(&mut self, hop: Entry, added: bool) {
        if count(&mut self.routes_by_hop, hop, added) {
            for &gateway in self.hops.next_of(hop).iter().filter(|next| next.via.is_some()) {
                let grouped = hop.kind() == Kind::Group
                    && count(&mut self.equal_cost_gateways, gateway, added);
                if count(&mut self.gateways, gateway, added) || grouped {
                    let role = if self.equal_cost_gateways.contains_key(&gateway) {
                        Role::EqualCost
                    } else if self.gateways.contains_key(&gateway) {
                        Role::Gateway
                    } else {
                        Role::Host
                    };
                    self.gateway_changes.push((gateway, role));
                }
            }
        }
    }

    /// Takes on a neighbour's MAC, or forgets it.
    pub(super) fn set_neighbour(&mut self, link: LinkId, ip: IpAddr, mac: Option<Mac>) {
        let (host, known) = (NextHop { link, via: Some(ip) }, &mut self.hops.links.neighbours);
        match mac {
            Some(mac) => (known.insert(host, mac), self.hosts.insert((ip.into(), host))),
            None => (known.remove(&host), self.hosts.remove(&(ip.into(), host))),
        };
        if let Some(adjacency) = self.hops.adjacency_of(host) {
            self.hops.write(&self.fib, adjacency);
        }
        self.route_host(ip);
    }

    /// Gives `ip` a host route if its best given route leads onto a link where it is known. With no
    /// room for one, its packets still get there by the slow path.
    fn route_host(&mut self, ip: IpAddr) {
        let host = Prefix::from(ip);
        let installed = self.host_routes.get(&host);
        let (old, shadowed) = (
            installed.map(|route| route.hop),
            match installed {
                Some(route) => route.shadowed,
                None => self.trie.get(host),
            },
        );
        let best = shadowed.or_else(|| self.trie.covering(host, 0..=host.len() - 1));
        let given = best.map_or(&[][..], |best| self.hops.next_of(best));
        let to_host = |&next: &NextHop| {
            let direct = NextHop { via: next.via.or(Some(ip)), ..next };
            if self.hops.links.neighbours.contains_key(&direct) { direct } else { next }
        };
        let direct = Vec::from_iter(given.iter().map(to_host));
        let hop = (direct != given).then(|| self.hops.acquire(&self.fib, &direct).ok()).flatten();
        let changed = match hop {
            Some(_) => self.set_in_trie(host, hop).is_ok(),
            None => old.is_some() && self.trie.set(&self.fib, host, shadowed).is_ok(),
        };
        if changed {
            match hop {
                Some(hop) => self.host_routes.insert(host, HostRoute { hop, shadowed }),
                None => self.host_routes.remove(&host),
            };
            old.into_iter().for_each(|old| self.hops.release(old));
        }
    }

    /// Whether an lcore has sent to this neighbour since the last call.
    pub(super) fn take_used(&self, link: LinkId, ip: IpAddr) -> bool {
        let adjacency = self.hops.adjacency_of(NextHop { link, via: Some(ip) });
        adjacency.is_some_and(|entry| self.fib.adjacencies[entry.index()].take_used())
    }

    /// Where the lcores would send `packet`.
    pub fn next_hop(&self, packet: &[u8]) -> Result<NextHop, DropReason> {
        let packet = Ip::new(packet).ok_or(DropReason::Truncated)?;
        let index = self.fib.lookup().find(packet) as usize;
        match self.fib.adjacencies[index].leads_nowhere() {
            Some(reason) => Err(reason),
            None => self
                .hops
                .next_of(Entry::new(Kind::Adjacency, index))
                .first()
                .copied()
                .ok_or(DropReason::NoRoute),
        }
    }

    /// What to tell the sender of a packet whose [next hop](Self::next_hop) is `NoRoute`.
    pub(super) fn why_no_route(&self, packet: &[u8]) -> IcmpError {
        match Ip::new(packet).map(|packet| Entry(self.fib.lookup().find(packet))) {
            Some(hops::UNREACHABLE) => IcmpError::Unreachable,
            Some(hops::PROHIBIT) => IcmpError::Prohibited,
            _ => IcmpError::NoRoute,
        }
    }

    /// Frees for reuse what no lcore can still be reading.
    pub(super) fn reclaim(&mut self) {
        self.changes_since_reclaim = 0;
        let epoch = self.fib.epoch.load(Relaxed) + 1;
        self.fib.epoch.store(epoch, Release);
        self.readers.retain_mut(|seen| Arc::get_mut(seen).is_none());
        let seen = self.readers.iter().map(|seen| seen.0.load(Acquire)).fold(epoch, u64::min);
        self.slots().into_iter().for_each(|slots| slots.reclaim(epoch, seen));
    }

    fn slots(&mut self) -> [&mut slots::Slots; 4] {
        let (trie, hops) = (&mut self.trie, &mut self.hops);
        [
            &mut trie.subtable_slots,
            &mut trie.guard_slots,
            &mut hops.adjacency_slots,
            &mut hops.group_slots,
        ]
    }
}

/// Counts `key` in or out, and returns whether it is the first or was the last.
fn count<K: Eq + std::hash::Hash>(counts: &mut HashMap<K, usize>, key: K, added: bool) -> bool {
    match (counts.entry(key), added) {
        (Place::Vacant(place), true) => *place.insert(1) == 1,
        (Place::Occupied(place), false) if *place.get() == 1 => place.remove() == 1,
        (Place::Occupied(mut place), _) => {
            *place.get_mut() = if added { place.get() + 1 } else { place.get() - 1 };
            false
        }
        (Place::Vacant(_), false) => false,
    }
}
