//! The router's copy of Linux's routing table, and the route that it chooses for each prefix.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;

use laneway_config::Linux;

use super::message::{Change, Hop, Path, Route};
use super::paths::{PathId, Paths};
use crate::route::{Prefix, Target};

/// Orders the routes of one prefix as Linux prefers them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    to: Prefix,
    /// False for Linux's own addresses, which it looks at first.
    is_routed: bool,
    metric: u32,
    /// Its place among routes that are equal in the rest, as `ip route append` makes them.
    rank: u8,
}

impl Key {
    fn of(route: &Route) -> Self {
        let is_routed = route.table != Linux::LOCAL_TABLE;
        Self { to: route.to.into(), is_routed, metric: route.metric, rank: 0 }
    }

    fn all_ranks(self) -> RangeInclusive<Self> {
        Self { rank: 0, ..self }..=Self { rank: u8::MAX, ..self }
    }
}

#[derive(Clone, Copy)]
struct Entry {
    path: PathId,
    protocol: u8,
    variant: u8,
    /// The [`Mirror::generation`] in which Linux last showed it.
    seen: u16,
}

/// Where in Linux's table a route stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// Who installed it, numbered as in `rt_protos`.
    pub protocol: u8,
    pub metric: u32,
}

impl Origin {
    /// As `ip route` prints it.
    pub fn protocol_name(self) -> String {
        let name = match self.protocol {
            2 => "kernel",
            3 => "boot",
            4 | 196 => "static",
            9 => "ra",
            11 => "zebra",
            12 => "bird",
            16 => "dhcp",
            42 => "babel",
            186 => "bgp",
            187 => "isis",
            188 => "ospf",
            189 => "rip",
            190 => "ripng",
            192 => "eigrp",
            number => return number.to_string(),
        };
        name.to_owned()
    }
}

/// A notification that does not say enough, so that only a dump can tell what Linux now has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ambiguous;

/// A copy of one of Linux's routing tables, and of its own addresses.
#[derive(Default)]
pub struct Mirror {
    routes: BTreeMap<Key, Entry>,
    pub paths: Paths,
    /// The prefixes whose [best](Self::best) route may have changed.
    pub changed: VecDeque<Prefix>,
    pub max_routes: usize,
    /// The routes that there was no room for since the last [marking](Self::begin_marking).
    pub refused: u64,
    /// The routes that are not Linux's own addresses.
    count: usize,
    generation: u16,
    last_dumped: Option<Key>,
    /// IPv6 keys that may have several routes. A dump leaves out any that stands between the hops of a
    /// multipath route, so each change to these may uncover one.
    crowded: BTreeSet<Key>,
}

impl Mirror {
    pub fn count(&self) -> usize {
        self.count
    }

    /// The route of the lowest metric that can be used.
    pub fn best(&self, to: Prefix) -> Option<(Target<'_>, Origin)> {
        let first = Key { to, is_routed: false, metric: 0, rank: 0 };
        self.routes.range(first..).take_while(|(key, _)| key.to == to).find_map(|(key, entry)| {
            let origin = Origin { protocol: entry.protocol, metric: key.metric };
            Some((self.paths.target(entry.path)?, origin))
        })
    }

    /// Takes on a notification.
    pub fn apply(&mut self, change: Change, route: Route) -> Result<(), Ambiguous> {
        let key = Key::of(&route);
        let (was_crowded, applied) =
            (self.crowded.contains(&key), self.apply_to(key, change, route));
        if applied.is_err() && key.to.is_v6() {
            self.crowded.insert(key);
        }
        if was_crowded { Err(Ambiguous) } else { applied }
    }

    fn apply_to(&mut self, key: Key, change: Change, route: Route) -> Result<(), Ambiguous> {
        let mut equals = self.routes.range(key.all_ranks());
        let (key, old) = match (equals.next(), equals.next()) {
            (None, _) if change == Change::Remove => return Ok(()),
            (None, _) => {
                self.set(key, route);
                return Ok(());
            }
            (Some((&key, &old)), None) => (key, old),
            (Some(_), Some(_)) => return Err(Ambiguous),
        };
        let old_path = self.paths.get(old.path);
        // IPv6 keeps a route for each next hop, and adds or removes them one at a time.
        let members = match (old_path, &route.path) {
            (Path::Hops(old), Path::Hops(named)) if key.to.is_v6() => Some((old, named)),
            _ => None,
        };
        let is_named = |hop: &Hop, named: &[Hop]| named.iter().any(|other| other.is_same_way(hop));
        let is_same = *old_path == route.path
            && (old.protocol, old.variant) == (route.protocol, route.variant);
        match (change, members) {
            (Change::Set, _) => self.set(key, route),
            (Change::Add, _) if is_same => self.set(key, route),
            (Change::Add, Some((old, named))) if old.iter().all(|hop| is_named(hop, named)) => {
                self.set(key, route)
            }
            (Change::Remove, _) if is_same => self.remove(key),
            (Change::Remove, Some((hops, named)))
                if named.iter().all(|hop| is_named(hop, hops)) =>
            {
                match Vec::from_iter(hops.iter().copied().filter(|hop| !is_named(hop, named))) {
                    rest if rest.is_empty() => self.remove(key),
                    rest => self.set(
                        key,
                        Route { path: Path::Hops(rest), protocol: old.protocol, ..route },
                    ),
                }
            }
            _ => return Err(Ambiguous),
        }
        Ok(())
    }

    /// From here on, each route that Linux shows is marked, so that the rest can be [swept](Self::sweep).
    pub fn begin_marking(&mut self) {
        (self.generation, self.refused) = (self.generation.wrapping_add(1), 0);
    }

    pub fn begin_dump(&mut self) {
        self.last_dumped = None;
    }

    /// Takes on the next route of a dump.
    pub fn apply_dumped(&mut self, route: Route) {
        let mut key = Key::of(&route);
        if let Some(last) = self.last_dumped.filter(|last| key.all_ranks().contains(last)) {
            // A dump of a table that is changing can repeat a route.
            let is_repeat = self.routes.get(&last).is_some_and(|entry| {
                *self.paths.get(entry.path) == route.path
                    && (entry.protocol, entry.variant) == (route.protocol, route.variant)
            });
            key.rank = last.rank.saturating_add(u8::from(!is_repeat));
        }
        self.last_dumped = Some(key);
        self.set(key, route);
    }

    /// Removes the routes of one IP version that have not been marked, and returns how many.
    pub fn sweep(&mut self, v6: bool) -> usize {
        let is_stale =
            |key: &Key, entry: &Entry| key.to.is_v6() == v6 && entry.seen != self.generation;
        let stale = self.routes.iter().filter(|(key, entry)| is_stale(key, entry));
        let stale = Vec::from_iter(stale.map(|(&key, _)| key));
        stale.iter().for_each(|&key| self.remove(key));
        // Only a multipath route can hide another.
        self.crowded.retain(|key| {
            let is_multipath = |entry: &Entry| matches!(self.paths.get(entry.path), Path::Hops(hops) if hops.len() > 1);
            !v6 || self.routes.range(key.all_ranks()).any(|(_, entry)| is_multipath(entry))
        });
        stale.len()
    }

    /// Notes the routes that a change of a tap or of a nexthop object has touched.
    pub fn refresh(&mut self) {
        let paths = self.paths.refresh();
        if !paths.is_empty() {
            let touched = self.routes.iter().filter(|(_, entry)| paths.contains(&entry.path));
            self.changed.extend(touched.map(|(key, _)| key.to));
        }
    }

    fn set(&mut self, key: Key, Route { path, protocol, variant, .. }: Route) {
        if key.is_routed && self.count >= self.max_routes && !self.routes.contains_key(&key) {
            self.refused += 1;
            return;
        }
        let path = self.paths.acquire(path);
        let old = self.routes.insert(key, Entry { path, protocol, variant, seen: self.generation });
        match old {
            Some(old) => self.paths.release(old.path),
            None => self.count += usize::from(key.is_routed),
        }
        if old.is_none_or(|old| old.path != path) {
            self.changed.push_back(key.to);
        }
    }

    fn remove(&mut self, key: Key) {
        if let Some(old) = self.routes.remove(&key) {
            self.paths.release(old.path);
            self.count -= usize::from(key.is_routed);
            self.changed.push_back(key.to);
        }
    }
}
