//! `laneway sim`, and what it shares with the live router.

use serde_json::json;

use crate::support::frames::Frame;
use crate::support::*;

/// A byte takes a microsecond.
const SLOW: &str = "
ports: [{name: wan, rate: 8Mbit, overhead: 0, min_frame: 0, policy: priority}]
classes: [{name: '=voice, \"HD\"', dscp: [EF], deadline: 85us}, {name: data, dscp: [0]}]
policies:
  priority: {scheduler: priority, limit: 1}
  preemptive: {scheduler: priority, limit: 1, preemptive: true}
";
const TRACE: &str =
    "time_ns,dscp,bytes\n5000000,0,100\n5010000,0,50\n5010000,0,50\n5010000,EF,20\n5120000,EF,10\n";

fn study() -> Lab {
    let lab = Lab::offline();
    std::fs::copy(in_repository("config/study.yaml"), lab.path("study.yaml")).unwrap();
    lab
}

#[test]
fn a_trace_worked_by_hand() {
    let lab = Lab::offline();
    lab.write("slow.yaml", SLOW);
    lab.write("in.csv", TRACE);
    let report = lab.json("sim slow.yaml --trace in.csv --packets out.csv --window 100us");
    // The last packet comes just as the wire falls free, and so is in time for that decision.
    let voice = "\"'=voice, \"\"HD\"\"\"";
    let rows = format!(
        "id,class,arrival_ns,start_ns,fate\n0,data,5000000,5000000,sent\n1,data,5010000,5130000,sent\n\
         2,data,5010000,,dropped\n3,{voice},5010000,5100000,sent\n4,{voice},5120000,5120000,sent\n"
    );
    assert_eq!(lab.read("out.csv"), rows);
    let voice = &report["ports"][0]["classes"][0];
    assert_eq!(
        (&voice["deadline_missed"], &voice["delay_ns"]["mean"]),
        (&json!(1), &json!(45_000.0))
    );
    assert_eq!(
        (&voice["windows"][0]["sent"], &voice["windows"][1]["max_delay_ns"]),
        (&json!(0), &json!(90_000))
    );
    assert_eq!(
        (&report["drops"], &report["duration_ns"]),
        (&json!({"queue_full": 1}), &json!(180_000))
    );

    let report = lab.json("sim slow.yaml --trace in.csv --policy preemptive");
    let classes = list(&report["ports"][0]["classes"]);
    assert_eq!(classes[0]["delay_ns"]["max"], 0);
    assert_eq!(classes[1]["mean_sojourn_ns"], (120_000.0 + 170_000.0) / 2.0);
}

#[test]
fn a_bad_trace_exits_with_2_and_costs_no_file() {
    let lab = Lab::offline();
    lab.write("slow.yaml", SLOW);
    lab.write("in.csv", format!("{TRACE}1,0,100\n"));
    lab.write("out.csv", "an earlier run's");
    assert!(
        lab.failure("sim slow.yaml --trace in.csv --packets out.csv", 2)
            .contains("in.csv: row 7: it is")
    );
    assert_eq!(lab.read("out.csv"), "an earlier run's");
    assert!(
        lab.failure("sim slow.yaml --trace in.csv --packets ./in.csv", 2).contains("also an input")
    );
    assert!(lab.failure("sim slow.yaml", 2).contains("there is no traffic"));
    assert!(
        lab.failure("run slow.yaml --policy preemptive", 2).contains("cannot take a frame back")
    );
}

#[test]
fn every_policy_of_the_study_gets_the_same_packets() {
    let lab = study();
    let offered = |report: &serde_json::Value| {
        Vec::from_iter(list(&report["ports"][0]["classes"]).iter().map(|c| count(&c["offered"])))
    };
    let first = offered(&lab.json("sim study.yaml --count 20000"));
    assert_eq!(first.iter().sum::<u64>(), 20_000);
    for policy in list(&lab.json("check study.yaml")["policies"]) {
        let report =
            lab.json(&format!("sim study.yaml --count 2e4 --policy {}", policy.as_str().unwrap()));
        assert_eq!((&report["ports"][0]["policy"], offered(&report)), (policy, first.clone()));
        assert_eq!(sum(list(&report["ports"][0]["classes"]), "queued"), 0);
    }
}

#[test]
fn replications_give_intervals_whatever_the_number_of_threads() {
    let lab = study();
    let args = "sim study.yaml --policy mpp --duration 200ms --warmup 10ms --replications 7 --json";
    let [one, four] = ["1", "4"]
        .map(|n| succeeded(lab.command(args).env("RAYON_NUM_THREADS", n).output().unwrap()));
    assert_eq!(one, four);
    let report: serde_json::Value = serde_json::from_str(&one).unwrap();
    // 0.8 of 100 Mbit/s in packets of 500 bytes.
    assert_near(number(&report["ports"][0]["rx_packets"]), 7.0 * 0.2 * 20_000.0, 0.02);
    assert!(
        number(&report["ports"][0]["classes"][2]["confidence"]["mean_delay_ns"]["half_width"])
            > 0.0
    );
}

#[test]
fn the_guide_shows_the_scheduler_that_is_built() {
    let read = |path| std::fs::read_to_string(in_repository(path)).unwrap();
    assert!(read("docs/adding-a-scheduler.md").contains(&read("examples/wtp/main.rs")));
}

#[test]
fn the_router_meters_re_marks_and_drops() {
    let lab = Lab::live();
    let config = "
ports:
  - {name: lan, device: 'net_pcap0,rx_pcap=in.pcap', mac: '02:00:00:00:00:01'}
  - name: wan
    device: net_pcap1,tx_pcap=out.pcap
    mac: 02:00:00:00:00:11
    addresses: [10.1.0.1/24, '2001:db8:1::1/64']
neighbours: [{ip: 10.1.0.2, mac: '02:00:00:00:00:12'}, {ip: '2001:db8:1::2', mac: '02:00:00:00:00:12'}]
classes:
  - {name: gold, dscp: AF1, meter: {type: srtcm, cir: 1bit, cbs: 2000, ebs: 2000, yellow: LE, red: drop}}
  - {name: rest, dscp: 0}";
    let frames =
        [("10.1.0.2", 980), ("2001:db8:1::2", 960)].repeat(3).into_iter().map(|(to, length)| {
            Frame { traffic_class: 10 << 2 | 1, payload: vec![7; length], ..Frame::to(to) }
        });
    lab.write_pcap("in.pcap", &Vec::from_iter(frames.clone().map(|frame| frame.bytes())));
    let report = lab.run(config, "--duration 200ms");

    let marked = frames
        .zip([10, 10, 1, 1])
        .map(|(frame, dscp)| Frame { traffic_class: dscp << 2 | 1, ..frame });
    assert_eq!(
        lab.read_pcap("out.pcap"),
        Vec::from_iter(marked.map(|frame| frame.forwarded(0x11, 0x12).bytes()))
    );
    let gold = &report["ports"][1]["classes"][0];
    assert_eq!(gold["meter"], json!({"green": 2, "yellow": 2, "red": 2}));
    assert_eq!([&gold["sent"], &gold["offered_excess"], &report["drops"]["meter"]], [4, 4, 2]);
}

#[test]
fn the_router_replays_a_trace_longer_than_it_reads_ahead() {
    let lab = Lab::live();
    let rows = (0..80_000u64).map(|n| {
        format!("{},{},{}\n", 1_700_000_000_000_000_000 + n * 10_000, n % 2 * 46, 60 + n % 9)
    });
    lab.write("in.csv", format!("time_ns,dscp,bytes\n{}", String::from_iter(rows)));
    let config = "
ports: [{name: lan, device: traffic}, {name: wan, device: 'net_null0,no-rx=1', rate: 1Gbit, policy: deep}]
policies: {deep: {scheduler: fifo, limit: 80000}}
classes: [{name: voice, dscp: EF}, {name: data}]";
    let live = lab.run(config, "--trace in.csv");
    let simulated = lab.json("sim config.yaml --trace in.csv");
    assert!(count(&live["duration_ns"]) >= 799_990_000);
    for class in 0..2 {
        assert_eq!(live["ports"][1]["classes"][class]["sent"], 40_000);
        assert_eq!(
            live["ports"][1]["classes"][class]["sent_bytes"],
            simulated["ports"][0]["classes"][class]["sent_bytes"]
        );
    }
}
