//! Routes as people and iproute2 write them. The dumps have the forms that iproute2 6.1 prints.

use super::*;
use crate::Config;

const PORTS: &str = "ports:
  - {name: eth0, addresses: [192.0.2.1/24, '2001:db8::1/64']}
  - {name: eth1, addresses: [10.1.0.1/24, 169.254.0.1/30]}
  - {name: eth2, addresses: [169.254.0.1/30]}
  - {name: bare}
";

fn shown(topology: &Topology, routes: &[Route]) -> Vec<String> {
    let line = |route: &Route| {
        let hops = route.weighted_hops().into_iter().map(|(hop, weight)| {
            let via = hop.via.map(|via| via.to_string()).unwrap_or_default();
            let weight = if weight > 1 { format!("*{weight}") } else { String::new() };
            format!(" {via}%{}{weight}", topology.name_of(hop.link))
        });
        match String::from_iter(hops).as_str() {
            "" => format!("{} {}", route.to, route.discard.name()),
            hops => format!("{}{hops}", route.to),
        }
    };
    routes.iter().map(line).collect()
}

/// The routes, and the notices.
fn load(text: &str) -> Checked<(Vec<String>, Vec<String>)> {
    let topology = Config::parse(PORTS).unwrap().topology;
    let mut routes = Routes::new(&topology);
    let notices = file::load(text, &topology, &mut routes)?;
    Ok((shown(&topology, &routes.into_list()), notices.into_iter().map(|n| n.text).collect()))
}

fn listed(routes: &str) -> Checked<Vec<String>> {
    let config = Config::parse(&format!("{PORTS}routes: [{routes}]")).map_err(|e| e.problem)?;
    Ok(shown(&config.topology, &config.topology.routes))
}

/// A file, its one route, and words of its one notice.
#[rustfmt::skip]
const LOADS: &[(&str, &str, &str)] = &[
    ("20.0.0.0/8 192.0.2.2, 192.0.2.3 # two", "20.0.0.0/8 192.0.2.2%eth0 192.0.2.3%eth0", ""),
    ("20.0.0.0/8;via;fe80::2;fe80::3;port;eth1", "20.0.0.0/8 fe80::2%eth1 fe80::3%eth1", ""),
    ("# old line ends\r20.0.0.0/8 dev eth0\r", "20.0.0.0/8 %eth0", ""),
    ("# nothing\n", "", "no routes"),
    ("20.0.0.0/8 via blackhole", "20.0.0.0/8 blackhole", ""),
    ("20.0.0.0/8 192.0.2.2\n20.0.0.0/8 10.1.0.2", "20.0.0.0/8 192.0.2.2%eth0 10.1.0.2%eth1", ""),
    ("default via 192.0.2.2 dev eth0 proto dhcp src 192.0.2.1 metric 100 ", "0.0.0.0/0 192.0.2.2%eth0", ""),
    ("default via inet6 fe80::2 dev eth0", "0.0.0.0/0 fe80::2%eth0", ""),
    ("default via fe80::2 dev eth0", "::/0 fe80::2%eth0", ""),
    ("default dev eth1 scope link", "0.0.0.0/0 %eth1", ""),
    ("default dev eth1 metric 1024 pref medium", "::/0 %eth1", ""),
    ("unreachable default dev lo metric 4000 pref medium", "::/0 unreachable", ""),
    ("prohibit 20.0.0.9", "20.0.0.9/32 prohibit", ""),
    ("blackhole 20.0.0.0/8 nhid 4 dev lo\n\tnh_info id 4 blackhole", "20.0.0.0/8 blackhole", ""),
    ("20.0.0.9 via 172.16.0.1 dev eth0 onlink linkdown", "20.0.0.9/32 172.16.0.1%eth0", ""),
    ("unicast 20.0.0.0/8 via 192.0.2.2 dev eth0 table main proto boot scope global", "20.0.0.0/8 192.0.2.2%eth0", ""),
    ("20.0.0.0/8 via \x1b[35m192.0.2.2 \x1b[0mdev \x1b[1;36meth0 \x1b[0m", "20.0.0.0/8 192.0.2.2%eth0", ""),
    ("20.0.0.9 \n\tnexthop via 192.0.2.2 dev eth0 weight 6 \n\tnexthop dev eth1 weight 2 dead linkdown", "20.0.0.9/32 192.0.2.2%eth0*3 %eth1", ""),
    ("default \\\tnexthop via 192.0.2.2 dev eth0 weight 1 \\\tnexthop via inet6 fe80::2 dev eth1 weight 1", "0.0.0.0/0 192.0.2.2%eth0 fe80::2%eth1", ""),
    ("192.0.2.0/24 dev eth0 proto kernel scope link src 192.0.2.1", "", ""),
    ("192.0.2.0/24 via 10.1.0.2 dev eth1 metric 20", "", "own subnet"),
    ("default via 10.1.0.2 metric 600\ndefault via 192.0.2.2 metric 100", "0.0.0.0/0 192.0.2.2%eth0", "line 2: the prefix has routes of different"),
    ("default via 10.1.0.2 dead linkdown\ndefault via 192.0.2.2 metric 9", "0.0.0.0/0 192.0.2.2%eth0", "only the best"),
    ("default via fe80::2 dev eth0 pref high\ndefault via fe80::3 dev eth0 pref low", "::/0 fe80::2%eth0", "only the best"),
    ("default via 10.1.0.2 proto dhcp\ndefault via 10.1.0.2 proto static", "0.0.0.0/0 10.1.0.2%eth1", "came before"),
    ("default via 10.1.0.2 mtu lock 1400 rtt 10ms features ecn congctl cubic", "0.0.0.0/0 10.1.0.2%eth1", "`mtu` is ignored"),
    ("default via fe80::2 dev eth0 proto ra expires 1799sec pref medium", "::/0 fe80::2%eth0", "`expires`"),
    ("default via 10.1.0.2 dev eth1 table 100\nblackhole default table 7", "", "line 1 and 1 more: left out"),
    ("local 127.0.0.0/8 dev lo table local proto kernel scope host src 127.0.0.1", "", "local"),
    ("fe80::/64 dev eth0 proto kernel metric 256\n169.254.0.0/16 dev veth7", "", "link-local"),
    ("20.0.0.0/8 tos 0x10 via 192.0.2.2 dev eth0", "", "`tos`"),
    ("3fff::/20 from 2001:db8::/48 via 2001:db8::2 dev eth0", "", "`from`"),
    ("20.0.0.0/8  encap mpls  100/200 via 192.0.2.2 dev eth0", "", "`encap`"),
    ("default via fe80::2 dev enp1s0\n2001:db8::/64 dev enp1s0 proto kernel", "::/0 fe80::2%eth0", "`enp1s0` is taken to be `eth0`"),
    ("default via 10.1.0.2 dev enp2s0", "0.0.0.0/0 10.1.0.2%eth1", "`enp2s0` is taken to be `eth1`"),
    ("20.0.0.0/8 via 172.17.0.2 dev docker0\n172.17.0.0/16 dev docker0 proto kernel", "", "`docker0` is left out"),
    (r#"[{"dst":"default","via":{"family":"inet6","host":"fe80::2"},"dev":"eth0","flags":["onlink"]}] []"#, "0.0.0.0/0 fe80::2%eth0", ""),
    (r#"[{"type":"prohibit","dst":"default","dev":"lo","metric":1,"flags":[],"pref":"low"}]"#, "::/0 prohibit", ""),
    (r#"[{"dst":"20.0.0.9","nexthops":[{"gateway":"10.1.0.2","weight":2},{"dev":"eth0","weight":1}]}]"#, "20.0.0.9/32 10.1.0.2%eth1*2 %eth0", ""),
    (r#"[{"dst":"20.0.0.9","dev":"eth0","metrics":[{"mtu":1400,"ecn":null}]}]"#, "20.0.0.9/32 %eth0", "route 1: the route's `mtu`"),
];

#[test]
fn each_line_of_ip_route_is_loaded_or_accounted_for() {
    for &(text, route, notice) in LOADS {
        let (routes, notices) = load(text).expect(text);
        assert_eq!(routes.join("\n"), route, "{text}");
        assert_eq!(notices.len(), usize::from(!notice.is_empty()), "{text}: {notices:?}");
        assert!(notices.concat().contains(notice), "{text}: {notices:?}");
    }
}

#[test]
fn a_line_that_cannot_be_read_is_blamed_on_the_right_word_or_program() {
    for (text, words) in [
        ("20.0.0.0/8 via 192.0.2.2 dev eth0 metirc 5", "line 1: `metirc`"),
        ("20.0.0.0/8 via 192.0.2.256 dev eth0", "`192.0.2.256`"),
        ("20.0.0.0/33 via 192.0.2.2", "`20.0.0.0/33`"),
        ("20.0.0.0 255.0.0.0 192.0.2.2 dev eth0", "`20.0.0.0` is not a prefix"),
        ("0.0.0.0 via 192.0.2.2", "`0.0.0.0` is not a prefix"),
        ("20.0.0.0/8 dev eht0", "`eht0`"),
        ("20.0.0.0/8 dev", "`dev` has no value"),
        ("20.0.0.0/8 dev eth0 via", "`via` has no gateway"),
        ("20.0.0.0/8\n30.0.0.0/8 dev eth0", "line 1: the route leads nowhere"),
        ("20.0.0.0/8\n nexthop via 192.0.2.2 weight 0", "line 2: `weight 0`"),
        ("20.0.0.0/8 192.0.2.2 192.0.2.3 weight 2", "`nexthop`"),
        ("blackhole 20.0.0.0/8 via 192.0.2.2", "takes no gateway"),
        ("192.0.2.0/24 via 10.1.0.2", "already connected"),
        ("prefix,gateway", "PREFIX via GATEWAY"),
        ("Codes: K - kernel route, C - connected, S - static,", "FRR"),
        ("B>* 20.0.0.0/8 [20/0] via 192.0.2.2, eth0, weight 1, 00:01:02", "FRR"),
        ("BIRD 2.0.12 ready.", "BIRD"),
        ("20.0.0.0/8           unicast [peer 12:00:00.000] * (100) [AS64500i]", "BIRD"),
        ("20.0.0.0/8         via 192.0.2.2 on eth0 [peer 12:00:00] * (100)", "BIRD"),
        ("TABLE_DUMP2|1|B|192.0.2.2|64500|20.0.0.0/8|64500|IGP|192.0.2.2|0|0||NAG||", "awk"),
        ("Kernel IP routing table", "netstat"),
        ("ip route add 20.0.0.0/8 via 192.0.2.2", "a command"),
        ("\x1f\u{fffd}\x08\0", "not text"),
        (r#"{"20.0.0.0/8": [{"protocol": "bgp"}]}"#, "`ip -json route`"),
        (r#"[{"dst":"20.0.0.0/8","dev":"eth0"}"#, "`ip -json route`"),
    ] {
        let problem = load(text).expect_err(text);
        assert!(problem.contains(words), "{text}: {problem}");
    }
}

#[test]
fn buckets_follow_any_weights_and_the_lightest_gateway_keeps_one() {
    let hop = |port| NextHop { link: LinkId::untagged(port), via: None };
    for weights in [&[1, 3][..], &[100, 99], &[7, 90, 33], &[256, 255, 1], &[u32::MAX, 1]] {
        let hops = Vec::from_iter((0..).map(hop).zip(weights.iter().copied()));
        let next = hops::by_weight(&hops).unwrap();
        let total: f64 = weights.iter().copied().map(f64::from).sum();
        for (hop, weight) in hops {
            let buckets = next.iter().cycle().take(256).filter(|&&next| next == hop).count();
            let error = buckets as f64 - 256.0 * f64::from(weight) / total;
            assert!(buckets > 0 && error.abs() < 2.0, "{weights:?}: {buckets}");
        }
    }
}

#[test]
fn sensible_routes_are_taken() {
    for (routes, expected) in [
        ("{to: default, port: eth0}", "0.0.0.0/0 %eth0, ::/0 %eth0"),
        ("{to: default, port: eth1}", "0.0.0.0/0 %eth1"),
        ("{to: default, port: bare}", "0.0.0.0/0 %bare, ::/0 %bare"),
        (
            "{to: default, via: blackhole}, {to: default, via: 10.1.0.2}",
            "0.0.0.0/0 10.1.0.2%eth1, ::/0 blackhole",
        ),
        ("{to: 0.0.0.0/0, via: 'fe80::2%eth1'}", "0.0.0.0/0 fe80::2%eth1"),
        ("{to: 20.0.0.0/8, via: 0.0.0.0, port: eth1}", "20.0.0.0/8 %eth1"),
        ("{to: 20.0.0.0/8, via: prohibit, port: eth1}", "20.0.0.0/8 prohibit"),
        ("{to: 20.0.0.0/8, via: 169.254.0.2, port: eth2}", "20.0.0.0/8 169.254.0.2%eth2"),
    ] {
        assert_eq!(listed(routes).expect(routes).join(", "), expected);
    }
}

#[test]
fn routes_that_could_mean_two_things_are_refused() {
    for (routes, words) in [
        ("{to: default, via: [192.0.2.2, '2001:db8::2']}", "0.0.0.0/0"),
        ("{to: default, via: 10.1.0.2}, {to: default, port: eth1}", "default route already"),
        ("{to: default, via: 169.254.0.2}", "add `port`"),
        ("{to: default, via: 'fe80::2%eth1', port: eth0}", "two links"),
        ("{to: default, via: eth0}", "after `port`"),
    ] {
        let problem = listed(routes).expect_err(routes);
        assert!(problem.contains(words), "{routes}: {problem}");
    }
}
