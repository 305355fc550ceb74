use laneway_packet::classify::never_matching;
use laneway_qos::Framing;

use super::*;

const GOOD: &str = "\
dpdk: {lcores: [1], memory: 512MiB}
ports:
  - name: lan
    device: 03:00.0
    addresses: [10.0.0.1/24, 2001:db8::1/64]
  - name: wan
    device: net_null0
    rate: 100Mbit
    policy: main
routes:
  - {to: 10.9.0.0/16, via: 10.0.0.2}
neighbours:
  - {ip: 10.0.0.2, mac: 02:00:00:00:00:02}
classes:
  - {name: voice, dscp: [EF], deadline: 1ms} # the caf\u{e9}'s telephones
  - {name: data, dscp: [0, AF1], deadline: 4ms}
policies:
  main: {scheduler: fsb, m: 1}
traffic:
  - {dscp: EF, load: 0.5, size: 500}
";

/// What to replace, with what, the line and key to be named, and words of the cure.
#[rustfmt::skip]
const FAULTS: &[(&str, &str, u64, &str, &str)] = &[
    ("lcores: [1]", "lcores: [1, 1]", 1, "dpdk.lcores[1]", "remove one"),
    ("512MiB", "512", 1, "dpdk.memory", "add a unit"),
    ("memory: 512MiB", "eal: [-l, 1]", 1, "dpdk.eal[0]", "`dpdk.lcores`"),
    ("03:00.0", "eth0", 4, "ports[0].device", "iface="),
    ("10.0.0.1/24", "10.0.0.1", 5, "ports[0].addresses[0]", "192.0.2.0/24"),
    ("10.0.0.1/24", "10.0.0.0/24", 5, "ports[0].addresses[0]", "own address"),
    ("name: wan", "name: lan", 6, "ports[1].name", "rename"),
    ("net_null0", "0000:03:00.0", 7, "ports[1].device", "its own"),
    ("rate: 100Mbit", "rtae: 100Mbit", 8, "ports[1].rtae", "did you mean `rate`"),
    ("100Mbit", "100", 8, "ports[1].rate", "10Gbit"),
    ("100Mbit", "", 8, "ports[1].rate", "write one"),
    ("rate: 100Mbit", "tx_lcore: 2", 8, "ports[1].tx_lcore", "add it"),
    ("rate: 100Mbit", "mtu: 20", 8, "ports[1].mtu", "from 68"),
    ("rate: 100Mbit", "overhead: -65", 8, "ports[1].overhead", "from -64"),
    ("rate: 100Mbit", "min_frame: -4", 8, "ports[1].min_frame", "negative"),
    ("policy: main", "policy: mian", 9, "ports[1].policy", "did you mean `main`"),
    ("    policy: main", "\tpolicy: main", 9, "", "spaces"),
    ("10.9.0.0/16", "10.9.0.1/16", 11, "routes[0].to", "write 10.9.0.0/16"),
    ("10.9.0.0/16", "10.0.0.0/24", 11, "routes[0].to", "remove one"),
    ("10.9.0.0/16", "'::/0'", 11, "routes[0].to", "IPv6 address"),
    ("via: 10.0.0.2", "via: 10.1.0.2", 11, "routes[0].via", "`addresses`"),
    ("via: 10.0.0.2", "via: 10.0.0.1", 11, "routes[0].via", "the neighbour's"),
    (":00:02}", "}", 13, "neighbours[0].mac", "02:00:00:00:00:01"),
    ("[EF]", "[184]", 15, "classes[0].dscp[0]", "write EF"),
    ("[0, AF1]", "[0, 46]", 16, "classes[1].dscp[1]", "`voice` and `data`"),
    ("deadline: 4ms", "max_loss: 5", 16, "classes[1].max_loss", "25%"),
    (", deadline: 4ms", "", 18, "policies.main", "give every class a `deadline`"),
    ("deadline: 4ms", "deadline: 1ms", 18, "policies.main", "make the deadlines rise"),
    ("deadline: 1ms", "deadline: 100us", 18, "policies.main", "lengthen it by 23.04us"),
    ("scheduler: fsb", "scheduler: fbs", 18, "policies.main.scheduler", "fsb"),
    ("scheduler: fsb", "schedular: fsb", 18, "policies.main.schedular", "`scheduler`"),
    ("m: 1}", "thresholds: [9, 9]}", 18, "policies.main.thresholds", "strictly increasing"),
    ("m: 1}", "thresholds: [9]}", 18, "policies.main.thresholds", "one for each class"),
    ("m: 1}", "m: 1, eta: 0.5}", 18, "policies.main.eta", "keep one"),
    ("m: 1}", "limit: 9}", 18, "policies.main.limit", "thresholds"),
    ("fsb, m: 1", "mpp, probability: [0.5, 0.5]", 18, "policies.main.probability", "with 1"),
    ("fsb, m: 1", "hybrid, congestion: [1, 0]", 18, "policies.main.congestion[1]", "above 0"),
    ("fsb, m: 1", "priority, limit: 10000000", 18, "policies.main", "lower the limits"),
    ("load: 0.5, ", "", 20, "traffic[0]", "load: 0.3"),
    ("size: 500", "size: {uniform: [9, 1]}", 20, "traffic[0].size.uniform", "least"),
    ("deadline: 4ms", "meter: {type: srtcm, cir: 1Mbit, cbs: 1000}", 16, "classes[1].meter.cbs", "at least 1500"),
    ("deadline: 4ms", "meter: {type: trtcm, cir: 2M, cbs: 2K, pir: 1M, pbs: 2K}", 16, "classes[1].meter.pir", "at least"),
    ("deadline: 4ms", "meter: {type: srtcm, cir: 2M, cbs: 2K, red: dorp}", 16, "classes[1].meter.red", "pass, drop"),
    ("fsb, m: 1", "drr, weights: 1, shared: {size: 9, excess: [10, 1]}", 18, "policies.main.shared.excess[0]", "0 to 9"),
    ("load: 0.5", "load: 0.5, on: 1ms", 20, "traffic[0].on", "remove it"),
    ("load: 0.5", "load: 0.5, arrivals: pareto, on: 1ms, off: 1ms, shape: 1", 20, "traffic[0].shape", "above 1"),
    ("load: 0.5", "load: 0.5, arrivals: mmpp, levels: [1, 2], dwell: 1ms, next: [[1, 0], [1, 0]]", 20, "traffic[0].next", "every other"),
    ("load: 0.5", "load: 0.5, path: [wan, wna]", 20, "traffic[0].path[1]", "wan"),
    ("rate: 100Mbit", "vlans: [{id: 4095}]", 8, "ports[1].vlans[0].id", "1 to 4094"),
    ("rate: 100Mbit", "vlans: [{id: 5}, {id: 5}]", 8, "ports[1].vlans[1]", "remove one"),
    ("to: 10.9.0.0/16, via: 10.0.0.2", "file: /dev/null/absent", 11, "routes[0].file", "cannot read"),
    ("dpdk: {lcores: [1], memory: 512MiB}", "control: {metrics: on}", 1, "control.metrics", "127.0.0.1:9464"),
    ("traffic:", "trafic:", 19, "trafic", "`traffic`"),
];

#[test]
fn each_fault_is_named_with_its_line_key_and_cure() {
    for &(old, new, line, path, cure) in FAULTS {
        assert!(GOOD.contains(old), "{old}");
        let error = Config::parse(&GOOD.replacen(old, new, 1)).expect_err(new);
        assert_eq!((error.place.line, &*error.place.path), (line, path), "{error}");
        assert!(error.problem.contains(cure), "{error}");
    }
}

#[test]
fn what_is_left_out_takes_its_default() {
    let config = Config::parse(GOOD).unwrap();
    let lan = &config.ports[0];
    assert_eq!(lan.device, Some(Device::Pci("0000:03:00.0".to_owned())));
    assert_eq!((lan.mtu, lan.rate), (1500, None));
    assert_eq!(lan.framing, Framing::new(24, 60));
    assert_eq!(config.policy(lan).scheduler(), "fifo");
    assert_eq!(
        config.classes[1].dscp.iter().map(|d| d.value()).collect::<Vec<_>>(),
        [0, 10, 12, 14]
    );
    assert_eq!(config.target_port(None), Ok(1));
}

#[test]
fn a_file_reads_the_same_however_an_editor_saved_it() {
    let read = |bytes: &[u8]| format!("{:?}", Config::parse(&yaml::decode(bytes)).unwrap());
    let marked = format!("\u{feff}{GOOD}");
    let latin_1: Vec<u8> = GOOD.chars().map(|c| c as u8).collect();
    for saved in [
        marked.clone().into_bytes(),
        GOOD.replace('\n', "\r\n").into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        GOOD.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        latin_1,
    ] {
        assert_eq!(read(&saved), read(GOOD.as_bytes()));
    }
}

#[test]
fn values_read_the_same_however_they_are_spelt() {
    let clean = GOOD.replace("deadline: 1ms", "deadline: 400us");
    let read = |bytes: &[u8]| format!("{:?}", Config::parse(&yaml::decode(bytes)).unwrap());
    for (usual, other) in [
        ("EF", "ef"),
        ("EF", "0x2e"),
        ("EF", "46"),
        ("400us", "400 \u{b5}s"),
        ("400us", "0.4\u{a0}ms"),
        ("100Mbit", "100mbit"),
        ("100Mbit", "0.1 Gbit/s"),
        ("02:00:00:00:00:02", "02-00-00-00-00-02"),
        ("03:00.0", "0000:03:00.0"),
    ] {
        let text = clean.replace(usual, other);
        assert_ne!(text, clean);
        let latin_1 = Vec::from_iter(text.chars().map(|c| c as u8));
        assert_eq!(
            [read(text.as_bytes()), read(&latin_1)],
            [(); 2].map(|()| read(clean.as_bytes()))
        );
    }
}

#[test]
fn a_rule_that_can_never_match_is_named_with_the_reason() {
    for (rules, reason) in [
        (
            "{source: 10.0.0.0/8}, {source: 10.1.0.0/16, protocol: tcp}",
            Some("match `rule-1` first"),
        ),
        (
            "{source: 10.0.0.0/9}, {source: 10.128.0.0/9}, {source: 10.0.0.0/8}",
            Some("`rule-1` or `rule-2`"),
        ),
        (
            "{destination_port: 0-99}, {destination_port: 100-199}, {destination_port: 50-150}",
            Some("`rule-1` or"),
        ),
        ("{protocol: icmp, destination_port: 80}", Some("has no ports")),
        ("{source: 10.0.0.1, destination: '2001:db8::1'}", Some("different IP versions")),
        ("{source: 10.1.0.0/16}, {source: 10.0.0.0/8}", None),
        // The later rule still has IPv6, and fragments that show no port.
        ("{source: 0.0.0.0/0}, {protocol: udp}", None),
        ("{protocol: udp, source_port: 0-65535}, {protocol: udp}", None),
    ] {
        let config = Config::parse(&format!("{{ports: [{{name: a}}], rules: [{rules}]}}")).unwrap();
        let warnings = never_matching(&config.rules.unwrap().rules);
        assert_eq!(warnings.len(), usize::from(reason.is_some()), "{rules}: {warnings:?}");
        assert!(warnings.concat().contains(reason.unwrap_or_default()), "{warnings:?}");
    }
}
