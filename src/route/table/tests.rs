//! The table against a linear scan and `rte_fib`, and under a reader's eyes while it changes.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::atomic::{AtomicBool, AtomicU64};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use laneway_config::Config;
use laneway_packet::ip::write_header;
use laneway_qos::random::{Random, Seed};
use laneway_qos::units::{BitRate, Nanos};

use super::*;
use crate::dpdk::Eal;
use crate::dpdk::fib::{Fib4, Fib6};
use crate::route::{IpStack, Lookup, RouteSet};

const PORTS: usize = 8;

fn mac(last: u8) -> Mac {
    Mac::new([2, 0, 0, 0, 0, last])
}

fn gateway(port: usize) -> NextHop {
    NextHop { link: LinkId::untagged(port), via: Some(Ipv4Addr::new(192, 0, 2, port as u8).into()) }
}

/// Each port has one gateway, whose MAC is known. So a packet's port tells which route it took.
fn table() -> Table {
    let mut table = Table::new(&[mac(1); PORTS], None).unwrap();
    let interface = |link| Interface {
        name: String::new(),
        link,
        tags: Default::default(),
        mtu: 1500,
        addresses: Vec::new(),
    };
    table.set_interfaces(Arc::new(
        (0..PORTS).map(LinkId::untagged).map(|link| (link, interface(link))).collect(),
    ));
    for NextHop { link, via } in (0..PORTS).map(gateway) {
        table.set_neighbour(link, via.unwrap(), Some(mac(2)));
    }
    table
}

fn set(table: &mut Table, to: IpNet, port: Option<usize>) {
    let next = port.map(|port| [gateway(port)]);
    table.set_route(to.into(), next.as_ref().map(|next| Target::Via(next))).unwrap();
}

fn packet(to: IpAddr, source_port: u16) -> Vec<u8> {
    let mut packet = vec![0; 48];
    write_header(&mut packet, (to, to), 0, 64, 17).unwrap()[..2]
        .copy_from_slice(&source_port.to_be_bytes());
    packet
}

/// The port that an lcore would send by, or why it would not.
fn outcome(lookup: &Lookup, packet: &[u8]) -> Result<usize, DropReason> {
    let adjacency = lookup.adjacency(Ip::new(packet).unwrap()).unwrap();
    if adjacency.takes(48) { Ok(adjacency.port()) } else { Err(adjacency.refusal(48, 64)) }
}

fn port_for(table: &Table, to: IpAddr) -> Option<usize> {
    outcome(&table.fib.lookup(), &packet(to, 0)).ok()
}

fn address(bits: u128, v6: bool) -> IpAddr {
    if v6 { Ipv6Addr::from(bits).into() } else { Ipv4Addr::from((bits >> 96) as u32).into() }
}

/// Nested prefixes, crowded round a few addresses and both ends of the space. Few are short, since
/// each of those rewrites much of a root.
fn crowded_prefixes(random: &mut Random, v6: bool, count: usize) -> Vec<IpNet> {
    let mut wide = || u128::from(random.below(u64::MAX)) << 64 | u128::from(random.below(u64::MAX));
    let (centres, bits) = ([0, u128::MAX, 1 << 127, wide(), wide()], if v6 { 128 } else { 32 });
    let prefix = |n| {
        let near = centres[wide() as usize % 5] ^ wide() >> (8 + wide() % (bits - 8));
        let length = if n < 3 { 3 * n as u128 } else { 14 + wide() % (bits - 13) };
        IpNet::new_assert(address(near, v6), length as u8).trunc()
    };
    (0..count).map(prefix).collect()
}

/// A prefix's first and last address, and those just outside.
fn edges(net: IpNet) -> [IpAddr; 4] {
    let prefix = Prefix::from(net);
    let (first, last) = (prefix.bits(), prefix.end().bits());
    [first.wrapping_sub(1), first, last, last.wrapping_add(1)]
        .map(|bits| address(bits, prefix.is_v6()))
}

fn linear_scan(routes: &BTreeMap<IpNet, usize>, to: IpAddr) -> Option<usize> {
    let holding = routes.iter().filter(|(net, _)| net.contains(&to));
    holding.max_by_key(|(net, _)| net.prefix_len()).map(|(_, &port)| port)
}

fn by_rte_fib(routes: &BTreeMap<IpNet, usize>, probes: &[IpAddr]) -> Vec<Option<usize>> {
    let (mut v4, mut v6, mut hops) =
        (Vec::<(Ipv4Net, _)>::new(), Vec::<(Ipv6Net, _)>::new(), vec![0; probes.len()]);
    for (&net, &port) in routes {
        match net {
            IpNet::V4(net) => v4.push((net, port as u32 + 1)),
            IpNet::V6(net) => v6.push((net, port as u32 + 1)),
        }
    }
    let bits = probes.iter().map(|&ip| Prefix::from(ip).bits());
    if probes[0].is_ipv4() {
        let keys = Vec::from_iter(bits.map(|bits| (bits >> 96) as u32));
        Fib4::new(Eal::for_tests(), &v4).unwrap().lookup(&keys, &mut hops);
    } else {
        let keys = Vec::from_iter(bits.map(u128::to_be_bytes));
        Fib6::new(Eal::for_tests(), &v6).unwrap().lookup(&keys, &mut hops);
    }
    hops.into_iter().map(|hop| (hop as usize).checked_sub(1)).collect()
}

fn live_nodes(table: &mut Table) -> [usize; 4] {
    table.slots().map(|slots| slots.peak_and_live().1)
}

#[test]
fn after_any_changes_it_agrees_with_a_linear_scan_and_with_rte_fib() {
    for (seed, v6) in (0..6).map(|seed| (seed, seed % 2 == 1)) {
        let (mut random, mut table, mut routes) =
            (Random::new(Seed(seed)), table(), BTreeMap::new());
        let (empty, prefixes) = (live_nodes(&mut table), crowded_prefixes(&mut random, v6, 250));
        let probes = Vec::from_iter(prefixes.iter().copied().flat_map(edges));
        for step in 1..=3000 {
            // The table fills and empties by turns, so that its shape keeps changing.
            let adding = random.below(10) < if step / 500 % 2 == 0 { 8 } else { 2 };
            let net = prefixes[random.below(prefixes.len() as u64) as usize];
            let port = adding.then(|| random.below(PORTS as u64) as usize);
            set(&mut table, net, port);
            _ = port.map_or_else(|| routes.remove(&net), |_| None);
            routes.extend(port.map(|port| (net, port)));
            for to in if step % 100 == 0 { probes.clone() } else { edges(net).into() } {
                assert_eq!(
                    port_for(&table, to),
                    linear_scan(&routes, to),
                    "{to}, seed {seed}, step {step}"
                );
            }
            if step % 1400 == 0 {
                assert!(
                    probes.iter().map(|&to| port_for(&table, to)).eq(by_rte_fib(&routes, &probes))
                );
            }
        }
        routes.into_keys().for_each(|net| set(&mut table, net, None));
        assert_eq!(live_nodes(&mut table), empty, "seed {seed}");
    }
}

/// Neighbouring prefixes flap, so that the stable ones' subtables and guards come and go, and
/// adjacencies are freed and made again for other ports.
#[test]
fn a_reader_never_sees_a_stable_route_disturbed_and_memory_stays_flat() {
    let net = |text: String| text.parse::<IpNet>().unwrap();
    let each = |n| [format!("10.0.{n}.0/24"), format!("2001:db8:{n}::/48")];
    let flapping = |n| {
        [
            format!("10.0.{n}.128/25"),
            format!("10.0.{n}.64/26"),
            format!("2001:db8:{n}:8000::/50"),
            format!("2001:db8:{n}::8000/120"),
        ]
    };
    let mut table = table();
    let stable = Vec::from_iter((0..16).flat_map(|n| each(n).map(|text| (net(text), n % 2))));
    stable.iter().for_each(|&(net, port)| set(&mut table, net, Some(port)));
    let flapping = Vec::from_iter((0..16).flat_map(flapping).map(net));
    let (mut reader, done, rounds) = (table.reader(), AtomicBool::new(false), AtomicU64::new(0));
    std::thread::scope(|scope| {
        let reading = scope.spawn(|| {
            let packets =
                Vec::from_iter(stable.iter().map(|(net, port)| (packet(net.network(), 0), *port)));
            while !done.load(Relaxed) {
                reader.begin_round();
                packets.iter().for_each(|(packet, port)| {
                    assert_eq!(outcome(&reader.lookup(), packet), Ok(*port))
                });
                rounds.fetch_add(1, Release);
            }
        });
        let mut random = Random::new(Seed(1));
        for _ in 0..100 {
            for _ in 0..1000 {
                let port = (random.below(3) == 0).then(|| 2 + random.below(6) as usize);
                set(&mut table, flapping[random.below(flapping.len() as u64) as usize], port);
            }
            // On a busy machine the reader may not have run at all.
            let seen = rounds.load(Acquire);
            while rounds.load(Acquire) < seen + 2 && !reading.is_finished() {
                std::thread::yield_now();
            }
        }
        done.store(true, Relaxed);
    });
    let peaks = table.slots().map(|slots| slots.peak_and_live().0);
    assert!(peaks.iter().all(|&peak| peak < 3000), "{peaks:?} nodes after 100,000 changes");
}

#[test]
fn nothing_is_reused_until_every_reader_has_begun_a_round() {
    let mut table = table();
    let mut readers = [table.reader(), table.reader()];
    let flap = |table: &mut Table| {
        [Some(1), None]
            .into_iter()
            .for_each(|port| set(table, "10.0.0.0/25".parse().unwrap(), port));
        table.trie.guard_slots.peak_and_live().0
    };
    assert_eq!(flap(&mut table), 1);
    for (reader, peak) in [(0, 2), (1, 2)] {
        table.reclaim();
        readers[reader].begin_round();
        table.reclaim();
        assert_eq!(flap(&mut table), peak);
    }
}

#[test]
fn a_known_host_gets_its_own_adjacency_only_while_its_best_route_leads_onto_its_link() {
    let (mut table, host) = (table(), IpAddr::from([10, 0, 0, 9]));
    let on_link = |port| NextHop { link: LinkId::untagged(port), via: None };
    let set = |table: &mut Table, to: &str, next: &[NextHop]| {
        let target = (!next.is_empty()).then_some(Target::Via(next));
        table.set_route(to.parse::<IpNet>().unwrap().into(), target).unwrap();
        outcome(&table.fib.lookup(), &packet(host, 0))
    };
    let empty = live_nodes(&mut table);
    assert_eq!(set(&mut table, "10.0.0.0/24", &[on_link(1)]), Err(DropReason::NoNeighbour));
    table.set_neighbour(LinkId::untagged(1), host, Some(mac(9)));
    assert_eq!(port_for(&table, host), Some(1));
    assert_eq!(set(&mut table, "10.0.0.0/28", &[gateway(3)]), Ok(3));
    assert_eq!(set(&mut table, "10.0.0.9/32", &[on_link(1)]), Ok(1));
    assert_eq!(set(&mut table, "10.0.0.9/32", &[on_link(2)]), Err(DropReason::NoNeighbour));
    assert_eq!(set(&mut table, "10.0.0.9/32", &[]), Ok(3));
    assert_eq!(set(&mut table, "10.0.0.0/28", &[]), Ok(1));
    assert_eq!(set(&mut table, "10.0.0.0/24", &[]), Err(DropReason::NoRoute));
    assert_eq!(set(&mut table, "0.0.0.0/0", &[on_link(1)]), Ok(1));
    table.set_neighbour(LinkId::untagged(1), host, None);
    assert_eq!(port_for(&table, host), None);
    assert_eq!(set(&mut table, "0.0.0.0/0", &[]), Err(DropReason::NoRoute));
    assert_eq!(live_nodes(&mut table), empty);
}

#[test]
fn equal_cost_flows_are_shared_evenly_and_only_those_of_a_dead_link_move() {
    for to in ["10.0.0.1", "2001:db8::1"].map(|ip| ip.parse::<IpAddr>().unwrap()) {
        let mut table = table();
        table.set_route(to.into(), Some(Target::Via(&[1, 2, 3].map(gateway)))).unwrap();
        let ports = |table: &Table| {
            Vec::from_iter((0..9000).map(|flow| outcome(&table.fib.lookup(), &packet(to, flow))))
        };
        let share = |ports: &[_], port| ports.iter().filter(|&&taken| taken == Ok(port)).count();
        let before = ports(&table);
        // Four standard deviations of a binomial.
        assert!([1, 2, 3].iter().all(|&port| share(&before, port).abs_diff(3000) < 200));

        table.set_link_state(2, false);
        let after = ports(&table);
        assert!(
            before.iter().zip(&after).all(|(before, after)| before == after || *before == Ok(2))
        );
        assert!([1, 3].iter().all(|&port| share(&after, port).abs_diff(4500) < 200));
        [1, 3].into_iter().for_each(|port| table.set_link_state(port, false));
        assert_eq!(ports(&table)[0], Err(DropReason::LinkDown));
        [1, 2, 3].into_iter().for_each(|port| table.set_link_state(port, true));
        assert!(ports(&table) == before);
    }
}

#[test]
fn between_two_configurations_each_address_goes_straight_from_its_old_hop_to_its_new_one() {
    let mut random = Random::new(Seed(1));
    let prefixes = crowded_prefixes(&mut random, false, 120).split_off(3);
    let probes = Vec::from_iter(prefixes.iter().copied().flat_map(edges));
    let [old, new] = [(); 2].map(|()| {
        let routes = BTreeMap::from_iter(
            prefixes.iter().map(|&net| (net, random.below(6) as usize)).filter(|route| route.1 < 3),
        );
        let lines = Vec::from_iter(
            routes.iter().map(|(net, port)| format!("{{to: {net}, via: 192.0.{port}.2}}")),
        );
        let list = |line: fn(usize) -> String| Vec::from_iter((0..3).map(line)).join(", ");
        let config = format!(
            "{{ports: [{}], neighbours: [{}], routes: [{}]}}",
            list(|n| format!("{{name: p{n}, addresses: 192.0.{n}.1/24}}")),
            list(|n| format!("{{ip: 192.0.{n}.2, mac: '02:00:00:00:00:02'}}")),
            lines.join(", ")
        );
        (routes, Config::parse(&config).unwrap().topology)
    });
    let table = Table::new(&[mac(1); 3], None).unwrap();
    let mut stack =
        IpStack::with_topology(table, &old.1, Nanos::from_secs(1), &[BitRate::FASTEST; 3]).unwrap();
    let (reader, new_routes) = (stack.reader(), RouteSet::new(&new.1));
    let port = |to| outcome(&reader.lookup(), &packet(to, 0)).ok();
    let changes = new_routes.changes_from(&RouteSet::new(&old.1));
    assert_eq!(
        changes.len(),
        prefixes
            .iter()
            .collect::<BTreeSet<_>>()
            .iter()
            .filter(|net| old.0.get(net) != new.0.get(net))
            .count()
    );
    for (to, target) in changes {
        stack.set_route(to, target).unwrap();
        assert!(
            probes.iter().all(|&to| [&old.0, &new.0]
                .iter()
                .any(|routes| linear_scan(routes, to) == port(to)))
        );
    }
    assert!(probes.iter().all(|&to| linear_scan(&new.0, to) == port(to)));
}
