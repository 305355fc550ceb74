//! Live overload from the built-in generator, at rates far below the CPU's limit.

use hdrhistogram::serialization::Deserializer;
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use serde_json::Value;

use crate::support::*;

/// 130% of 20 Mbit/s.
const OVERLOAD: &str = "
ports:
  - {name: lan, device: traffic}
  - {name: wan, device: 'net_pcap0,tx_pcap=wan.pcap', rate: 20Mbit, policy: fifo, catch_up: 200ms}
classes:
  - {name: voice, dscp: [EF], deadline: 20ms}
  - {name: 'video, HD', dscp: [AF41]}
  - {name: data, dscp: [0]}
policies:
  fifo: {scheduler: fifo, limit: 300}
  priority: {scheduler: priority, limit: 300}
  fsb: {scheduler: fsb, thresholds: [100, 200, 300], m: 4}
  hybrid: {scheduler: hybrid, upper_time: [2ms, 4ms, 6ms], congestion: [4, 2, 1], limit: 300}
  mpp: {scheduler: mpp, probability: [0.6, 0.7, 1], transfer: 0.15, limit: 300}
  wfq: {scheduler: wfq, weights: [6, 3, 1], limit: 300}
  drr: {scheduler: drr, weights: [2, 2, 1], limit: 300}
  dynamic-wfq: {scheduler: dynamic-wfq, w: 0.1, priority: [0.55, 0.35, 0.1], cycle: 5, limit: 300}
  edf: {scheduler: edf, deadlines: [1ms, 500ms, 1s], limit: 300}
traffic:
  - {dscp: EF, arrivals: constant, load: 0.2, size: 200}
  - {dscp: AF41, arrivals: poisson, load: 0.3, size: {uniform: [250, 750]}}
  - {dscp: 0, arrivals: poisson, load: 0.8, size: imix}
";

fn wan(report: &Value) -> &Value {
    list(&report["ports"]).iter().find(|port| port["name"] == "wan").unwrap()
}

fn medians(report: &Value) -> Vec<f64> {
    list(&wan(report)["classes"]).iter().map(|class| number(&class["delay_ns"]["p50"])).collect()
}

fn simulated(lab: &Lab, policy: &str) -> Value {
    lab.write("config.yaml", OVERLOAD);
    lab.json(&format!("sim config.yaml --duration 5s --policy {policy}"))
}

fn assert_only_fifo_fails_voice(report: &Value, policy: &str) {
    assert!(count(&report["drops"]["queue_full"]) > 0, "{policy}");
    let (delays, voice) = (medians(report), &wan(report)["classes"][0]);
    // The hybrid shares out the delay, four to one.
    let share = if policy == "hybrid" { 0.5 } else { 0.1 };
    assert_eq!(delays[0] < share * delays[2], policy != "fifo", "{policy}: {delays:?}");
    assert!(policy != "fifo" || count(&voice["deadline_missed"]) > count(&voice["sent"]) / 2);
}

#[test]
fn every_scheduler_fills_the_link_and_all_but_fifo_protect_the_top_class() {
    let lab = Lab::offline();
    for policy in ["fifo", "priority", "fsb", "hybrid", "mpp", "wfq", "drr", "dynamic-wfq", "edf"] {
        let report = simulated(&lab, policy);
        assert_only_fifo_fails_voice(&report, policy);
        let bytes = |class: &Value| number(&class["sent_bytes"]) + 24.0 * number(&class["sent"]);
        let bits = 8.0 * list(&wan(&report)["classes"]).iter().map(bytes).sum::<f64>();
        assert_near(bits / number(&report["duration_ns"]) * 1e9, 20e6, 0.01);
    }
}

#[test]
fn a_live_port_holds_its_rate_and_its_queue_forms_in_the_scheduler() {
    let lab = Lab::live();
    for policy in ["fifo", "fsb"] {
        let report = lab.run(OVERLOAD, &format!("--duration 1500ms --policy {policy}"));
        assert_only_fifo_fails_voice(&report, policy);

        // By the capture's own clock. A stall moves single frames, so take the usual second.
        let frames = lab.read_timed_pcap("wan.pcap");
        let mut bits = 0.0;
        let sent: Vec<(f64, f64)> = (frames.iter())
            .map(|(time, frame)| {
                bits += (frame.len() + 24) as f64 * 8.0;
                ((*time - frames[0].0).as_secs_f64(), bits)
            })
            .collect();
        let windows = sent.iter().zip(&sent[sent.len() / 2..]);
        let mut rates: Vec<f64> =
            windows.map(|(from, to)| (to.1 - from.1) / (to.0 - from.0)).collect();
        rates.sort_by(f64::total_cmp);
        assert_near(rates[rates.len() / 2], 20e6, 0.01);
    }
}

#[test]
fn the_hybrids_excess_delays_stand_in_the_ratio_of_its_congestion_values() {
    let delays = medians(&simulated(&Lab::offline(), "hybrid"));
    let weighted = [4.0 * (delays[0] - 2e6), 2.0 * (delays[1] - 4e6), delays[2] - 6e6];
    assert_near(weighted[0], weighted[2], 0.05);
    assert_near(weighted[1], weighted[2], 0.05);
}

#[test]
fn the_generator_sends_valid_frames_that_only_the_seed_decides() {
    let lab = Lab::live();
    let config = OVERLOAD.replace("limit: 300}", "limit: 9000}")
        + "  - {dscp: EF, load: 0.1, size: {exponential: 900}, from: '2001:db8::1'}";
    let mut captures = [1, 1, 2].map(|seed| {
        let report = lab.run(&config, &format!("--duration 500ms --seed {seed}"));
        assert_eq!(report["drops"], serde_json::json!({}));
        lab.read_pcap("wan.pcap")
    });
    assert!(captures[0] == captures[1] && captures[0] != captures[2]);

    let mut bits = [0.0; 64];
    for frame in captures.iter_mut().flatten() {
        assert!((60..=1514).contains(&frame.len()));
        let packet = etherparse::PacketHeaders::from_ethernet_slice(frame).unwrap();
        let udp = packet.transport.unwrap().udp().unwrap();
        let (dscp, checksum) = match packet.net.unwrap() {
            etherparse::NetHeaders::Ipv4(ip, _) => {
                (ip.dscp.value(), udp.calc_checksum_ipv4(&ip, packet.payload.slice()))
            }
            etherparse::NetHeaders::Ipv6(ip, _) => {
                (ip.traffic_class >> 2, udp.calc_checksum_ipv6(&ip, packet.payload.slice()))
            }
            other => panic!("{other:?}"),
        };
        assert_eq!(Ok(udp.checksum), checksum);
        bits[usize::from(dscp)] += (frame.len() + 24) as f64 * 8.0;
    }
    for (dscp, load) in [(46, 0.3), (34, 0.3), (0, 0.8)] {
        assert_near(bits[dscp], load * 20e6 * 1.5, 0.1);
    }
}

#[test]
fn a_congested_port_takes_no_buffers_from_another() {
    let config = "
ports:
  - {name: lan, device: traffic}
  - {name: slow, device: 'net_null0,no-rx=1', addresses: [10.1.0.1/24], rate: 1kbit, policy: deep}
  - {name: fast, device: 'net_null1,no-rx=1', addresses: [10.2.0.1/24]}
neighbours: [{ip: 10.1.0.2, mac: '02:00:00:00:00:02'}, {ip: 10.2.0.2, mac: '02:00:00:00:00:02'}]
policies: {deep: {scheduler: fifo, limit: 30000}}
traffic:
  - {arrivals: constant, rate: 100Mbit, size: 101, to: 10.1.0.2}
  - {arrivals: constant, rate: 10Mbit, size: 101, to: 10.2.0.2}";
    let report = Lab::live().run(config, "--duration 1s");
    assert!(count(&report["ports"][1]["classes"][0]["queued"]) > 29_990);
    assert_eq!(report["ports"][2]["tx_packets"], 10_000);
}

#[test]
fn a_burst_after_a_rest_finds_its_buffers() {
    let lab = Lab::live();
    let burst = |start: u64| (0..30_000).map(move |n| format!("{},0,60\n", start + n * 20_000));
    lab.write(
        "bursts.csv",
        "time_ns,dscp,bytes\n".to_owned()
            + &String::from_iter(burst(0).chain(burst(1_000_000_000))),
    );
    let config = "
dpdk: {spare_buffers: 0}
ports: [{name: lan, device: traffic}, {name: wan, device: 'net_null0,no-rx=1', rate: 10Gbit}]";
    let report = lab.run(config, "--trace bursts.csv");
    assert!(count(&report["buffers"]["total"]) < 30_000, "each burst must use the whole pool");
    assert_eq!(report["ports"][1]["tx_packets"], 60_000);
}

#[test]
fn interval_logs_hold_every_packet_that_was_sent() {
    use base64::Engine;
    let lab = Lab::live();
    lab.write("delay.hlog", "an earlier run's\n");
    let report = lab.run(OVERLOAD, "--duration 1s --hdr-log delay.hlog --hdr-interval 250ms");
    let log = lab.read("delay.hlog");
    let tags = ["wan/voice", "wan/video%2C%20HD", "wan/data"];
    for (tag, class) in tags.iter().zip(list(&report["ports"][1]["classes"])) {
        let mut intervals: Vec<hdrhistogram::Histogram<u64>> = Vec::new();
        for entry in IntervalLogIterator::new(log.as_bytes()) {
            if let LogEntry::Interval(interval) = entry.unwrap()
                && interval.tag().unwrap().as_str() == *tag
            {
                let bytes =
                    base64::prelude::BASE64_STANDARD.decode(interval.encoded_histogram()).unwrap();
                intervals.push(Deserializer::new().deserialize(&mut &bytes[..]).unwrap());
            }
        }
        assert!(intervals.len() >= 4);
        let whole: hdrhistogram::Histogram<u64> = intervals.into_iter().sum();
        assert_eq!(whole.len(), class["sent"]);
        assert_near(whole.mean(), number(&class["delay_ns"]["mean"]), 0.001);
    }
}
