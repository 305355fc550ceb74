//! An lcore that falls behind: the frames that it misses, and how busy it is.

use rustix::process::Signal;
use serde_json::Value;

use crate::support::frames::Frame;
use crate::support::hosts::{Hosts, SOCKET};
use crate::support::*;

/// More than any driver's ring holds.
const FLOOD: u64 = 40_000;

/// Twice floods `interface` while the router is stopped. Each frame must be counted exactly once, and
/// at its own port. `device` may use `near`, whose peer is `far`.
fn misses_are_counted(device: &str, interface: &str, cure: &str) {
    let Some(hosts) = having(&["tcpreplay"]).and_then(|()| Hosts::new()) else { return };
    hosts.sh("r", "ip link add near up type veth peer name far && ip link set far up");
    hosts.sh("r", "ip link add quiet up type veth peer name unused && ip link set unused up");
    let lab = &hosts.lab;
    lab.write_pcap("flood.pcap", &vec![Frame::to("10.9.0.1").bytes(); FLOOD as usize]);
    let mut router = hosts.start(&format!(
        "dpdk: {{hugepages: false}}
control: {{socket: control.sock}}
ports:
  - {{name: other, device: 'net_af_packet1,iface=quiet', rate: 1G}}
  - {{name: lan, device: '{device}', rate: 1G}}"
    ));
    let counted = |report: &Value, port: usize| {
        count(&report["ports"][port]["rx_packets"]) + count(&report["ports"][port]["nic"]["missed"])
    };
    for floods in 1..=2 {
        router.signal(Signal::STOP);
        hosts.sh("r", &format!("timeout 60 tcpreplay --topspeed --intf1 {interface} flood.pcap"));
        router.signal(Signal::CONT);
        eventually("every frame was counted", || {
            counted(&lab.json(&format!("show {SOCKET}")), 1) >= floods * FLOOD
        });
    }
    assert_holds(&router.await_log("frames were missed"), cure);
    assert_holds(&lab.text(&format!("show {SOCKET}")), "lost in the NIC: missed");
    assert_holds(&lab.text(&format!("show drops {SOCKET}")), "missed at lan");
    let report = lab.json(&format!("show {SOCKET}"));
    assert_eq!([counted(&report, 0), counted(&report, 1)], [0, 2 * FLOOD]);
}

#[test]
fn af_packet_counts_what_it_misses() {
    misses_are_counted("net_af_packet0,iface=near", "far", "framecnt");
}

#[test]
fn af_xdp_counts_what_it_misses() {
    let Some(()) = having_af_xdp() else { return };
    misses_are_counted("net_af_xdp0,iface=near", "far", "port lan");
}

#[test]
fn a_tap_counts_what_it_misses() {
    misses_are_counted("net_tap0,iface=tap0", "tap0", "txqueuelen");
}

#[test]
fn what_the_pcap_driver_counts_by_itself_is_not_counted_again() {
    misses_are_counted("net_pcap0,iface=near", "far", "port lan");
}

fn busy(report: &Value) -> f64 {
    let [lcore] = list(&report["lcores"]) else { panic!("{report}") };
    number(&lcore["busy"])
}

#[test]
fn an_lcore_whose_queue_only_waits_for_the_link_is_not_busy() {
    let lab = Lab::live();
    let frame = Frame { payload: vec![0; 1200], ..Frame::to("10.1.0.2") };
    lab.write_pcap("in.pcap", &vec![frame.bytes(); 1000]);
    let router = lab.start(
        "control: {socket: control.sock}
ports:
  - {name: lan, device: 'net_pcap0,rx_pcap=in.pcap', mac: '02:00:00:00:00:01'}
  - {name: wan, device: 'net_null0,no-rx=1', addresses: 10.1.0.1/24, rate: 50kbit, policy: p}
neighbours: [{ip: 10.1.0.2, mac: '02:00:00:00:00:02'}]
policies: {p: {scheduler: fifo, limit: 1000}}",
    );
    eventually("the queue stood, and the lcore had little to do", || {
        let report = lab.json(&format!("show --interval 1s {SOCKET}"));
        let class = &report["ports"][1]["classes"][0];
        count(&class["queued"]) > 0 && count(&class["sent"]) > 0 && busy(&report) < 0.2
    });
    assert!(busy(&router.stop(Signal::TERM)) > 0.0);
}

#[test]
fn an_lcore_that_finds_frames_in_every_round_is_shown_as_busy_and_warned_of() {
    let lab = Lab::live();
    let mut router = lab.start(
        "control: {socket: control.sock, metrics: '127.0.0.1:0'}
ports: [{name: endless, device: net_null0}]",
    );
    assert_holds(&router.await_log("100% busy for 5 s"), "warning: lcore ");
    let report = lab.json(&format!("show --interval 200ms {SOCKET}"));
    assert_eq!(busy(&report), 1.0);
    let cpu = count(&report["lcores"][0]["cpu"]);
    let line = format!("busy: lcore {cpu} 100.0%");
    assert_holds(&lab.text(&format!("show --interval 200ms {SOCKET}")), &line);

    let metrics = router.scrape("/metrics");
    let [working, all] = ["busy_seconds", "seconds"].map(|name| -> f64 {
        let sample = format!("laneway_lcore_{name}_total{{lcore=\"{cpu}\"}} ");
        metrics.lines().find_map(|line| line.strip_prefix(&sample)).unwrap().parse().unwrap()
    });
    assert!(4.5 < working && working <= all, "{metrics}");

    if having(&["tmux"]).is_some() {
        let top = lab.terminal(&format!("top --interval 200ms {SOCKET}"));
        eventually("top showed it", || top.shows(&[&line]));
        top.press(&["q"]);
    }
    router.stop(Signal::TERM);
}
