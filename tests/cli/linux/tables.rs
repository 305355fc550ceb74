//! Comparing the router's forwarding table with Linux's, as `ip` shows that.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use serde::Deserialize;

use super::*;

const TAPS: [&str; 2] = ["lan", "wan"];
const SUBNETS: [&str; 4] = ["10.0.0.0/24", "10.1.0.0/24", "2001:db8::/64", "2001:db8:1::/64"];

/// Each prefix with its type, or with its hops in order and their weights in lowest terms.
pub type Routes = BTreeMap<IpNet, String>;

/// A route, a next hop, a nexthop object or a link in `ip`'s JSON.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Listed {
    dst: String,
    r#type: Option<String>,
    protocol: Option<String>,
    metric: u32,
    dev: String,
    ifname: String,
    gateway: Option<String>,
    via: Option<BTreeMap<String, String>>,
    weight: Option<u32>,
    flags: Vec<String>,
    nexthops: Vec<Listed>,
    nhid: Option<u32>,
    id: u32,
    #[serde(deserialize_with = "members")]
    group: Vec<Listed>,
}

/// A link's `group` is a name.
fn members<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<Listed>, D::Error> {
    Ok(serde_json::from_value(serde_json::Value::deserialize(from)?).unwrap_or_default())
}

fn describe(mut hops: Vec<(String, Option<String>, u32)>) -> String {
    hops.sort();
    hops.dedup_by(|later, first| {
        let is_same = (&later.0, &later.1) == (&first.0, &first.1);
        first.2 += if is_same { later.2 } else { 0 };
        is_same
    });
    let divisor = (1..=256).rev().find(|n| hops.iter().all(|hop| hop.2 % n == 0)).unwrap();
    let each = |(port, via, weight): (String, Option<String>, u32)| {
        format!("{port} {} x{}; ", via.unwrap_or_default(), weight / divisor)
    };
    hops.into_iter().map(each).collect()
}

pub fn of_linux(hosts: &Hosts) -> Routes {
    let list = |what: &str| -> Vec<Listed> {
        serde_json::from_str(&hosts.sh("r", &format!("ip -j {what}"))).unwrap()
    };
    let objects = list("nexthop show");
    let object = |id| objects.iter().find(|object| object.id == id).cloned().unwrap_or_default();
    // Linux does not flag a route by an IPv6 gateway that is added while its link has no carrier.
    let links = list("link show");
    let has_carrier = |name: &str| {
        links
            .iter()
            .any(|link| link.ifname == name && link.flags.iter().any(|flag| flag == "LOWER_UP"))
    };
    let mut table = Routes::new();
    for (family, default, host) in [("-4", "0.0.0.0/0", 32), ("-6", "::/0", 128)] {
        let mut routes = list(&format!("{family} route show"));
        routes.sort_by_key(|route| route.metric);
        for route in routes.into_iter().filter(|route| route.protocol.as_deref() != Some("76")) {
            let to = match &*route.dst {
                "default" => default.to_owned(),
                net if net.contains('/') => net.to_owned(),
                address => format!("{address}/{host}"),
            };
            let kind = route.r#type.clone();
            let hops = match route.nhid.map(object) {
                Some(one) if one.group.is_empty() => vec![one],
                Some(several) => Vec::from_iter(
                    several
                        .group
                        .iter()
                        .map(|member| Listed { weight: member.weight, ..object(member.id) }),
                ),
                None if route.nexthops.is_empty() => vec![route],
                None => route.nexthops,
            };
            let is_usable = |hop: &Listed| {
                TAPS.contains(&&*hop.dev)
                    && has_carrier(&hop.dev)
                    && !hop.flags.iter().any(|flag| flag == "dead" || flag == "linkdown")
            };
            let hops = Vec::from_iter(hops.into_iter().filter(is_usable).map(|hop| {
                let via = hop.gateway.or(hop.via.map(|via| via["host"].clone()));
                (hop.dev, via, hop.weight.unwrap_or(1))
            }));
            if !(SUBNETS.contains(&&*to)
                || to.starts_with("fe80")
                || kind.is_none() && hops.is_empty())
            {
                table
                    .entry(to.parse().unwrap())
                    .or_insert_with(|| kind.unwrap_or_else(|| describe(hops)));
            }
        }
    }
    table
}

pub fn of_router(hosts: &Hosts) -> Routes {
    #[derive(Deserialize)]
    struct Hop {
        port: String,
        via: Option<String>,
        weight: Option<u32>,
    }
    #[derive(Deserialize)]
    struct Route {
        to: String,
        source: String,
        discard: Option<String>,
        next: Vec<Hop>,
    }
    #[derive(Deserialize)]
    struct Shown {
        routes: Vec<Route>,
    }
    let shown: Shown =
        serde_json::from_str(&hosts.lab.text(&format!("show routes --json {SOCKET}"))).unwrap();
    let is_routed = |route: &Route| {
        route.source == "linux" && !matches!(route.discard.as_deref(), Some("local" | "broadcast"))
    };
    let entry = |Route { to, discard, next, .. }| {
        let hops = next.into_iter().map(|hop| (hop.port, hop.via, hop.weight.unwrap_or(1)));
        (to.parse().unwrap(), discard.unwrap_or_else(|| describe(hops.collect())))
    };
    shown.routes.into_iter().filter(is_routed).map(entry).collect()
}

/// Waits for the two tables to be equal, and returns them. `after` is what happened last.
#[track_caller]
pub fn await_equal(hosts: &Hosts, after: &str) -> Routes {
    let start = Instant::now();
    loop {
        let is_late = start.elapsed() > Duration::from_secs(20);
        within(60, "the router was in step", || status(hosts)["in_step"] == true);
        let (linux, router) = (of_linux(hosts), of_router(hosts));
        if linux == router {
            return linux;
        }
        let differing =
            linux.keys().chain(router.keys()).filter(|to| linux.get(to) != router.get(to));
        let differing =
            Vec::from_iter(differing.take(9).map(|to| (to, linux.get(to), router.get(to))));
        assert!(!is_late, "after {after}, Linux and the router differ: {differing:#?}");
        std::thread::sleep(Duration::from_millis(100));
    }
}
