//! Overload, reloads, link flaps, malformed frames and clients, all at once.

use std::time::{Duration, Instant};

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use rustix::process::Signal;

use crate::support::frames::Frame;
use crate::support::hosts::{B, Hosts, SOCKET};
use crate::support::*;

const POLICIES: [&str; 6] = ["fsb", "hybrid", "mpp", "wfq", "drr", "priority"];
const CONFIG: &str = "
dpdk: {hugepages: false, lcores: LCORES, eal: [--file-prefix, soak]}
control: {socket: control.sock}
neighbour_timeout: 1s
ports:
  - {name: load, device: traffic}
  - {name: lan, device: 'net_af_packet0,iface=ra', mac: '02:00:00:00:00:01', addresses: [10.0.0.1/24, '2001:db8::1/64']}
  - {name: wan, device: 'net_af_packet1,iface=rb', addresses: [10.1.0.1/24, '2001:db8:1::1/64'], rate: RATE, policy: fsb}
routes: [{to: 20.0.0.0/PREFIX, via: 10.1.0.2}, {to: '2001:db8:2::/48', via: '2001:db8:1::2'}]
classes:
  - {name: voice, dscp: EF, deadline: 5ms}
  - {name: video, dscp: AF4, deadline: 30ms, meter: {type: srtcm, cir: 15Mbit, cbs: 16K, ebs: 16K, yellow: AF42, red: drop}}
  - {name: data, dscp: 0, deadline: 100ms}
policies:
  fsb: {scheduler: fsb, m: 2}
  hybrid: {scheduler: hybrid, limit: 256}
  mpp: {scheduler: mpp, probability: [1, 0.6, 1], limit: 256}
  wfq: {scheduler: wfq, weights: [4, 2, 1], limit: 256}
  drr: {scheduler: drr, weights: [4, 2, 1], limit: 256}
  priority: {scheduler: priority, shared: {size: 500}}
traffic:
  - {dscp: EF, rate: 5Mbit, size: 200, to: 20.0.0.1}
  - {dscp: AF41, rate: 20Mbit, size: imix, to: '2001:db8:2::1'}
  - {dscp: 0, rate: 50Mbit, size: imix, to: 20.0.0.1}";

#[test]
fn a_short_soak_accounts_for_every_packet_and_buffer() {
    soak(Duration::from_secs(8));
}

#[test]
#[ignore = "it takes ten minutes; run scripts/soak"]
fn ten_minutes_leave_memory_flat() {
    let samples = soak(Duration::from_secs(600)).unwrap();
    // The first fifth is for buffers and histograms to be touched for the first time.
    let fifth = samples.len() / 5;
    for (field, (name, allowed)) in
        [("resident KiB", 2048), ("DPDK heap bytes", 0), ("open files", 0), ("threads", 0)]
            .into_iter()
            .enumerate()
    {
        let least = |part: &[[u64; 4]]| part.iter().map(|sample| sample[field]).min().unwrap();
        let fifths = Vec::from_iter(samples.chunks_exact(fifth).map(least));
        println!("{name}, least in each fifth: {fifths:?}");
        assert!(fifths[4] <= fifths[1] + allowed, "{name}");
    }
}

/// Frames for every branch of the slow path, and the same with random damage.
fn hostile_frames() -> Vec<Vec<u8>> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut below = |bound: usize| random.next_u64() as usize % bound;
    let frame = |number: usize| {
        let (unknown_v4, unknown_v6) =
            (format!("10.1.0.{}", 3 + below(250)), format!("2001:db8:1::{:x}", 3 + below(60_000)));
        let to = [B[0], B[1], "10.0.0.1", "2001:db8::1", "30.0.0.1", &unknown_v4, &unknown_v6]
            [number % 7];
        let frame = Frame { ttl: [1, 64][below(2)], ..Frame::to(to) };
        let mut bytes = frame.patched(12 + below(42), below(256) as u8);
        match below(4) {
            0 => bytes = frame.bytes(),
            1 => bytes.truncate(15 + below(50)),
            2 => bytes[14 + below(40)] ^= 1 << below(8),
            _ => {}
        }
        bytes
    };
    (0..20_000).map(frame).collect()
}

/// The bytes in use in DPDK's heap, by its own telemetry.
fn dpdk_heap() -> u64 {
    use rustix::net::*;
    let socket = socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
    connect(&socket, &SocketAddrUnix::new("/var/run/dpdk/soak/dpdk_telemetry.v2").unwrap())
        .unwrap();
    send(&socket, b"/eal/heap_info,0", SendFlags::empty()).unwrap();
    let mut buffer = [0; 4096];
    let [_greeting, length] =
        [(); 2].map(|()| recv(&socket, &mut buffer, RecvFlags::empty()).unwrap().0);
    let answer: serde_json::Value = serde_json::from_slice(&buffer[..length]).unwrap();
    count(&answer["/eal/heap_info"]["Alloc_size"])
}

fn soak(length: Duration) -> Option<Vec<[u64; 4]>> {
    having(&["tcpreplay"])?;
    let (cpus, mut hosts) = (two_cpus()?, Hosts::new()?);
    hosts.patience = length + Duration::from_secs(60);
    let config = |round: usize| {
        CONFIG
            .replace("LCORES", &format!("{cpus:?}"))
            .replace("RATE", ["50Mbit", "40Mbit"][round % 2])
            .replace("PREFIX", &(8 + round % 3).to_string())
    };
    hosts.sh("b", "echo 1 > /proc/sys/net/ipv6/conf/eth0/keep_addr_on_down");
    let router = hosts.start(&config(0));
    hosts.lab.write_pcap("hostile.pcap", &hostile_frames());
    hosts.spawn(
        "a",
        "tcpreplay -q -i eth0 --loop 0 --pps 5000 --pps-multi 50 --timer nano hostile.pcap",
    );

    let (start, mut samples, mut flaps) = (Instant::now(), Vec::new(), 0);
    while start.elapsed() < length {
        let (round, lab) = (samples.len(), &hosts.lab);
        lab.write("config.yaml", config(round).replace("Mbit", "MB"));
        lab.failure(&format!("reload {SOCKET}"), 2);
        lab.write("config.yaml", config(round));
        lab.text(&format!("reload --policy {} {SOCKET}", POLICIES[round % 6]));
        lab.text(&format!("capture --count 500 --duration 100ms --out soak.pcapng {SOCKET}"));
        lab.json(&format!("show --interval 300ms --histograms {SOCKET}"));
        if round % 5 == 1 {
            let device = ["rb", "ra"][flaps % 2];
            hosts.sh(
                "r",
                &format!("ip link set {device} down && sleep 0.2 && ip link set {device} up"),
            );
            flaps += 1;
        }
        samples.push([
            router.status("VmRSS"),
            dpdk_heap(),
            router.open_files(),
            router.status("Threads"),
        ]);
    }
    B.iter().for_each(|far| {
        eventually("it still forwards", || hosts.answers("a", &format!("-Q 0xb8 {far}")))
    });

    let report = router.stop(Signal::TERM);
    let ports = list(&report["ports"]);
    println!(
        "{} reloads and as many refused, {flaps} flaps; received {}, sent {}; {} buffers\n{}",
        samples.len(),
        sum(ports, "rx_packets"),
        sum(ports, "tx_packets"),
        report["buffers"],
        report["drops"]
    );
    for reason in [
        "queue_full",
        "meter",
        "link_down",
        "truncated",
        "bad_checksum",
        "ttl_exceeded",
        "no_neighbour",
    ] {
        assert!(report["drops"].get(reason).is_some(), "the soak never caused {reason}");
    }
    Some(samples)
}
