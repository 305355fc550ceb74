//! Active queue management and TCP, in every command and between real hosts.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::frames::Frame;
use crate::support::hosts::{B, Hosts, ROUTER, round_trips};
use crate::support::*;

/// WRED signals a share of the packets that grows with the queue, from the first one on.
const MARKING: &str = "
dpdk: {lcores: [FIRST, SECOND]}
ports:
  - {name: lan, device: 'net_pcap0,rx_pcap=in.pcap', mac: '02:00:00:00:00:01', rx_lcores: FIRST}
  - name: wan
    device: net_pcap1,tx_pcap=scheduler.pcap,tx_pcap=home.pcap
    mac: 02:00:00:00:00:11
    addresses: [10.1.0.1/24, '2001:db8:1::1/64']
    vlans: [{id: 7, addresses: [10.7.0.1/24, '2001:db8:7::1/64']}]
    rate: 2Mbit
    catch_up: 1s
    policy: p
    tx_lcore: SECOND
neighbours:
  - {ip: 10.1.0.2, mac: '02:00:00:00:00:12'}
  - {ip: 10.7.0.2, mac: '02:00:00:00:00:12'}
  - {ip: '2001:db8:1::2', mac: '02:00:00:00:00:12'}
  - {ip: '2001:db8:7::2', mac: '02:00:00:00:00:12'}
policies:
  p: {scheduler: fifo, limit: 5000, aqm: {type: wred, min: 0, max: 2000, probability: 1, weight: 1}}";

fn example(lab: Lab) -> Lab {
    lab.write("tcp.yaml", std::fs::read(in_repository("config/tcp.yaml")).unwrap());
    lab
}

#[test]
fn a_mark_changes_only_the_ecn_field_and_the_checksum_on_any_lcore() {
    let Some([first, second]) = two_cpus() else { return };
    let far = ["10.1.0.2", "10.7.0.2", "2001:db8:1::2", "2001:db8:7::2"];
    let frame = |number: usize, ecn: u8| Frame {
        traffic_class: (number / 16 % 64) as u8 * 4 + ecn,
        payload: [&(number as u16).to_be_bytes()[..], &[0; 38]].concat(),
        ..Frame::to(far[number / 4 % 4])
    };
    let leaving = |number: usize, ecn: u8| {
        let mut bytes = frame(number, ecn).forwarded(0x11, 0x12).bytes();
        if number / 4 % 2 == 1 {
            bytes.splice(12..12, [0x81, 0, 0, 7]);
        }
        bytes
    };
    for (scheduler, file) in [(first, "scheduler.pcap"), (second, "home.pcap")] {
        let lab = Lab::live();
        lab.write_pcap(
            "in.pcap",
            &Vec::from_iter((0..1600).map(|n| frame(n, n as u8 % 4).bytes())),
        );
        let config = MARKING.replace("tx_lcore: SECOND", &format!("tx_lcore: {scheduler}"));
        let config =
            config.replace("FIRST", &first.to_string()).replace("SECOND", &second.to_string());
        let report = lab.run(&config, "--duration 2s");

        // The changes seen in each of the four kinds of frame, by the ECN field that it came with.
        let (mut marks, mut sent) = ([[0; 4]; 4], 0);
        for bytes in lab.read_pcap(file) {
            let number =
                usize::from(u16::from_be_bytes([bytes[bytes.len() - 40], bytes[bytes.len() - 39]]));
            let is_changed = bytes != leaving(number, number as u8 % 4);
            assert!(!is_changed || bytes == leaving(number, 3), "frame {number}");
            marks[number / 4 % 4][number % 4] += u64::from(is_changed);
            sent += 1;
        }
        assert!(
            marks.iter().all(|[not_ect, ect1, ect0, _]| *not_ect == 0 && *ect1.min(ect0) > 9),
            "{marks:?}"
        );
        let class = &report["ports"][1]["classes"][0];
        assert_eq!(report["drops"], json!({"aqm": 1600 - sent}));
        assert_eq!([&class["aqm_dropped"], &class["dropped"]], [1600 - sent; 2]);
        // Those that came marked are counted too.
        assert!(
            (1200..1600).contains(&sent)
                && count(&class["marked"]) > marks.as_flattened().iter().sum()
        );
    }
}

/// Four CUBIC flows for some seconds: their goodput, a ping's wait in their class, and that class.
fn download(hosts: &Hosts, policy: &str) -> (f64, f64, Value) {
    let class = || hosts.lab.json("show --socket control.sock")["ports"][1]["classes"][1].take();
    hosts.lab.text(&format!("reload --policy {policy} --socket control.sock"));
    let before = class();
    let (result, pings) = std::thread::scope(|scope| {
        let bulk =
            scope.spawn(|| hosts.sh("a", &format!("iperf3 -c {} -t 5 -P 4 -C cubic --json", B[0])));
        std::thread::sleep(Duration::from_millis(1500));
        let pings =
            round_trips(&hosts.attempt("a", &format!("ping -n -c 81 -i 0.03 -W 1 {}", B[0])));
        (serde_json::from_str::<Value>(&bulk.join().unwrap()).unwrap(), pings)
    });
    let (after, goodput) = (class(), number(&result["end"]["sum_received"]["bits_per_second"]));
    let grown = |field: &str| count(&after[field]) - count(&before[field]);
    let counts = json!({"aqm_dropped": grown("aqm_dropped"), "marked": grown("marked")});
    println!(
        "{policy}: {:.1} Mbit/s, median ping {} ms, {counts}",
        goodput / 1e6,
        pings[pings.len() / 2]
    );
    // A busy machine delays some pings, so take the lower quartile.
    (goodput, pings[pings.len() / 4], counts)
}

#[test]
fn under_fq_codel_real_tcp_keeps_its_rate_and_a_ping_passes_it() {
    let Some(mut hosts) = Hosts::new() else { return };
    // Time that a busy machine takes from the router is made up.
    let config = ROUTER.replace("    rate:", "    catch_up: 200ms\n    rate:");
    let router = hosts.start(&format!(
        "{config}  tail: {{scheduler: priority, limit: 200}}\n  \
         fq: {{scheduler: priority, limit: 1000, aqm: [none, fq-codel]}}\n"
    ));
    hosts.serve_iperf();
    let (plain_rate, plain_wait, counts) = download(&hosts, "tail");
    assert_eq!(counts, json!({"aqm_dropped": 0, "marked": 0}));
    for with_ecn in [false, true] {
        hosts.sh("a", &format!("echo {} > /proc/sys/net/ipv4/tcp_ecn", u8::from(with_ecn)));
        let (rate, wait, counts) = download(&hosts, "fq");
        assert!(rate > 0.95 * plain_rate && wait < plain_wait / 10.0, "{rate} {wait}");
        let signals = [count(&counts["aqm_dropped"]) > 0, count(&counts["marked"]) > 0];
        assert_eq!(signals, [!with_ecn, with_ecn]);
    }
    router.stop(Signal::INT);
}

#[test]
fn sim_gives_each_tcp_entry_its_goodput_and_round_trip() {
    let lab = example(Lab::offline());
    let run =
        |policy| lab.json(&format!("sim tcp.yaml --policy {policy} --warmup 5s --duration 30s"));
    let (plain, managed) = (run("tail-drop"), run("fq-codel"));
    // Voice leaves 49 Mbit/s, and 1448 of every 1538 bytes are data.
    assert_near(number(&plain["tcp"][0]["goodput_bps"]), 49e6 * 1448.0 / 1538.0, 0.005);
    assert_near(number(&managed["tcp"][0]["goodput_bps"]), 49e6 * 1448.0 / 1538.0, 0.05);
    // A full queue of 200 frames takes 50 ms.
    assert!(number(&plain["tcp"][0]["rtt_ns"]["mean"]) > 55e6);
    assert!(number(&managed["tcp"][0]["rtt_ns"]["mean"]) < 27e6);
    let bulk = &managed["ports"][0]["classes"][1];
    assert_eq!(
        (&bulk["aqm"], &managed["drops"]["aqm"]),
        (&json!("fq-codel"), &bulk["aqm_dropped"])
    );
    assert_eq!(count(&bulk["offered"]), count(&bulk["sent"]) + count(&bulk["dropped"]));
    assert_eq!(managed, run("fq-codel"));
}

#[test]
fn a_trace_gives_its_packets_their_ecn() {
    let lab = example(Lab::offline());
    let row =
        |n: u64| format!("{},0,1514,{}\n", n * 200_000, ["", "0", "2", "ECT(1)"][n as usize % 4]);
    lab.write(
        "in.csv",
        format!("time_ns,dscp,bytes,ecn\n{}", String::from_iter((0..5000).map(row))),
    );
    let report = lab.json("sim tcp.yaml --policy codel --trace in.csv --packets out.csv");
    let log = lab.read("out.csv");
    assert!(log.starts_with("id,class,arrival_ns,start_ns,fate,marked\n"));
    let marked =
        Vec::from_iter(log.lines().skip(1).enumerate().filter(|(_, row)| row.ends_with(",1")));
    assert_eq!(report["ports"][0]["classes"][1]["marked"], marked.len());
    assert!(!marked.is_empty() && marked.iter().all(|(number, _)| number % 4 >= 2));

    lab.write("in.csv", "time_ns,dscp,bytes,ecn\n0,0,100,4\n");
    assert!(
        lab.failure("sim tcp.yaml --trace in.csv", 2).contains("row 2: ecn: `4` is no ECN value")
    );
}

#[test]
fn compare_says_that_tcp_runs_do_not_share_their_packets() {
    let lab = example(Lab::offline());
    let table =
        lab.text("compare tcp.yaml --policies tail-drop,pie --duration 5s --budget 0 --out out");
    for text in [&table, &lab.read("out/report.html")] {
        assert!(
            ["not their packets", "goodput", "marked"].iter().all(|own| text.contains(own)),
            "{text}"
        );
    }
    let results: Value = serde_json::from_str(&lab.read("out/results.json")).unwrap();
    assert!(list(&results["runs"]).iter().all(|run| run["traffic_digest"].is_null()));
    assert!(
        lab.read("out/results.csv").lines().next().unwrap().ends_with("spoiled,aqm_dropped,marked")
    );
}

#[test]
fn plan_gives_tcp_an_aqm_and_keeps_the_link_full() {
    let lab = example(Lab::offline());
    let plan = lab.json("plan tcp.yaml --budget 10min --out new.yaml");
    assert!(plan["parameters"]["aqm"].to_string().contains("codel"), "{}", plan["parameters"]);
    let check = lab.json("sim new.yaml --seed 77 --warmup 5s --duration 60s");
    let bulk = &check["ports"][0]["classes"][1];
    assert!(100 * count(&bulk["deadline_missed"]) < count(&bulk["sent"]));
    assert_near(number(&check["tcp"][0]["goodput_bps"]), 49e6 * 1448.0 / 1538.0, 0.05);
}

#[test]
fn commands_that_cannot_play_tcp_say_so() {
    let lab = example(Lab::offline());
    let runnable = "{name: lan, device: traffic}\n  - {name: wan, device: 'net_null0,no-rx=1',";
    lab.write("live.yaml", lab.read("tcp.yaml").replace("{name: wan,", runnable));
    for command in [
        "model tcp.yaml",
        "gen tcp.yaml --pcap out.pcap",
        "compare tcp.yaml --live",
        "run live.yaml",
    ] {
        let error = lab.failure(command, 2);
        assert!(
            error.contains("traffic[1]") && error.contains("cannot use `arrivals: tcp`"),
            "{error}"
        );
    }
    lab.write("rate.yaml", lab.read("tcp.yaml").replace("sources: 4", "rate: 5Mbit"));
    assert!(lab.failure("check rate.yaml", 2).contains("as fast as the network lets it"));
}

#[test]
fn check_counts_an_aqms_memory_and_warns_of_a_limit_that_it_cannot_act_within() {
    let lab = example(Lab::offline());
    let memory = |text: String| {
        lab.write("own.yaml", text);
        count(&lab.json("check own.yaml")["ports"][0]["aqm"]["memory_bytes"])
    };
    let with = |limit: u32, flows: u32| {
        let aqm = format!("{{type: fq-codel, flows: {flows}}}");
        let policy = format!("{{scheduler: fifo, limit: {limit}, aqm: {aqm}}}");
        memory(format!("{{ports: {{name: a, rate: 1Gbit, policy: p}}, policies: {{p: {policy}}}}}"))
    };
    // The table has room for a quarter more packets, and for each a bucket and one and a half flows.
    assert_eq!(with(200_000, 1024) - with(100_000, 1024), 125_000 * (4 + 96));
    assert_eq!(with(1000, 65_536), with(1000, 1));

    lab.write("fast.yaml", lab.read("tcp.yaml").replace("50Mbit", "10Gbit"));
    let warnings = |file| lab.command(&format!("check {file}")).output().unwrap().stderr;
    assert!(String::from_utf8_lossy(&warnings("fast.yaml")).contains("raise `limit` to about 16"));
    assert!(warnings("tcp.yaml").is_empty());
}
