//! Reading a running router's routes, from any thread.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::Router;
use crate::linux::{Follower, Origin};
use crate::route::{Discard, NextHop, Prefix, Target, Topology};
use crate::router::route_feed::RouteFeed;
use crate::router::slow_path::SharedSlowPath;

/// For so many routes the slow path is kept waiting.
const ROUTES_A_TURN: usize = 1000;

/// Who gave the router a route.
#[derive(Clone, Copy, Debug)]
pub enum RouteSource {
    /// It follows from an interface's address.
    Connected,
    Static,
    /// `None` if Linux has just withdrawn it.
    Linux(Option<Origin>),
}

/// A route in the forwarding table.
#[derive(Clone, Debug)]
pub struct ListedRoute {
    pub to: IpNet,
    /// Each with its weight.
    pub next: Vec<(NextHop, u32)>,
    /// What it does if `next` is empty, by iproute2's name.
    pub ending: Option<&'static str>,
    pub source: RouteSource,
}

impl ListedRoute {
    fn new(to: IpNet, target: Target, source: RouteSource) -> Self {
        let (next, ending) = match target {
            Target::Via([]) => (&[][..], Some(Discard::Blackhole.name())),
            Target::Via(next) => (next, None),
            Target::Discard(discard) => (&[][..], Some(discard.name())),
            Target::Local => (&[][..], Some("local")),
            Target::Broadcast => (&[][..], Some("broadcast")),
        };
        Self { to, next: NextHop::weighted(next), ending, source }
    }
}

/// A handle on a running router's routes.
pub struct RouteView {
    pub topology: Arc<Topology>,
    slow_path: SharedSlowPath,
    feed: Option<RouteFeed>,
}

impl Router {
    pub fn routes(&self) -> RouteView {
        let feed = self.linux.as_ref().map(|linux| linux.feed.clone());
        RouteView { topology: self.topology.clone(), slow_path: self.slow_path.clone(), feed }
    }
}

impl RouteView {
    /// The subnets, the static routes in the configuration's order, and then Linux's.
    pub fn all(&self) -> impl Iterator<Item = ListedRoute> {
        let connected = self.topology.addresses().map(|(interface, net)| {
            let on_link = [NextHop { link: interface.link, via: None }];
            ListedRoute::new(net.trunc(), Target::Via(&on_link), RouteSource::Connected)
        });
        let listed = (self.topology.routes.iter())
            .map(|route| ListedRoute::new(route.to, Target::of(route), RouteSource::Static));
        let mut last = None;
        connected
            .chain(listed)
            .chain(std::iter::from_fn(move || self.linux_routes(&mut last)).flatten())
    }

    /// Linux's among the next routes after `last`, as the forwarding table itself has them.
    fn linux_routes(&self, last: &mut Option<Prefix>) -> Option<Vec<ListedRoute>> {
        let (follower, slow_path) = (self.feed.as_ref()?.lock(), self.slow_path.lock());
        let some = Vec::from_iter(slow_path.stack.table().routes_after(*last).take(ROUTES_A_TURN));
        *last = Some(some.last()?.0);
        let listed = |(to, target): (Prefix, Target)| {
            Some(ListedRoute::new(to.into(), target, linux_source(&follower, to)?))
        };
        Some(some.into_iter().filter_map(listed).collect())
    }

    /// The route that packets to `ip` take.
    pub fn look_up(&self, ip: IpAddr) -> Option<ListedRoute> {
        let follower = self.feed.as_ref().map(RouteFeed::lock);
        let slow_path = self.slow_path.lock();
        let (to, target) = slow_path.stack.table().longest_match(ip)?;
        let is_subnet = self.topology.addresses().any(|(_, net)| Prefix::from(net) == to);
        let configured = match target {
            Target::Local | Target::Broadcast => RouteSource::Connected,
            _ if is_subnet => RouteSource::Connected,
            _ => RouteSource::Static,
        };
        let source = follower.and_then(|follower| linux_source(&follower, to));
        Some(ListedRoute::new(to.into(), target, source.unwrap_or(configured)))
    }
}

/// `None` if the route is the configuration's.
fn linux_source(follower: &Follower, to: Prefix) -> Option<RouteSource> {
    (!follower.is_configured(to))
        .then(|| RouteSource::Linux(follower.route(to).map(|(_, origin)| origin)))
}
