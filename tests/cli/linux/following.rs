//! The forwarding table follows Linux's, whatever `ip` does to that.

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use rustix::process::Signal;

use super::tables::{await_equal, of_router};
use super::*;
use crate::support::hosts::B;

const ROUTES: &str = "nexthop replace id 1 via 10.0.0.2 dev lan
nexthop replace id 2 via 10.1.0.2 dev wan
nexthop replace id 3 group 1/2,3
nexthop replace id 4 via 2001:db8:1::2 dev wan
route replace 20.0.0.0/8 via 10.1.0.2
route replace 20.0.0.0/8 via 10.0.0.2 metric 9
route replace 21.0.0.0/8 nexthop via 10.0.0.2 nexthop via 10.1.0.2 weight 2
route replace 22.0.0.0/8 nhid 2
route replace 23.0.0.0/8 nhid 3
route replace 24.0.0.0/8 via inet6 2001:db8:1::2 dev wan
route replace 25.0.0.0/8 nhid 4
route replace blackhole 26.0.0.0/8
route replace unreachable 2001:db8:20::/48
route replace 2001:db8:21::/48 via 2001:db8:1::2
route replace 2001:db8:22::/48 nhid 4
route replace 2001:db8:23::/48 nexthop via 2001:db8::2 nexthop via 2001:db8:1::2";

fn await_taps(hosts: &Hosts) {
    eventually("both taps were up with their addresses", || {
        let shown = hosts.sh("r", "ip -br address show up");
        ["10.0.0.1/", "10.1.0.1/", "2001:db8::1/", "2001:db8:1::1/"]
            .iter()
            .all(|own| shown.contains(own))
            && !hosts.sh("r", "ip -br link; ip route; ip -6 route").contains("linkdown")
            && !hosts.sh("r", "ip link").contains("NO-CARRIER")
    });
}

#[test]
fn the_tables_are_equal_after_each_event_that_linux_keeps_quiet_about() {
    let Some(hosts) = Hosts::new() else { return };
    let router = hosts.start(&example("{}"));
    let quiet_objects = "echo 0 > /proc/sys/net/ipv4/nexthop_compat_mode; ip nexthop del id 4";
    for (event, undo) in [
        ("ip link set wan down", "ip link set wan up"),
        ("ip link del wan", "true"),
        ("ip link set rb down", "ip link set rb up"),
        ("ip address del 10.1.0.1/24 dev wan", "true"),
        ("ip nexthop del id 2", "true"),
        ("ip -6 route del 2001:db8:23::/48 via 2001:db8::2", "true"),
        ("ip nexthop replace id 2 via 10.1.0.9 dev wan", "true"),
        (quiet_objects, "true"),
    ] {
        await_taps(&hosts);
        assert_eq!(batch(&hosts, ROUTES), "");
        let before = await_equal(&hosts, "adding the routes");
        assert_eq!(before.len(), 11);
        hosts.sh("r", event);
        eventually("the router's table changed", || of_router(&hosts) != before);
        await_equal(&hosts, event);
        hosts.sh("r", undo);
        await_taps(&hosts);
        await_equal(&hosts, undo);
    }
    router.stop(Signal::INT);
}

struct Commands(Xoshiro256PlusPlus);

impl Commands {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.0.next_u32() as usize % choices.len()]
    }

    fn hop(&mut self, v6: bool) -> &'static str {
        let of_v6 =
            ["2001:db8::2 dev lan", "2001:db8:1::2 dev wan", "fe80::7 dev wan", "fe80::8 dev x0"];
        let of_v4 = ["10.0.0.2 dev lan", "10.1.0.2 dev wan", "10.1.0.3 dev wan", "10.9.0.2 dev x0"];
        self.pick(if v6 { &of_v6 } else { &of_v4 })
    }

    fn next(&mut self) -> String {
        let v6 = self.0.next_u32().is_multiple_of(2);
        let to = match v6 {
            true => {
                self.pick(&["::/0", "2001:db8:20::/44", "2001:db8:20::/48", "2001:db8:20::1/128"])
            }
            false => {
                self.pick(&["0.0.0.0/0", "20.0.0.0/8", "20.0.0.0/25", "20.0.0.1/32", "10.1.0.2/32"])
            }
        };
        let verb = self.pick(&["add", "replace", "append", "del"]);
        let route = format!("{to} metric {}", self.pick(&["5", "20"]));
        let [id, other] = [(); 2].map(|()| self.pick(&["1", "2", "3", "4"]));
        let (group, link) =
            (self.pick(&["11", "12"]), self.pick(&["lan", "wan", "x0", "x1", "rb"]));
        match self.0.next_u32() % 40 {
            0..10 => format!("route {verb} {route} via {}", self.hop(v6)),
            10..14 => format!(
                "route {verb} {route} nexthop via {} weight {id} nexthop via {}",
                self.hop(v6),
                self.hop(v6)
            ),
            14..16 => format!(
                "route {verb} {} {route}",
                self.pick(&["blackhole", "unreachable", "prohibit"])
            ),
            16..21 => format!("route {verb} {route} nhid {}", self.pick(&[id, group])),
            21..23 => format!("route del {route}"),
            23 => format!("route {verb} {route} dev lan{}", self.pick(&["", " mtu 1400"])),
            24 => format!("route {verb} 20.0.0.0/8 via inet6 {}", self.hop(true)),
            25..29 => format!("nexthop replace id {id} via {}", self.hop(v6)),
            29..31 => format!("nexthop replace id {group} group {id}/{other},2"),
            31 => format!("nexthop del id {}", self.pick(&[id, group])),
            32 => format!("link set {link} down"),
            33 => self
                .pick(&["link del wan", "address flush dev lan", "address del 10.1.0.1/24 dev wan"])
                .to_owned(),
            _ => format!("link set {link} up"),
        }
    }
}

#[test]
fn the_tables_are_equal_after_random_ip_commands() {
    let Some(hosts) = Hosts::new() else { return };
    let router = hosts.start(&example("{}"));
    hosts.sh("r", "echo 0 > /proc/sys/net/ipv6/conf/default/disable_ipv6; ip link add x0 up type veth peer name x1");
    hosts.sh("r", "ip link set x1 up; ip address add 10.9.0.1/24 dev x0");
    let rounds = std::env::var("LANEWAY_ROUNDS").map_or(60, |rounds| rounds.parse().unwrap());
    let (mut commands, mut routes_seen) = (Commands(Xoshiro256PlusPlus::seed_from_u64(17)), 0);
    for round in 0..rounds {
        let some = Vec::from_iter((0..1 + round % 20).map(|_| commands.next())).join("\n");
        batch(&hosts, &some);
        routes_seen += await_equal(&hosts, &format!("round {round}:\n{some}\n")).len();
    }
    assert!(routes_seen > 2 * rounds, "the tables must not have been empty");
    router.stop(Signal::INT);
}

/// A command for each of `count` /24s from `first`.0.0.0 on, and for as many /48s.
pub fn many(verb: &str, first: u32, count: u32) -> String {
    let each = |n: u32| {
        let (high, middle, low) = (first + (n >> 16), n >> 8 & 255, n & 255);
        format!(
            "route {verb} {high}.{middle}.{low}.0/24 via 10.0.0.2\n\
             route {verb} 2a00:{high}:{:x}::/48 via 2001:db8::2\n",
            n & 0xffff
        )
    };
    (0..count).map(each).collect()
}

#[test]
fn lost_notifications_are_made_up_for_by_a_dump() {
    let Some(hosts) = Hosts::new() else { return };
    let mut router = hosts.start(&example("{max_routes: 4000}"));
    batch(&hosts, &many("add", 20, 1000));
    assert_eq!(await_equal(&hosts, "adding routes").len(), 2000);
    router.signal(Signal::STOP);
    let flap = many("add", 30, 1000) + &many("del", 30, 1000);
    batch(&hosts, &(flap.repeat(3) + &many("del", 20, 700) + &many("add", 40, 500)));
    router.signal(Signal::CONT);
    router.await_log("changed faster than they were read");
    assert_eq!(await_equal(&hosts, "the overrun").len(), 1600);
    assert!(count(&status(&hosts)["overruns"]) > 0);
    router.stop(Signal::INT);
}

#[test]
fn what_cannot_be_held_or_followed_is_reported_and_the_rest_is_forwarded() {
    let Some(hosts) = Hosts::new() else { return };
    let mut router = hosts.start(&example("{max_routes: 100}"));
    hosts.sh("b", "ip address add 198.51.100.1/32 dev lo");
    hosts.sh("r", "ip route add 198.51.100.0/24 via 10.1.0.2; ip route add 198.51.100.1 tos 0x10 via 10.0.0.9");
    router.await_log("198.51.100.1/32 depends on a packet's source or TOS");
    hosts.sh("r", "ip route del 198.51.100.1 tos 0x10");
    batch(&hosts, &many("add", 20, 100));
    router.await_log("raise `linux.max_routes`");
    hosts.ping("a", 3, "198.51.100.1");
    assert_eq!((&status(&hosts)["is_full"], count(&status(&hosts)["routes"])), (&true.into(), 100));

    batch(&hosts, &many("del", 20, 70));
    assert_eq!(await_equal(&hosts, "making room").len(), 61);
    batch(&hosts, &many("add", 20, 70));
    reload(&hosts, &example("{max_routes: 300}"));
    assert_eq!(await_equal(&hosts, "raising the limit").len(), 201);
    assert_eq!(status(&hosts)["is_full"], false);
    router.stop(Signal::INT);
}

#[test]
fn a_static_route_wins_its_own_prefix_and_uncovers_linuxs_when_it_goes() {
    let Some(hosts) = Hosts::new() else { return };
    let config = example("{}");
    let statics = "routes: [{to: 20.0.0.0/8, via: 10.0.0.2}, {to: 192.0.2.0/24, via: 10.1.0.2},
        {to: '2001:db8:9::/48', via: ['2001:db8:1::2', '2001:db8::2']}]";
    let router = hosts.start(&format!("{config}{statics}"));
    hosts.sh("r", "ip route add 20.0.0.0/8 via 10.1.0.2 proto bgp metric 20; ip route add unreachable 20.1.0.0/16");
    let found = |address: &str| hosts.lab.text(&format!("show routes {address} {SOCKET}"));
    eventually("the longer route came", || found("20.1.2.3").contains("unreachable"));
    assert_holds(&hosts.attempt("a", "ping -c 1 -W 2 20.1.2.3"), "Host Unreachable");
    assert_holds(&found("20.2.0.1"), "10.0.0.2  lan   static");
    assert_holds(&found(B[0]), "connected");
    assert_holds(&found("9.9.9.9"), "There is no route to 9.9.9.9");

    // Linux's own packets go by the static routes too.
    hosts.sh("b", "ip address add 192.0.2.1/32 dev lo");
    hosts.ping("r", 2, "192.0.2.1");
    assert_eq!(hosts.sh("r", "ip -6 route show 2001:db8:9::/48").matches("nexthop").count(), 2);
    reload(&hosts, &config);
    assert_holds(&found("20.2.0.1"), "10.1.0.2  wan   linux, bgp, metric 20");
    assert_eq!(hosts.sh("r", "ip route show proto 76; ip -6 route show proto 76"), "");
    router.stop(Signal::INT);
}

#[test]
fn routes_outlast_a_renumbering_and_the_removal_of_a_twin() {
    let Some(hosts) = Hosts::new() else { return };
    let router = hosts.start(&example("{}"));
    let route = "20.0.0.0/8 via 10.0.0.2";
    assert_eq!(
        batch(
            &hosts,
            &format!("route add {route}\nroute append {route} mtu 1400\nroute del {route}")
        ),
        ""
    );
    assert_eq!(await_equal(&hosts, "removing one of two").len(), 1);
    reload(&hosts, &example("{}").replace("10.0.0.1/24", "10.0.0.3/24"));
    assert_eq!(await_equal(&hosts, "renumbering").len(), 1);
    router.stop(Signal::INT);
}

#[test]
fn a_route_that_dumps_hide_between_two_hops_is_found_when_one_goes() {
    let Some(hosts) = Hosts::new() else { return };
    let router = hosts.start(&example("{}"));
    let to = "2001:db8:20::/48";
    for command in [
        format!("add {to} via 2001:db8::2"),
        format!("append unreachable {to}"),
        format!("append {to} via 2001:db8:1::2"),
        format!("del {to} via 2001:db8::2"),
    ] {
        hosts.sh("r", &format!("ip route {command}"));
        await_equal(&hosts, &command);
    }
    assert_eq!(Vec::from_iter(of_router(&hosts).into_values()), ["unreachable"]);
    router.stop(Signal::INT);
}
