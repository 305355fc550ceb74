//! The taps: what they look like, and what passes them.

use rustix::process::Signal;

use super::*;
use crate::support::hosts::B;

#[test]
fn taps_follow_the_interfaces_and_the_usual_tools_work_on_them() {
    let Some(mut hosts) = Hosts::new() else { return };
    hosts.add("c").unwrap();
    let config = example(&format!("{{namespace: {}, table: 9}}", hosts.namespace("c")));
    let router = hosts.start(&config);
    let mac = hosts.sh("r", "cat /sys/class/net/rb/address");
    let shown = hosts.sh("c", "ip address show wan");
    for words in [mac.trim(), "mtu 1500", "LOWER_UP", "10.1.0.1/24", "2001:db8:1::1/64", "fe80::"] {
        assert_holds(&shown, words);
    }
    hosts.spawn("c", "tcpdump -lni lan icmp > seen");
    for (far, near) in [(B[0], "10.0.0.1"), (B[1], "2001:db8::1")] {
        hosts.ping("c", 2, &format!("-s 3000 {far}"));
        hosts.ping("a", 2, far);
        for (host, to, hops) in [("c", far, 1), ("a", near, 1), ("a", far, 2)] {
            let route = hosts.sh(host, &format!("traceroute -n -q 1 -N 1 {to}"));
            assert!(route.lines().count() == 1 + hops && !route.contains('*'), "{route}");
        }
    }
    eventually("tcpdump saw a ping", || {
        hosts.answers("a", "10.0.0.1") && hosts.lab.read("seen").contains("echo reply")
    });
    assert!(
        !hosts.lab.read("seen").contains("> 10.1.0.2: ICMP echo"),
        "transit traffic reached Linux"
    );
    assert_holds(&hosts.sh("a", "ip -6 neigh show 2001:db8::1"), "router");

    // An address on the loopback is the router's, as iBGP needs, and only the table named is followed.
    hosts.sh("c", "ip address add 10.255.0.1/32 dev lo; ip route add 20.0.0.0/8 via 10.1.0.2");
    hosts.sh("c", "ip route add 21.0.0.0/8 via 10.1.0.2 table 9");
    eventually("the loopback answered", || hosts.answers("a", "10.255.0.1"));
    let routes = || hosts.lab.text(&format!("show routes {SOCKET}"));
    eventually("table 9 was read", || routes().contains("21.0.0.0/8"));
    assert!(!routes().contains("20.0.0.0/8"));

    hosts.sh("b", "ip link set eth0 down");
    eventually("the carrier went", || hosts.sh("c", "ip link show wan").contains("NO-CARRIER"));
    hosts.sh("b", "ip link set eth0 up");
    eventually("the carrier came", || hosts.sh("c", "ip link show wan").contains("LOWER_UP"));
    reload(&hosts, &config.replace("10.1.0.1/24", "10.1.0.7/24"));
    let shown = hosts.sh("c", "ip address show wan");
    assert!(shown.contains("10.1.0.7/24") && !shown.contains("10.1.0.1/"), "{shown}");
    router.stop(Signal::INT);
    assert_holds(&hosts.attempt("c", "ip link show wan"), "does not exist");
}

/// A second router plays the far host, since not every kernel has VLAN devices.
#[test]
fn a_reload_gives_each_vlan_a_tap_or_is_refused_whole() {
    let Some(hosts) = Hosts::new() else { return };
    let vlans = |n| {
        format!(
            "[{{id: 10, mtu: 1400, addresses: 10.10.0.{n}/24}}, {{id: [100, 20], addresses: '2001:db8:20::{n}/64'}}]"
        )
    };
    let with_vlans = |vlans: &str| {
        example("{}").replace("iface=rb\n", &format!("iface=rb\n    vlans: {vlans}\n"))
    };
    let router = hosts.start(&example("{}"));
    hosts.lab.write(
        "far.yaml",
        format!("ports: [{{name: up, device: 'net_af_packet0,iface=eth0', vlans: {}}}]", vlans(2)),
    );
    let far = hosts.start_file("b", "far.yaml");

    hosts.lab.write("config.yaml", with_vlans("[{id: 5}, {id: 6, name: ra}]"));
    assert_holds(
        &hosts.lab.failure(&format!("reload {SOCKET}"), 1),
        "an interface of that name already",
    );
    assert!(!hosts.sh("r", "ip link").contains("wan.5"));
    reload(&hosts, &with_vlans(&vlans(1)));
    assert_holds(&hosts.sh("r", "ip link show wan.10"), "mtu 1400");
    hosts.ping("r", 2, "-s 1372 -M do 10.10.0.2");
    // A veth has no room for two tags beyond its MTU.
    hosts.ping("r", 2, "-s 1444 -M do 2001:db8:20::2");
    reload(&hosts, &example("{}"));
    assert!(!hosts.sh("r", "ip link").contains("wan."));
    [router, far].into_iter().for_each(|router| drop(router.stop(Signal::INT)));
}

#[test]
fn only_what_is_accepted_reaches_linux_and_answers_to_its_own_connections() {
    let Some(mut hosts) = Hosts::new() else { return };
    let router = hosts.start(&example("{accept: [tcp/22]}"));
    for (host, port) in [("r", 22), ("r", 23), ("b", 5201)] {
        hosts.spawn(host, &format!("iperf3 -s -p {port}"));
        eventually("iperf3 listened", || hosts.sh(host, "ss -ltn").contains(&format!(":{port} ")));
    }
    let connects = |host, args: &str| {
        hosts
            .attempt(
                host,
                &format!("timeout 20 iperf3 -n 20K -l 1K --connect-timeout 5000 -c {args}"),
            )
            .contains("iperf Done")
    };
    assert!(connects("a", "10.0.0.1 -p 22") && connects("a", "2001:db8:1::1 -p 22 -R"));
    assert!(connects("r", B[0]) && connects("r", B[1]));

    // Linux counts every segment that it gets, by whichever interface.
    let segments = || hosts.sh("r", "nstat -asz TcpInSegs | tail -n 1");
    std::thread::sleep(std::time::Duration::from_millis(500));
    let before = segments();
    assert!(!connects("a", "10.0.0.1 -p 23") && !connects("a", "2001:db8::1 -p 23"));
    hosts.attempt("a", "traceroute -n -T -q 1 -m 1 --sport=179 -p 23 10.0.0.1");
    assert_eq!(segments(), before);
    reload(&hosts, &example("{accept: all}"));
    assert!(connects("a", "10.0.0.1 -p 23") && segments() != before);
    router.stop(Signal::INT);
    assert_eq!(hosts.sh("r", "cat /proc/sys/net/ipv4/conf/ra/arp_ignore"), "0\n");
}

#[test]
fn a_section_that_cannot_work_is_refused_with_its_cure() {
    let lab = Lab::offline();
    for (port, linux, words) in [
        ("a-very-long-port-name", "{}", "more than 15 bytes"),
        ("'a b'", "{}", "has a ` `"),
        ("a", "{accept: 22}", "write tcp/22"),
        ("a", "{accept: [icmp/8]}", "has no ports"),
        ("a", "{accept: [tpc/22]}", "tcp"),
        ("a", "{table: 255}", "reserves this table"),
        ("a", "{namespace: /run/netns/x}", "ip netns list"),
    ] {
        lab.write("c.yaml", format!("ports: [{{name: {port}}}]\nlinux: {linux}"));
        assert_holds(&lab.failure("check c.yaml", 2), words);
    }
}
