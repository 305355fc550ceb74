//! Collecting routes, and deciding which is kept when two have the same prefix.

use std::cmp::Ordering;
use std::collections::hash_map::Entry;

use foldhash::HashMap;
use ipnet::IpNet;

use super::{Checked, hops};
use crate::topology::{LinkId, MAX_EQUAL_HOPS, MAX_ROUTES, MAX_SHARES, Route, Topology};

/// A route's precedence. Of two routes for one prefix the lesser rank wins, as in Linux.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Preference {
    pub dead: bool,
    pub metric: u32,
    /// RFC 4191's preference: -1 for high, and 1 for low.
    pub preference: i8,
}

/// The result of adding a route to [`Routes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InsertResult {
    /// As a new prefix, or as more next hops of an old one.
    Added,
    /// It or the earlier route for its prefix is left out, for its rank.
    Outranked,
    /// It says nothing new.
    Repeated,
    /// Its prefix is a subnet of this link.
    Connected(LinkId),
}

/// The routes read so far: one for each prefix, in the order that they came.
pub struct Routes {
    list: Vec<Route>,
    /// Where each prefix stands in the list.
    places: HashMap<IpNet, (u32, Preference)>,
    connected: HashMap<IpNet, LinkId>,
}

impl Routes {
    pub fn new(topology: &Topology) -> Self {
        let connected = topology.addresses().map(|(on, net)| (net.trunc(), on.link)).collect();
        Self { list: Vec::new(), places: HashMap::default(), connected }
    }

    pub fn has(&self, to: IpNet) -> bool {
        self.places.contains_key(&to)
    }

    pub fn into_list(self) -> Vec<Route> {
        self.list
    }

    pub fn add(&mut self, route: Route, rank: Preference) -> Checked<InsertResult> {
        let to = route.to;
        if to != to.trunc() {
            return Err(format!("{to} has bits set past its prefix; write {}", to.trunc()));
        }
        if to.addr().is_ipv6()
            && route.next.iter().filter_map(|hop| hop.via).any(|via| via.is_ipv4())
        {
            return Err(format!(
                "{to} cannot go by an IPv4 gateway; give that router's IPv6 address"
            ));
        }
        if let Some(&link) = self.connected.get(&to) {
            return Ok(InsertResult::Connected(link));
        }
        let (index, best) = match self.places.entry(to) {
            Entry::Occupied(place) => place.into_mut(),
            Entry::Vacant(_) if self.list.len() == MAX_ROUTES => {
                return Err(format!("there may be {MAX_ROUTES} routes at most; aggregate some"));
            }
            Entry::Vacant(place) => {
                place.insert((self.list.len() as u32, rank));
                self.list.push(route);
                return Ok(InsertResult::Added);
            }
        };
        let old = &mut self.list[*index as usize];
        match rank.cmp(best) {
            Ordering::Equal => return join(old, &route),
            Ordering::Less => (*old, *best) = (route, rank),
            Ordering::Greater => {}
        }
        Ok(InsertResult::Outranked)
    }
}

/// Gives `old` the hops of a route of equal cost.
fn join(old: &mut Route, new: &Route) -> Checked<InsertResult> {
    if old == new {
        return Ok(InsertResult::Repeated);
    }
    if old.next.is_empty()
        || new.next.is_empty()
        || new.next.iter().any(|hop| old.next.contains(hop))
    {
        return Err(clash(old.to));
    }
    old.next = [&old.next[..], &new.next].concat().into();
    if old.next.len() > MAX_EQUAL_HOPS {
        let hops = old.weighted_hops();
        if hops.len() > MAX_EQUAL_HOPS || old.next.len() > MAX_SHARES {
            old.next = hops::by_weight(&hops)?;
        }
    }
    Ok(InsertResult::Added)
}

pub fn clash(to: IpNet) -> String {
    format!("{to} is already connected or routed; remove one of the two")
}
