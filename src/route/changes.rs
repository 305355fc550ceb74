//! The route changes that lead from one configuration to another.

use std::cmp::Reverse;

use laneway_packet::ip;

use super::{NextHop, Prefix, Target, Topology};

/// Every route that a topology implies, each prefix once and in order.
pub struct RouteSet<'a> {
    topology: &'a Topology,
    /// The subnets' routes lead to these.
    on_link: Vec<[NextHop; 1]>,
    /// Small, since there may be millions.
    routes: Vec<(Prefix, Source)>,
}

/// Where a route comes from, with its index there. Of two for one prefix, the later kind wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    Subnet(u32),
    Listed(u32),
    Broadcast,
    Local,
    Detour(u32),
}

impl<'a> RouteSet<'a> {
    pub fn new(topology: &'a Topology) -> Self {
        let mut routes = Vec::with_capacity(topology.routes.len() + 64);
        routes.extend(
            topology.routes.iter().zip(0..).map(|(route, n)| (route.to.into(), Source::Listed(n))),
        );
        routes.extend(
            topology.detours.iter().zip(0..).map(|(route, n)| (route.to.into(), Source::Detour(n))),
        );
        let mut on_link = Vec::new();
        for (interface, net) in
            topology.addresses().filter(|(_, net)| !ip::is_link_local(net.addr()))
        {
            routes.push((Prefix::from(net), Source::Subnet(on_link.len() as u32)));
            on_link.push([NextHop { link: interface.link, via: None }]);
            routes.push((net.addr().into(), Source::Local));
            if net.addr().is_ipv4() && net.prefix_len() < 31 {
                routes.extend(
                    [net.network(), net.broadcast()].map(|ip| (ip.into(), Source::Broadcast)),
                );
            }
        }
        routes.sort_unstable_by_key(|&(prefix, source)| (prefix, Reverse(source)));
        routes.dedup_by_key(|&mut (prefix, _)| prefix);
        Self { topology, on_link, routes }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Prefix, Target<'_>)> {
        let target = |source| match source {
            Source::Subnet(n) => Target::Via(&self.on_link[n as usize]),
            Source::Listed(n) => Target::of(&self.topology.routes[n as usize]),
            Source::Broadcast => Target::Broadcast,
            Source::Local => Target::Local,
            Source::Detour(n) => Target::of(&self.topology.detours[n as usize]),
        };
        self.routes.iter().map(move |&(prefix, source)| (prefix, target(source)))
    }

    /// What to change to get here from `old`; `None` removes a route.
    ///
    /// Routes are set from the longest to the shortest, and then removed from the shortest to the
    /// longest. Every address thus goes from its old hop straight to its new one.
    pub fn changes_from(&self, old: &RouteSet) -> Vec<(Prefix, Option<Target<'_>>)> {
        let (mut old, mut changes) = (old.iter().peekable(), Vec::new());
        for (prefix, target) in self.iter() {
            while let Some((gone, _)) = old.next_if(|&(other, _)| other < prefix) {
                changes.push((gone, None));
            }
            if old.next_if(|&(other, _)| other == prefix).is_none_or(|(_, was)| was != target) {
                changes.push((prefix, Some(target)));
            }
        }
        changes.extend(old.map(|(gone, _)| (gone, None)));
        changes.sort_by_key(|&(prefix, target)| match target {
            Some(_) => -i16::from(prefix.len()),
            None => i16::from(prefix.len()) + 1,
        });
        changes
    }
}
