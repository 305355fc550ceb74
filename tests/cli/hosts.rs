//! Real Linux hosts on either side, with no static neighbours.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::hosts::{B, Hosts, ROUTER, SOCKET, round_trips};
use crate::support::*;

#[test]
fn ping_and_traceroute_work_from_the_first_packet() {
    let Some(hosts) = Hosts::new() else { return };
    let router = hosts.start(ROUTER);
    for (far, near, other_side) in
        [(B[0], "10.0.0.1", "10.1.0.1"), (B[1], "2001:db8::1", "2001:db8:1::1")]
    {
        [far, near, other_side].iter().for_each(|to| drop(hosts.ping("a", 3, to)));
        for method in ["", "-I"] {
            let route = hosts.sh("a", &format!("traceroute -n -q 1 -N 1 {method} {far}"));
            let hops: Vec<_> =
                route.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
            assert_eq!(hops, [near, far]);
        }
        assert_eq!(
            hosts.sh("a", &format!("traceroute -n -q 1 -N 1 {other_side}")).lines().count(),
            2
        );
    }
    assert_holds(&hosts.attempt("a", "ping -c 1 -W 1 10.9.9.9"), "Destination Net Unreachable");
    assert_holds(&hosts.attempt("a", "ping -c 1 -W 1 2001:db8:9::9"), "No route");
    let silent = hosts.attempt("a", "ping -c 1 -W 5 10.1.0.9 & ping -c 1 -W 5 2001:db8:1::9; wait");
    assert_holds(&silent, "Destination Host Unreachable");
    assert_holds(&silent, "Address unreachable");

    let ports = hosts.lab.json(&format!("show ports {SOCKET}"));
    let link_local = ports["ports"][0]["addresses"][2].as_str().unwrap().trim_end_matches("/64");
    hosts.ping("a", 2, &format!("{link_local}%eth0"));
    assert_holds(&hosts.sh("a", "ip -6 neigh"), "router");
    let neighbours = hosts.lab.text(&format!("show neighbours {SOCKET}"));
    assert_holds(&neighbours, hosts.sh("b", "cat /sys/class/net/eth0/address").trim());
    assert!(!neighbours.contains("10.1.0.9"));
    router.stop(Signal::INT);
}

#[test]
fn path_mtu_is_discovered_and_the_rest_is_fragmented() {
    let Some(hosts) = Hosts::new() else { return };
    let router = hosts.start(&ROUTER.replace("    rate:", "    mtu: 1300\n    rate:"));
    hosts.ping("a", 2, &format!("-M dont -s 4000 {}", B[0]));
    for far in B {
        // An answer that is late is counted as a further hop.
        assert_holds(&hosts.sh("a", &format!("tracepath -n {far}")), "pmtu 1300 hops");
        hosts.ping("a", 2, &format!("-s 1400 {far}"));
    }
    assert!(count(&router.stop(Signal::INT)["fragmented"]) >= 4);
}

#[test]
fn jumbo_frames_cross() {
    let Some(hosts) = Hosts::new() else { return };
    for (host, device) in [("a", "eth0"), ("r", "ra"), ("r", "rb"), ("b", "eth0")] {
        hosts.sh(host, &format!("ip link set {device} mtu 9000"));
    }
    let router = hosts.start(
        &ROUTER.replace("    rate:", "    mtu: 9000\n    rate:").replace("lan,", "lan, mtu: 9000,"),
    );
    for (to, size) in [(B[0], 8972), (B[1], 8952), ("10.0.0.1", 8972)] {
        hosts.ping("a", 2, &format!("-M do -s {size} {to}"));
    }
    router.stop(Signal::INT);
}

#[test]
fn tcp_fills_the_shaped_rate_while_ef_pings_pass_the_queue() {
    let Some(mut hosts) = Hosts::new() else { return };
    // Time that a busy machine takes from the router is made up.
    let config = ROUTER.replace("    rate:", "    catch_up: 200ms\n    rate:");
    let router = hosts.start(&format!("{config}  fifo: {{scheduler: fifo, limit: 200}}\n"));
    hosts.serve_iperf();
    for (far, policy) in [(B[0], "fsb"), (B[1], "hybrid"), (B[0], "mpp"), (B[0], "fifo")] {
        hosts.lab.text(&format!("reload --policy {policy} {SOCKET}"));
        // A busy machine delays some pings, and a full queue drops some, so take the lower quartile.
        let ping = |options: &str| {
            let times = round_trips(
                &hosts.attempt("a", &format!("ping -n -c 31 -i 0.03 -W 1{options} {far}")),
            );
            times[times.len() / 4]
        };
        let (result, expedited, plain) = std::thread::scope(|scope| {
            // Cubic fills whatever queue it finds.
            let bulk =
                scope.spawn(|| hosts.sh("a", &format!("iperf3 -c {far} -t 3 -C cubic --json")));
            std::thread::sleep(Duration::from_millis(700));
            // Side by side, so that both end well before the transfer even on a busy machine.
            let plain = scope.spawn(|| ping(""));
            let expedited = ping(" -Q 0xb8");
            (
                serde_json::from_str::<Value>(&bulk.join().unwrap()).unwrap(),
                expedited,
                plain.join().unwrap(),
            )
        });
        let rate = number(&result["end"]["sum_received"]["bits_per_second"]);
        println!(
            "{policy} to {far}: TCP {:.1} Mbit/s, EF {expedited} ms, best effort {plain} ms",
            rate / 1e6
        );
        assert!((0.85 * 50e6..50e6).contains(&rate));
        assert_eq!(expedited < plain / 3.0, policy != "fifo");
    }
    router.stop(Signal::INT);
}

#[test]
fn with_the_hosts_offloads_on_udp_works_and_the_cure_for_tcp_is_logged() {
    let Some(mut hosts) = Hosts::new() else { return };
    ["a", "b"].iter().for_each(|host| drop(hosts.sh(host, "ethtool -K eth0 tx on tso on")));
    let mut router = hosts.start(ROUTER);
    hosts.serve_iperf();
    for far in B {
        let result: Value = serde_json::from_str(
            &hosts.sh("a", &format!("timeout 20 iperf3 -c {far} -u -b 1M -l 500 -k 100 --json")),
        )
        .unwrap();
        assert!(count(&result["end"]["sum_received"]["bytes"]) > 45_000);
    }
    hosts.attempt("a", &format!("timeout 2 iperf3 -c {} -t 1", B[0]));
    router.await_log("ethtool -K DEVICE tx off");
    router.stop(Signal::INT);
}

#[test]
fn a_hundred_reloads_through_the_schedulers_lose_no_packet() {
    let Some(hosts) = Hosts::new() else { return };
    let others = "  fifo: {scheduler: fifo}\n  priority: {scheduler: priority}\n  wfq: {scheduler: wfq, weights: [3, 1]}\n  \
                  drr: {scheduler: drr, weights: [3, 1]}\n  dynamic-wfq: {scheduler: dynamic-wfq, w: 0.4, priority: [0.7, 0.3], cycle: 8}\n";
    let managed = "  codel: {scheduler: drr, weights: [3, 1], aqm: {type: codel, target: 4s, interval: 4s}}\n  \
                   fq-codel: {scheduler: fifo, aqm: {type: fq-codel, target: 4s, interval: 4s}}\n";
    // Time that a busy machine takes from the router is made up.
    let config =
        format!("{ROUTER}{others}{managed}").replace("    rate:", "    catch_up: 200ms\n    rate:");
    let router = hosts.start(&config);
    hosts.ping("a", 1, B[0]);
    let policies = [
        "hybrid",
        "mpp",
        "fifo",
        "priority",
        "wfq",
        "drr",
        "dynamic-wfq",
        "fsb",
        "codel",
        "fq-codel",
    ];
    // Only reloads under load count, and a busy machine fits fewer into one flood.
    let mut reloads = 0;
    while reloads < 100 {
        let outputs = std::thread::scope(|scope| {
            // A window of 30 keeps a queue standing without ever overflowing it.
            let flood = |args: &'static str| {
                scope.spawn(|| {
                    hosts
                        .attempt("a", &format!("ping -q -s 1400 -W 5 {} {}", args.to_owned(), B[0]))
                })
            };
            let floods = [flood("-f -l 30 -c 7000"), flood("-Q 0xb8 -i 0.002 -c 750")];
            while reloads < 100 && !floods[0].is_finished() {
                let extra = if reloads % 11 == 0 {
                    "routes: [{to: 20.0.0.0/8, via: 10.1.0.2}]"
                } else {
                    ""
                };
                hosts.lab.write("config.yaml", format!("{config}{extra}"));
                hosts.lab.text(&format!("reload --policy {} {SOCKET}", policies[reloads % 10]));
                reloads += 1;
            }
            floods.map(|flood| flood.join().unwrap())
        });
        assert_holds(&outputs[0], "7000 packets transmitted, 7000 received");
        assert_holds(&outputs[1], "750 packets transmitted, 750 received");
    }
    let report = router.stop(Signal::INT);
    assert_eq!(sum(list(&report["ports"][1]["classes"]), "dropped"), 0);
    assert!(
        number(&report["ports"][1]["classes"][1]["delay_ns"]["p50"]) > 1e6,
        "packets must have been queued"
    );
}

#[test]
fn a_link_flap_under_load_recovers_and_a_dead_link_does_not_delay_the_exit() {
    let Some(mut hosts) = Hosts::new() else { return };
    let mut router = hosts.start(&ROUTER.replace("50Mbit", "10Gbit"));
    hosts.serve_iperf();
    hosts.spawn("a", &format!("iperf3 -c {} -u -b 20M -l 100 -t 50", B[0]));
    hosts.sh("b", "echo 1 > /proc/sys/net/ipv6/conf/eth0/keep_addr_on_down");
    for (host, device) in [("r", "rb"), ("b", "eth0")] {
        std::thread::sleep(Duration::from_millis(300));
        hosts.sh(host, &format!("ip link set {device} down"));
        router.await_log("port wan: the link is down");
        assert_eq!(hosts.lab.json(&format!("show ports {SOCKET}"))["ports"][1]["up"], false);
        hosts.ping("a", 2, "10.0.0.1");
        hosts.sh(host, &format!("ip link set {device} up"));
        hosts.sh(
            "b",
            "ip route replace default via 10.1.0.1 && ip route replace default via 2001:db8:1::1",
        );
        router.await_log("port wan: the link is up");
        B.iter().for_each(|far| eventually("the link recovered", || hosts.answers("a", far)));
    }
    hosts.sh("r", "ip link set rb down");
    let signalled = std::time::Instant::now();
    assert!(count(&router.stop(Signal::TERM)["drops"]["link_down"]) > 0);
    assert!(signalled.elapsed() < Duration::from_secs(2));
}

#[test]
fn a_silent_neighbour_that_changes_its_mac_is_found_again_even_under_overload() {
    let Some(mut hosts) = Hosts::new() else { return };
    // The top class's queue stands full, and would hold a solicitation for eight seconds.
    let config = ROUTER.replace("50Mbit", "1Mbit").replace("policy: fsb", "policy: strict")
        + "  strict: {scheduler: priority}";
    let router = hosts.start(&config);
    B.iter().for_each(|far| drop(hosts.ping("a", 1, far)));
    hosts.sh("b", "echo 1 > /proc/sys/net/ipv4/icmp_echo_ignore_all; echo 1 > /proc/sys/net/ipv6/icmp/echo_ignore_all");
    for far in B {
        hosts.spawn("a", &format!("ping -Q 0xb8 -s 1000 -f -l 500 -i 0.002 {far}"));
    }
    eventually("the queue filled", || {
        count(&hosts.lab.json(&format!("show {SOCKET}"))["ports"][1]["classes"][0]["dropped"]) > 0
    });
    hosts.sh("b", "ip link set eth0 address 02:00:00:00:0b:0b");
    eventually("both addresses moved", || {
        let neighbours = hosts.lab.json(&format!("show neighbours {SOCKET}"));
        B.iter().all(|far| {
            list(&neighbours["neighbours"])
                .iter()
                .any(|n| n["ip"] == *far && n["mac"] == "02:00:00:00:0b:0b")
        })
    });
    router.stop(Signal::INT);
}

/// A second router plays the far host, since not every kernel has VLAN devices.
#[test]
fn vlans_of_one_and_two_tags_cross_a_kernel_interface() {
    let Some(hosts) = Hosts::new() else { return };
    let vlans = |n| {
        format!(
            "[{{id: 10, addresses: 10.10.0.{n}/24}}, {{id: [100, 20], addresses: '2001:db8:20::{n}/64'}}]"
        )
    };
    let router =
        hosts.start(&ROUTER.replace("    rate:", &format!("    vlans: {}\n    rate:", vlans(1))));
    let far = format!(
        "ports: [{{name: up, device: 'net_af_packet0,iface=eth0', vlans: {}}}]\n\
         routes: [{{to: default, via: 10.10.0.1}}, {{to: default, via: '2001:db8:20::1'}}]",
        vlans(2)
    );
    hosts.lab.write("far.yaml", far);
    let far = hosts.start_file("b", "far.yaml");
    ["-s 1472 10.10.0.2", "2001:db8:20::2"].iter().for_each(|args| drop(hosts.ping("a", 3, args)));
    let neighbours = hosts.lab.text(&format!("show neighbours {SOCKET}"));
    ["wan.10 ", "wan.100.20"].iter().for_each(|name| assert_holds(&neighbours, name));
    [router, far].into_iter().for_each(|router| drop(router.stop(Signal::INT)));
}

/// af_packet names its fanout group by the process's id XOR the interface's, which these two share.
#[test]
fn two_routers_with_neighbouring_process_ids_share_a_namespace() {
    let Some(hosts) = Hosts::new() else { return };
    hosts.sh(
        "r",
        "ip link add x0 index 100 up type veth peer name x1 index 101 && ip link set x1 up",
    );
    let [first, second] = [(0, ""), (1, "/bin/true;")].map(|(number, before)| {
        let config = format!("ports: {{name: a, device: 'net_af_packet0,iface=x{number}'}}");
        hosts.lab.write(&format!("{number}.yaml"), config);
        let laneway = env!("CARGO_BIN_EXE_laneway");
        format!(
            "unshare -pf sh -c '{before} \"$0\" run {number}.yaml --duration 1s; exit' '{laneway}'"
        )
    });
    hosts.sh("r", &format!("{first} & {second} && wait $!"));
}
