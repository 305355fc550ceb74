//! Giving Linux the configuration's routes and neighbours, so that its own packets find their way.

use std::net::IpAddr;

use foldhash::HashSet;
use ipnet::IpNet;

use super::message::Hop;
use super::netlink::{Request, Socket};
use super::requests;
use crate::route::{LinkId, Route, Topology};

/// They are all given again whenever a link changes, since Linux may have dropped them.
const MOST_ROUTES: usize = 10_000;

/// The static routes and neighbours that Linux has been given.
#[derive(Default)]
pub struct Statics {
    wanted: Vec<Route>,
    routes: HashSet<IpNet>,
    neighbours: HashSet<(u32, IpAddr)>,
}

impl Statics {
    pub fn configure(&mut self, topology: &Topology) {
        // One that discards would stay in Linux after the router and its taps had gone.
        let mut routes =
            Vec::from_iter(topology.routes.iter().filter(|route| !route.next.is_empty()));
        if routes.len() > MOST_ROUTES {
            log::info!(
                "for its own packets, Linux is given the {MOST_ROUTES} shortest static routes"
            );
            routes.select_nth_unstable_by_key(MOST_ROUTES, |route| route.to.prefix_len());
        }
        self.wanted = routes.into_iter().take(MOST_ROUTES).cloned().collect();
    }

    /// `index_of` gives the index of a link's tap, if that is up.
    pub fn give(
        &mut self,
        socket: &mut Socket,
        table: u32,
        topology: &Topology,
        index_of: impl Fn(LinkId) -> Option<u32>,
    ) {
        // A link can go down at any moment, and all is then tried again.
        let mut ask = |request: Request, what: &dyn std::fmt::Display| {
            if let Err(error) = socket.ask(&request) {
                log::debug!("Linux did not take the change for {what}: {error}");
            }
        };
        let mut old = std::mem::take(&mut self.routes);
        for route in &self.wanted {
            let hops =
                Vec::from_iter(route.weighted_hops().into_iter().filter_map(|(next, weight)| {
                    Some(Hop {
                        index: index_of(next.link)?,
                        via: next.via,
                        weight,
                        encapsulates: false,
                    })
                }));
            if !hops.is_empty() {
                old.remove(&route.to);
                self.routes.insert(route.to);
                ask(requests::route(table, route.to, &hops), &route.to);
            }
        }
        old.into_iter().for_each(|to| ask(requests::route(table, to, &[]), &to));

        let mut old = std::mem::take(&mut self.neighbours);
        for neighbour in &topology.neighbours {
            let Some(index) = index_of(neighbour.link) else { continue };
            old.remove(&(index, neighbour.ip));
            self.neighbours.insert((index, neighbour.ip));
            ask(requests::neighbour(index, neighbour.ip, Some(neighbour.mac)), &neighbour.ip);
        }
        old.into_iter().for_each(|(index, ip)| ask(requests::neighbour(index, ip, None), &ip));
    }
}
