//! Watching and changing a running router.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::frames::Frame;
use crate::support::*;

const ROUTER: &str = "
control: {socket: control.sock, metrics: '127.0.0.1:0'}
ports:
  - {name: lan, device: traffic}
  - {name: wan, device: 'net_null0,no-rx=1', addresses: [10.1.0.1/24], rate: 10Mbit, policy: p, catch_up: 200ms}
routes: [{to: 20.0.0.0/8, via: 10.1.0.2}]
neighbours: [{ip: 10.1.0.2, mac: '02:00:00:00:00:02'}]
classes: [{name: 'vo\"i\\ce', dscp: EF, deadline: 5ms}, {name: data, dscp: 0}]
policies: {p: {scheduler: priority, limit: 200}, q: {scheduler: fifo, limit: 500}}
traffic:
  - {dscp: EF, arrivals: constant, rate: 2Mbit, size: 226, to: 20.0.0.1}
  - {dscp: 0, arrivals: constant, rate: 12Mbit, size: 476, to: 20.0.0.1}
";
const SOCKET: &str = "--socket control.sock";

fn with_aqm(config: &str) -> String {
    config.replace("limit: 200}", "limit: 200, aqm: [none, wred]}")
}

fn next_moment(lab: &Lab) -> Value {
    lab.json(&format!("show --interval 400ms {SOCKET}"))
}

fn packets_a_second(report: &Value, class: usize) -> f64 {
    number(&report["ports"][1]["classes"][class]["sent"]) * 1e9 / number(&report["duration_ns"])
}

#[test]
fn the_socket_is_its_owners_alone_and_shows_every_table() {
    let lab = Lab::live();
    drop(lab.start(ROUTER));
    let router = lab.start(ROUTER);
    assert_eq!(lab.path("control.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(lab.failure("run config.yaml", 1).contains("another router is using it"));
    assert_near(packets_a_second(&next_moment(&lab), 0), 1000.0, 0.1);
    eventually("the queue overflowed", || {
        lab.text(&format!("show drops {SOCKET}")).contains("queue_full")
    });
    for (what, words) in [
        ("ports", "10.1.0.1/24"),
        ("routes", "20.0.0.0/8"),
        ("neighbours", "static"),
        ("classes", "data"),
    ] {
        assert!(lab.text(&format!("show {what} {SOCKET}")).contains(words), "{what}");
        assert!(
            lab.json(&format!("show {what} --port wan {SOCKET}")).to_string().contains(words),
            "{what}"
        );
    }
    router.stop(Signal::INT);
    assert!(!lab.path("control.sock").exists());
    assert!(lab.failure(&format!("show {SOCKET}"), 1).contains("is the router running"));
}

#[test]
fn a_reload_changes_rates_classes_policies_and_routes() {
    let lab = Lab::live();
    let mut router = lab.start(ROUTER);
    eventually("the queue filled", || {
        count(&next_moment(&lab)["ports"][1]["classes"][1]["queued"]) > 150
    });
    let renamed =
        ROUTER.replace("name: data, dscp: 0}", "name: video, dscp: AF4}, {name: bulk, dscp: 0}");
    lab.write("config.yaml", renamed.replace("10Mbit", "4Mbit"));
    router.signal(Signal::HUP);
    router.await_log("reloaded");
    let report = next_moment(&lab);
    assert_eq!(report["ports"][1]["classes"][2]["name"], "bulk");
    assert_near(packets_a_second(&report, 2), 500.0, 0.1);

    lab.text(&format!("reload --policy q {SOCKET}"));
    let report = next_moment(&lab);
    assert!(
        report["ports"][1]["policy"] == "q"
            && count(&report["ports"][1]["classes"][0]["deadline_missed"]) > 0
    );

    lab.write("config.yaml", ROUTER.replace("via: 10.1.0.2", "via: blackhole"));
    lab.text(&format!("reload {SOCKET}"));
    let report = next_moment(&lab);
    assert!(
        sum(list(&report["ports"][1]["classes"]), "offered") == 0
            && count(&report["drops"]["blackhole"]) > 0
    );
    router.stop(Signal::INT);
}

#[test]
fn a_bad_reload_is_refused_with_its_reason_and_changes_nothing() {
    let lab = Lab::live();
    let router = lab.start(ROUTER);
    for (old, new, reason) in [
        ("priority", "priorty", "line 9: policies.p.scheduler"),
        (
            "net_null0",
            "net_null1",
            "line 5: ports[1]: `device` cannot change while the router runs; restart",
        ),
        ("name: wan,", "name: wan, mtu: 9000,", "`mtu` cannot change"),
        ("control.sock", "other.sock", "control: this section cannot change"),
        ("limit: 200", "limit: 900000", "dpdk.spare_buffers"),
        ("limit: 200", "preemptive: true", "cannot take a frame back"),
    ] {
        lab.write(
            "config.yaml",
            ROUTER
                .replace(old, new)
                .replace("10Mbit", "1Mbit")
                .replace("via: 10.1.0.2", "via: blackhole"),
        );
        let errors = lab.failure(&format!("reload {SOCKET}"), 2);
        assert!(
            errors.contains(reason) && errors.contains("the old configuration runs on"),
            "{errors}"
        );
    }
    assert_near(packets_a_second(&next_moment(&lab), 1), 2000.0, 0.1);
    router.stop(Signal::INT);
}

#[test]
fn tcpdump_reads_a_capture_of_frames_coming_and_going() {
    let Some(()) = having(&["tcpdump"]) else { return };
    let lab = Lab::live();
    let router = lab.start(ROUTER);
    for (args, ttls) in [("", [true, true]), ("--port wan --snap-length 64", [false, true])] {
        lab.text(&format!("capture --count 200 --out out.pcapng {args} {SOCKET}"));
        let capture = std::fs::File::open(lab.path("out.pcapng")).unwrap();
        let text =
            succeeded(Command::new("tcpdump").args(["-nvr", "-"]).stdin(capture).output().unwrap());
        assert_eq!(text.matches("> 20.0.0.1.9: UDP").count(), 200, "{text}");
        assert_eq!(["ttl 64", "ttl 63"].map(|ttl| text.contains(ttl)), ttls);
    }
    assert!(lab.failure(&format!("capture --port wna {SOCKET}"), 2).contains("no port `wna`"));
    router.stop(Signal::INT);
}

#[test]
fn promtool_accepts_the_metrics_and_they_agree_with_the_report() {
    let Some(()) = having(&["promtool"]) else { return };
    let lab = Lab::live();
    let router = lab.start(ROUTER);
    let before = next_moment(&lab);
    let page = router.scrape("/metrics");
    lab.write("metrics", &page);
    succeeded(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(std::fs::File::open(lab.path("metrics")).unwrap())
            .output()
            .unwrap(),
    );

    let value = |name: &str, more: &str| -> f64 {
        let start =
            format!(r#"laneway_class_delay_seconds_{name}{{port="wan",class="vo\"i\\ce"{more}}} "#);
        page.lines().find_map(|line| line.strip_prefix(&start)).unwrap().parse().unwrap()
    };
    let after = router.stop(Signal::INT);
    let longest = number(&after["ports"][1]["classes"][0]["delay_ns"]["max"]) / 1e9;
    let [least, most] =
        [before, after].map(|report| number(&report["ports"][1]["classes"][0]["sent"]));
    assert!((least..=most).contains(&value("count", "")));
    // Voice waits for the rest of one frame, which takes up to 400 us.
    let share = |limit| value("bucket", &format!(r#",le="{limit}""#)) / value("count", "");
    assert!(share("0.00001") < 0.5 && share("0.0005") > share("0.00001") && share("+Inf") == 1.0);
    let above = ["0.0005", "0.005", "0.05", "0.5", "5"]
        .into_iter()
        .find(|le| le.parse().is_ok_and(|le: f64| le > 1.01 * longest));
    assert_eq!(share(above.unwrap()), 1.0);
}

#[test]
fn stuck_and_senseless_clients_hold_nothing_up() {
    let lab = Lab::live();
    let router = lab.start(ROUTER);
    let (address, threads) = (router.metrics_address(), router.status("Threads"));
    let connect = |request: &[u8]| {
        let mut stream = UnixStream::connect(lab.path("control.sock")).unwrap();
        let _ = stream.write_all(request);
        stream
    };
    let _silent = Vec::from_iter(
        (0..100).map(|_| (connect(b"{\"comm"), TcpStream::connect(&address).unwrap())),
    );
    let _deaf = connect(b"{\"command\": \"capture\"}\n");
    for nonsense in [&b"\xff\n"[..], b"{\"command\": \"explode\"}\n", &[b'['; 65_536]] {
        let mut answer = String::new();
        connect(nonsense).read_to_string(&mut answer).unwrap();
        assert!(answer.contains("that is not a request"), "{answer}");
    }
    eventually("voice kept its rate", || {
        (packets_a_second(&next_moment(&lab), 0) - 1000.0).abs() < 100.0
    });
    assert!(router.scrape("/metrics").contains("laneway_port_up"));
    assert!(router.status("Threads") <= threads + 2 * 33);
    router.stop(Signal::INT);
}

#[test]
fn a_scan_and_a_ping_flood_cost_no_packet_and_no_memory() {
    let lab = Lab::live();
    let ping =
        Frame { payload: [&[8, 0, 0xf7, 0xff][..], &[0; 40]].concat(), ..Frame::to("10.1.0.1") }
            .patched(23, 1);
    let scan =
        (0..20_000u32).map(|n| Frame::to(&format!("10.2.{}.{}", n / 200, 1 + n % 200)).bytes());
    lab.write_pcap("in.pcap", &Vec::from_iter(scan.flat_map(|probe| [probe, ping.clone()])));
    let flooded = "  - {name: far, device: 'net_pcap0,rx_pcap=in.pcap,infinite_rx=1', mac: '02:00:00:00:00:01', addresses: [10.0.0.1/24, 10.2.255.1/16]}\nroutes:";
    let router = lab.start(
        &ROUTER
            .replace("routes:", flooded)
            .replace("neighbours: [", "neighbours: [{ip: 10.0.0.2, mac: '02:00:00:00:00:02'}, "),
    );
    (0..3).for_each(|_| drop(next_moment(&lab)));
    let memory = router.status("RssAnon");
    let report = lab.json(&format!("show --interval 3s {SOCKET}"));
    assert!(router.status("RssAnon") < memory + 4096);
    assert!(
        count(&report["drops"]["no_neighbour"]) > 100_000 && count(&report["delivered"]) > 1000,
        "{report}"
    );
    assert_near(packets_a_second(&report, 0), 1000.0, 0.02);
    assert!(list(&lab.json(&format!("show neighbours {SOCKET}"))["neighbours"]).len() <= 514);
    router.stop(Signal::INT);
}

#[test]
fn early_drops_and_marks_reach_show_the_metrics_and_a_recording() {
    let lab = Lab::live();
    let router =
        lab.start(&with_aqm(ROUTER).replace("dscp: 0, arrivals", "dscp: 0, ecn: ect0, arrivals"));
    let counts = || {
        let data = lab.json(&format!("show {SOCKET}"))["ports"][1]["classes"][1].take();
        [count(&data["aqm_dropped"]), count(&data["marked"])]
    };
    // WRED marks below its `max`, and drops once the flood has passed that.
    eventually("it had done both", || !counts().contains(&0));
    let (before, page) = (counts(), router.scrape("/metrics"));
    for (index, name) in ["aqm_dropped", "marked"].iter().enumerate() {
        let sample = format!("laneway_class_{name}_packets_total{{port=\"wan\",class=\"data\"}} ");
        let value = page.lines().find_map(|line| line.strip_prefix(&sample)).unwrap();
        assert!((before[index]..=counts()[index]).contains(&value.parse().unwrap()), "{name}");
    }
    assert!(lab.text(&format!("show {SOCKET}")).contains("dropped early: data "));

    lab.text(&format!("record --duration 300ms --out seen.csv {SOCKET}"));
    let recording = lab.read("seen.csv");
    let (header, rows) = recording.split_once('\n').unwrap();
    assert_eq!(header, "time_ns,dscp,bytes,missed,ecn");
    let kinds = BTreeSet::from_iter(rows.lines().map(|row| row.split_once(',').unwrap().1));
    assert_eq!(Vec::from_iter(kinds), ["0,476,,2", "46,226,,0"]);
    router.stop(Signal::INT);
}

#[test]
fn a_quiet_router_rests_unless_told_not_to() {
    let lab = Lab::live();
    let quiet = "ports: [{name: wan, device: 'net_null0,no-rx=1'}]";
    eventually("it took under half of what polling takes", || {
        let [resting, polling] = ["", "\ndpdk: {idle_sleep: 0}"]
            .map(|more| lab.start(&format!("{quiet}{more}")).cpu_share());
        resting < polling / 2.0
    });
}

#[test]
fn top_fits_a_terminal_of_80_by_24_and_quits() {
    let Some(()) = having(&["tmux"]) else { return };
    let lab = Lab::live();
    let router = lab.start(ROUTER);
    let top = lab.terminal(&format!("top --interval 200ms {SOCKET}"));
    eventually("top drew", || {
        top.shows(&[
            "wan: p at 10Mbit/s",
            "data",
            "p99 history",
            "\u{2587}\u{2587}",
            "queue_full",
            "q quit",
        ])
    });
    assert!(!top.shows(&["marked"]));
    lab.write("config.yaml", with_aqm(ROUTER));
    lab.text(&format!("reload {SOCKET}"));
    eventually("top showed the AQM", || {
        top.shows(&["wred: ", "% dropped early, 0 marked", "aqm "])
    });
    top.press(&["Tab"]);
    eventually("the history changed", || top.shows(&["rate history"]));
    top.press(&["q"]);
    eventually("top quit", || !top.is_open());
    assert!(lab.failure(&format!("top {SOCKET}"), 2).contains("needs a terminal"));
    router.stop(Signal::INT);
}
