//! Rules on real frames, on traces and on simulated traffic, and changed while packets flow.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::frames::Frame;
use crate::support::hosts::SOCKET;
use crate::support::*;

const ROUTER: &str = "
ports:
  - {name: lan, device: 'net_pcap0,rx_pcap=in.pcap', mac: '02:00:00:00:00:01', vlans: [{id: 7}]}
  - name: wan
    device: net_pcap1,tx_pcap=out.pcap
    mac: 02:00:00:00:00:11
    addresses: [10.1.0.1/24, '2001:db8:1::1/64']
    rate: 1Gbit
    policy: p
neighbours:
  - {ip: 10.1.0.2, mac: '02:00:00:00:00:12'}
  - {ip: '2001:db8:1::2', mac: '02:00:00:00:00:12'}
classes: [{name: voice, dscp: EF}, {name: data, dscp: 0}, {name: bulk, dscp: LE}]
policies: {p: {scheduler: fifo}}
rules:
  - {name: guests, in: lan.7, drop: true}
  - {name: sip, protocol: udp, destination_port: 5060-5061, set_dscp: EF}
  - {name: backup, destination: [10.1.0.0/24, '2001:db8:1::/64'], destination_port: 873, class: bulk}
  - {name: telnet, protocol: tcp, destination_port: 23, drop: true}
  - {name: untrusted, dscp: EF, set_dscp: 0}
";
const EF: u8 = 46;

/// Each frame, and the DSCP that it must leave with; `None` if it must be dropped.
fn cases() -> Vec<(Frame, Option<u8>)> {
    let (v4, v6) = (Frame::to("10.1.0.2"), Frame::to("2001:db8:1::2"));
    let to_port = |frame: &Frame, protocol, headers: &[u8], port: u16| Frame {
        protocol,
        // AF11, and able to take a mark of congestion.
        traffic_class: 10 << 2 | 2,
        payload: [headers, &[9, 9], &port.to_be_bytes(), &[0; 36]].concat(),
        ..frame.clone()
    };
    let options = |count: usize| {
        [[60, 0, 1, 4, 0, 0, 0, 0].repeat(count - 1), vec![17, 0, 1, 4, 0, 0, 0, 0]].concat()
    };
    let mut cases = vec![
        (to_port(&Frame { options: vec![1; 12], ..v4.clone() }, 17, &[], 5060), Some(EF)),
        (to_port(&v6, 60, &options(8), 5060), Some(EF)),
        (to_port(&v6, 60, &options(9), 5060), None),
        // Neighbour discovery is exempt only on its own link.
        (
            Frame {
                protocol: 58,
                ttl: 255,
                traffic_class: EF << 2,
                payload: vec![135; 24],
                ..v6.clone()
            },
            Some(0),
        ),
        // A first fragment shows its ports, and a later one's data must not pass for them.
        (to_port(&v6, 44, &[6, 0, 0, 1, 0, 0, 0, 1], 23), None),
        (to_port(&v6, 44, &[6, 0, 0, 8, 0, 0, 0, 1], 23), Some(10)),
        (Frame { protocol: 6, payload: vec![9, 9], trailer: vec![0; 24], ..v4.clone() }, None),
    ];
    for frame in [&v4, &v6] {
        cases.extend([
            (to_port(frame, 17, &[], 5061), Some(EF)),
            (to_port(frame, 17, &[], 5062), Some(10)),
            (to_port(frame, 6, &[], 873), Some(10)),
            (to_port(frame, 6, &[], 23), None),
            (Frame { traffic_class: EF << 2, ..frame.clone() }, Some(0)),
        ]);
    }
    cases
}

fn matched(report: &Value) -> Vec<u64> {
    list(&report["rules"]).iter().map(|rule| count(&rule["packets"])).collect()
}

fn sent_by_class(port: &Value) -> Vec<u64> {
    list(&port["classes"]).iter().map(|class| count(&class["sent"])).collect()
}

#[test]
fn the_first_rule_marks_classifies_or_drops_a_frame_and_sim_agrees() {
    let lab = Lab::live();
    let mut frames = Vec::from_iter(cases().iter().map(|(frame, _)| frame.bytes()));
    lab.write_pcap("untagged.pcap", &frames);
    frames.push([&frames[0][..12], &[0x81, 0, 0, 7], &frames[0][12..]].concat());
    lab.write_pcap("in.pcap", &frames);
    let report = lab.run(ROUTER, "--duration 500ms");

    let leaving = |(frame, dscp): (Frame, Option<u8>)| {
        Some(
            Frame {
                traffic_class: dscp? << 2 | frame.traffic_class & 3,
                ..frame.forwarded(0x11, 0x12)
            }
            .bytes(),
        )
    };
    let (mut sent, mut expected) =
        (lab.read_pcap("out.pcap"), Vec::from_iter(cases().into_iter().filter_map(leaving)));
    // A port announces its addresses.
    sent.retain(|frame| frame[0] & 1 == 0);
    sent.sort();
    expected.sort();
    assert_eq!(sent, expected);
    assert_eq!(report["drops"], json!({"rule": 6}));
    assert_eq!(
        (&matched(&report)[..5], sent_by_class(&report["ports"][1])),
        (&[1, 4, 2, 3, 3][..], vec![4, 6, 2])
    );

    let simulated = lab.json("sim config.yaml --trace untagged.pcap --port wan");
    let wan = list(&simulated["ports"]).iter().find(|port| port["name"] == "wan").unwrap();
    assert_eq!(
        (&matched(&simulated)[..5], sent_by_class(wan)),
        (&[0, 4, 2, 3, 3][..], vec![4, 6, 2])
    );
}

#[test]
fn rules_change_by_reload_without_loss_and_keep_their_counts() {
    let config = |rules: &str| {
        format!(
            "{{control: {{socket: control.sock}}, ports: [{{name: lan, device: traffic}}, \
             {{name: wan, device: 'net_null0,no-rx=1', addresses: 10.1.0.1/24, rate: 1Gbit, policy: p}}], \
             neighbours: [{{ip: 10.1.0.2, mac: '02:00:00:00:00:12'}}], policies: {{p: {{scheduler: fifo, limit: 50000}}}}, \
             classes: [{{name: voice, dscp: EF}}, {{name: data, dscp: 0}}], \
             traffic: [{{to: 10.1.0.2, destination_port: 5060, rate: 10Mbit, size: 100}}], rules: [{rules}]}}"
        )
    };
    let lab = Lab::live();
    let router = lab.start(&config("{name: sip, destination_port: 5060, class: voice}"));
    for round in 0..10 {
        let others = String::from_iter(
            (0..round * 50).map(|port| format!("{{source_port: {port}, protocol: tcp}},")),
        );
        let action = ["set_dscp: EF", "class: voice"][round % 2];
        lab.write(
            "config.yaml",
            config(&format!("{others} {{name: sip, protocol: udp, {action}}}")),
        );
        lab.text(&format!("reload {SOCKET}"));
    }
    assert_holds(&lab.text(&format!("show rules {SOCKET}")), "sip");
    let report = router.stop(Signal::INT);
    let received = count(&report["ports"][0]["rx_packets"]);
    assert!(received > 0 && report["drops"] == json!({}), "{report:#}");
    assert_eq!(
        (matched(&report)[450], sent_by_class(&report["ports"][1])),
        (received, vec![received, 0])
    );
}

#[test]
fn check_warns_of_a_rule_that_can_never_match() {
    let lab = Lab::offline();
    lab.write_pcap("in.pcap", &[]);
    lab.write(
        "config.yaml",
        format!("{ROUTER}  - {{name: late, protocol: udp, destination_port: 5060}}"),
    );
    let output = lab.command("check config.yaml").output().unwrap();
    let warnings = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_holds(&succeeded(output), "rules: 6");
    assert_holds(&warnings, "`late` can never match, since all its packets match `sip` first");
}
