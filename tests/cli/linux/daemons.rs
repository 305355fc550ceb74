//! FRR and BIRD, run from the manual's files. `a` speaks BGP to the router, and `b` speaks OSPF.

use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use etherparse::PacketBuilder;
use rustix::process::Signal;

use super::tables::await_equal;
use super::*;
use crate::support::frames::{Frame, Mac};

/// The loopbacks of `a` and of `b`, in each IP version.
const ENDS: [[&str; 2]; 2] = [["192.0.2.1", "198.51.100.1"], ["2001:db8:a::1", "2001:db8:b::1"]];
/// The files' interval and multiplier.
const BFD_TIME: Duration = Duration::from_millis(5 * 300);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Daemon {
    Frr,
    Bird,
}

fn read(path: &str) -> String {
    std::fs::read_to_string(in_repository(path)).unwrap()
}

pub fn start_bird(hosts: &mut Hosts, host: &str, config: &str) {
    // With no syslog, it would write to the machine's console.
    hosts.lab.write(&format!("{host}.conf"), format!("log stderr all;\n{config}"));
    hosts.sh(host, &format!("bird -p -c {host}.conf"));
    hosts.spawn(host, &format!("bird -f -c {host}.conf -s {host}.ctl"));
}

fn start_frr(hosts: &mut Hosts, host: &str, config: &str) {
    // The daemons become the user `frr`.
    std::fs::set_permissions(hosts.lab.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    let folder = hosts.lab.path(host).display().to_string();
    hosts.sh(host, &format!("mkdir {host} && chown frr:frr {host}"));
    hosts.lab.write(&format!("{host}.conf"), config);
    for name in ["zebra", "bfdd", "bgpd", "ospfd", "ospf6d"] {
        let own =
            if name == "bfdd" { format!("--bfdctl {folder}/bfdd.sock") } else { String::new() };
        let places = format!("-i {folder}/{name}.pid -z {folder}/zserv --vty_socket {folder}");
        hosts.spawn(host, &format!("/usr/lib/frr/{name} -P 0 -f /dev/null {places} {own}"));
        within(30, "the daemon listened", || {
            hosts.lab.path(&format!("{host}/{name}.vty")).exists()
        });
    }
    hosts.attempt(host, &format!("vtysh --vty_socket {folder} -f {host}.conf"));
}

impl Daemon {
    /// `{}` in `file` stands for the daemon's name.
    fn start(self, hosts: &mut Hosts, host: &str, file: &str) {
        match self {
            Self::Frr => start_frr(hosts, host, &read(&file.replace("{}", "frr"))),
            Self::Bird => start_bird(hosts, host, &read(&file.replace("{}", "bird"))),
        }
    }

    fn bfd_sessions_up(self, hosts: &Hosts, host: &str) -> usize {
        let command = match self {
            Self::Frr => format!(
                "vtysh --vty_socket {} -c 'show bfd peers brief'",
                hosts.lab.path(host).display()
            ),
            Self::Bird => format!("birdc -s {host}.ctl show bfd sessions"),
        };
        hosts
            .attempt(host, &command)
            .split_whitespace()
            .filter(|word| word.eq_ignore_ascii_case("up"))
            .count()
    }
}

fn bare_hosts() -> Option<Hosts> {
    having(&["bird", "birdc", "vtysh", "tcpreplay"])?;
    let mut hosts = Hosts::new()?;
    hosts.patience = Duration::from_secs(300);
    for (end, host) in ["a", "b"].into_iter().enumerate() {
        hosts.sh(host, "ip route del default && ip -6 route del default");
        ENDS.iter()
            .for_each(|ends| drop(hosts.sh(host, &format!("ip address add {} dev lo", ends[end]))));
    }
    Some(hosts)
}

fn mac_of(hosts: &Hosts, tap: &str) -> Mac {
    let text = hosts.sh("r", &format!("cat /sys/class/net/{tap}/address"));
    std::array::from_fn(|at| u8::from_str_radix(&text[3 * at..][..2], 16).unwrap())
}

/// Frames for the router at `mac` from many strangers: BGP's SYNs, BFD, pings and UDP for nobody.
fn flood(mac: Mac) -> Vec<Vec<u8>> {
    let frame = |n: u16| {
        let [high, low] = n.to_be_bytes();
        let link = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 9], mac);
        let (ip, mut bytes) = (link.ipv4([203, 0, high, low], [10, 0, 0, 1], 255), Vec::new());
        match n % 4 {
            0 => ip.tcp(1024 + n, 179, 1, 1000).syn().write(&mut bytes, &[]),
            1 => ip.udp(49152, 3784).write(&mut bytes, &[0; 24]),
            2 => ip.icmpv4_echo_request(1, n).write(&mut bytes, &[0; 24]),
            _ => ip.udp(9, 9).write(&mut bytes, &[0; 24]),
        }
        .map(|()| bytes)
        .unwrap()
    };
    (0..4096).map(frame).collect()
}

/// Converges, and then holds for `strain` with both outputs overloaded and the router flooded.
fn converge_and_hold(middle: Daemon, strain: u64) {
    let Some(mut hosts) = bare_hosts() else { return };
    let router = hosts.start(&example("{}"));
    let start = Instant::now();
    middle.start(&mut hosts, "r", "config/linux/{}.conf");
    let edge = if middle == Daemon::Frr { Daemon::Bird } else { Daemon::Frr };
    edge.start(&mut hosts, "a", "tests/cli/linux/a.{}.conf");
    edge.start(&mut hosts, "b", "tests/cli/linux/b.{}.conf");
    let paths = ENDS.map(|[from, to]| format!("-I {from} {to}"));
    within(90, "the ends reached each other", || paths.iter().all(|path| hosts.answers("a", path)));
    within(30, "four BFD sessions came up", || middle.bfd_sessions_up(&hosts, "r") == 4);
    println!("{middle:?} converged in {:.1?}", start.elapsed());
    assert!(await_equal(&hosts, "convergence").len() >= 4);

    for host in ["a", "r", "b"] {
        hosts.spawn(host, &format!("ip monitor route > {host}.routes"));
    }
    hosts.sh("r", "ip route add 203.0.0.0/16 via 10.0.0.2");
    hosts.lab.write_pcap("flood.pcap", &flood(mac_of(&hosts, "lan")));
    for (tap, [from, to]) in [("lan", ENDS[0]), ("wan", [ENDS[0][1], ENDS[0][0]])] {
        // In the class that the daemons' own marking selects.
        let (destination_mac, source) = (mac_of(&hosts, tap), from.parse().unwrap());
        let frame = Frame {
            destination_mac,
            source,
            traffic_class: 48 << 2,
            payload: vec![0; 1400],
            ..Frame::to(to)
        };
        hosts.lab.write_pcap(&format!("{tap}.pcap"), &vec![frame.bytes(); 500]);
    }
    std::thread::scope(|scope| {
        // 1750 of those frames a second are twice a port's rate.
        for (host, file, rate) in [("a", "flood", 20_000), ("a", "lan", 1750), ("b", "wan", 1750)] {
            let (hosts, replay) =
                (&hosts, format!("tcpreplay -q -i eth0 -K -T nano --loop 0 --duration {strain}"));
            scope.spawn(move || hosts.sh(host, &format!("{replay} --pps {rate} {file}.pcap")));
        }
    });
    let lost = |host: &str| hosts.lab.read(&format!("{host}.routes")).contains("Deleted");
    assert!(!["a", "r", "b"].into_iter().any(lost), "an adjacency dropped");
    assert_eq!(middle.bfd_sessions_up(&hosts, "r"), 4);
    assert_holds(
        &hosts.sh(
            "r",
            "nstat -asz IpForwDatagrams Ip6OutForwDatagrams | awk '{n += $2} END {print n \"!\"}'",
        ),
        "0!",
    );

    // A quarter of the flood is BFD, of which Linux may get ten frames a second beside its peers'.
    let datagrams = hosts.sh("r", "nstat -asz UdpInDatagrams | awk '/Udp/ {print $2}'");
    assert!(
        datagrams.trim().parse::<u64>().unwrap() < 50 * start.elapsed().as_secs(),
        "{datagrams}"
    );

    let report = router.stop(Signal::INT);
    for port in list(&report["ports"]) {
        let top = &port["classes"][0];
        println!("{}: {} offered, {} dropped", port["name"], top["offered"], top["dropped"]);
        assert!(
            count(&top["dropped"]) > count(&top["offered"]) / 4,
            "the queue must have been full"
        );
    }
    assert!(count(&report["drops"]["rate_limited"]) > 0, "the flood must have been policed");
    eventually("the hosts lost their routes with the router", || lost("a") && lost("b"));
}

#[test]
fn frr_converges_and_holds_under_overload_and_a_flood() {
    converge_and_hold(Daemon::Frr, 4);
}

#[test]
fn bird_converges_and_holds_under_overload_and_a_flood() {
    converge_and_hold(Daemon::Bird, 4);
}

#[test]
#[ignore = "it takes three minutes; run scripts/daemons"]
fn no_adjacency_drops_in_a_minute_of_overload() {
    [Daemon::Frr, Daemon::Bird].into_iter().for_each(|middle| converge_and_hold(middle, 60));
}

#[test]
fn when_one_of_two_routers_is_killed_bfd_moves_its_flows_to_the_other() {
    let Some(mut hosts) = bare_hosts() else { return };
    hosts.add("s").unwrap();
    for (host, subnet) in [("a", "10.2.0"), ("b", "10.3.0")] {
        let far = hosts.namespace(host);
        hosts.sh("s", &format!("ip link add r{host} up type veth peer name eth1 netns {far}"));
        hosts.sh(
            host,
            &format!(
                "ethtool -K eth1 tx off; ip link set eth1 up; ip address add {subnet}.2/24 dev eth1"
            ),
        );
        hosts.sh(host, "for each in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $each; done");
    }
    hosts.sh("b", "ip address add 198.51.100.1/24 dev lo");
    let second = example("{}").replace("10.0.0.1", "10.2.0.1").replace("10.1.0.1", "10.3.0.1");
    hosts.lab.write("second.yaml", second.replace("control.sock", "second.sock"));
    let (first, second) = (hosts.start(&example("{}")), hosts.start_file("s", "second.yaml"));
    let [router, near] =
        ["router", "neighbour"].map(|name| read(&format!("config/linux/pair-{name}.conf")));
    let far = near
        .replace("65001", "65002")
        .replace("10.0.0.1", "10.1.0.1")
        .replace("10.2.0.1", "10.3.0.1");
    for (host, config) in [("r", &router), ("s", &router), ("a", &near), ("b", &far)] {
        start_bird(&mut hosts, host, config);
    }
    within(60, "both ends shared their flows", || {
        ["a", "b"].iter().all(|host| {
            hosts.sh(host, "ip route").contains("nexthop")
                && Daemon::Bird.bfd_sessions_up(&hosts, host) == 2
        })
    });
    // A session begins at one packet a second, and then agrees on its own interval.
    std::thread::sleep(Duration::from_secs(2));

    let outputs = std::thread::scope(|scope| {
        let hosts = &hosts;
        let ping = |n| {
            scope.spawn(move || {
                hosts.attempt("a", &format!("ping -D -n -i 0.1 -w 8 -I 192.0.2.1 198.51.100.{n}"))
            })
        };
        let flows = Vec::from_iter((1..=16).map(ping));
        std::thread::sleep(Duration::from_millis(1500));
        for socket in ["control.sock", "second.sock"] {
            let report = hosts.lab.json(&format!("show --socket {socket}"));
            assert!(count(&report["ports"][1]["classes"][1]["sent"]) > 0, "both must carry flows");
        }
        first.signal(Signal::KILL);
        Vec::from_iter(flows.into_iter().map(|flow| flow.join().unwrap()))
    });
    let times = |output: &String| {
        let answers = output.lines().filter(|line| line.contains("time="));
        Vec::from_iter(
            answers.map(|line| line[1..].split(']').next().unwrap().parse::<f64>().unwrap()),
        )
    };
    let flows = Vec::from_iter(outputs.iter().map(times));
    let end = flows.iter().flatten().copied().fold(0.0, f64::max);
    let gaps = flows.iter().flat_map(|times| times.iter().zip(times.iter().skip(1).chain([&end])));
    let longest = gaps.map(|(earlier, later)| later - earlier).fold(0.0, f64::max);
    println!("the longest gap was {longest:.2} s; BFD's time is {BFD_TIME:?}");
    // Without BFD, BGP would hold on for four minutes. The margin is for a busy machine.
    assert!((0.5..2.0).contains(&(longest / BFD_TIME.as_secs_f64())));
    second.stop(Signal::INT);
}
