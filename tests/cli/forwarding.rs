//! Captures pushed through the real DPDK path, and compared byte for byte.

use serde_json::{Value, json};

use crate::support::frames::{Frame, mac};
use crate::support::*;

/// `wan` and `dmz` send from MACs ..:11 and ..:21. A neighbour's MAC ends as its address does.
const ROUTER: &str = "
ports:
  - name: lan
    device: net_pcap0,rx_pcap=in.pcap
    mac: 02:00:00:00:00:01
    addresses: [10.0.0.1/24, 2001:db8::1/64]
  - name: wan
    device: net_pcap1,tx_pcap=wan.pcap
    mac: 02:00:00:00:00:11
    addresses: [10.1.0.1/24, 2001:db8:1::1/64]
    policy: deep
  - name: dmz
    device: net_pcap2,tx_pcap=dmz.pcap
    mac: 02:00:00:00:00:21
    addresses: [10.2.0.1/24, 2001:db8:2::1/64]
neighbours:
  - {ip: 10.1.0.2, mac: '02:00:00:00:00:12'}
  - {ip: 10.1.0.3, mac: '02:00:00:00:00:13'}
  - {ip: 10.2.0.2, mac: '02:00:00:00:00:22'}
  - {ip: '2001:db8:1::2', mac: '02:00:00:00:00:12'}
  - {ip: 'fe80::2', port: dmz, mac: '02:00:00:00:00:22'}
policies:
  deep: {scheduler: fifo, limit: 4096}
classes:
  - {name: voice, dscp: [EF]}
  - {name: video, dscp: [AF4, CS4]}
  - {name: normal, dscp: [0]}
  - {name: scavenger, dscp: [LE]}
routes:
  - {to: 20.0.0.0/8, via: 10.1.0.2}
  - {to: 20.5.0.0/16, via: 10.2.0.2}
  - {to: 20.6.0.0/16, via: blackhole}
  - {to: 20.5.5.5/32, via: 10.1.0.3}
  - {to: 2001:db8:a::/48, via: '2001:db8:1::2'}
  - {to: 2001:db8:a::5/128, via: 'fe80::2', port: dmz}
";
const WAN: u8 = 0x11;
const DMZ: u8 = 0x21;
const FAR: [&str; 2] = ["20.0.0.1", "2001:db8:a::1"];

/// Without the router's own ARP, ICMP and neighbour discovery.
fn transit(mut frames: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    frames.retain(|frame| {
        !matches!(
            (frame[12], frame[13], frame[20], frame[23]),
            (8, 6, ..) | (8, 0, _, 1) | (0x86, _, 58, _)
        )
    });
    frames
}

/// Frames to send, and what should come of them.
#[derive(Default)]
struct Script {
    sent: Vec<Vec<u8>>,
    wan: Vec<Vec<u8>>,
    dmz: Vec<Vec<u8>>,
    drops: serde_json::Map<String, Value>,
}

impl Script {
    fn passes(&mut self, frame: &Frame, neighbour: u8) {
        self.becomes(frame, frame, neighbour);
    }

    fn becomes(&mut self, frame: &Frame, result: &Frame, neighbour: u8) {
        self.sent.push(frame.bytes());
        match neighbour >> 4 {
            1 => self.wan.push(result.forwarded(WAN, neighbour).bytes()),
            _ => self.dmz.push(result.forwarded(DMZ, neighbour).bytes()),
        }
    }

    fn drops(&mut self, bytes: Vec<u8>, reason: &str) {
        self.sent.push(bytes);
        let entry = self.drops.entry(reason).or_insert(json!(0));
        *entry = json!(count(entry) + 1);
    }

    fn play(self, config: &str) -> Value {
        let lab = Lab::live();
        lab.write_pcap("in.pcap", &self.sent);
        let report = lab.run(config, "--duration 200ms");
        assert_eq!(report["drops"], Value::Object(self.drops));
        for (file, expected) in [("wan.pcap", self.wan), ("dmz.pcap", self.dmz)] {
            let frames = transit(lab.read_pcap(file));
            assert_eq!(frames.len(), expected.len(), "{file}");
            frames.iter().zip(&expected).for_each(|(frame, expected)| assert_eq!(frame, expected));
        }
        report
    }
}

fn routing_script() -> Script {
    let mut script = Script::default();
    for length in (26..1400).step_by(13) {
        for (destination, neighbour) in [
            ("20.4.255.255", 0x12),
            ("2001:db8:a::4", 0x12),
            ("20.5.0.0", 0x22),
            ("20.5.5.5", 0x13),
            ("2001:db8:a::5", 0x22),
            ("10.1.0.3", 0x13),
            ("2001:db8:1::2", 0x12),
        ] {
            let payload = vec![length as u8; length];
            script.passes(
                &Frame { payload, ttl: 2 + (length % 254) as u8, ..Frame::to(destination) },
                neighbour,
            );
        }
    }
    script.passes(&Frame { options: vec![1, 1, 1, 0], ..Frame::to(FAR[0]) }, 0x12);
    script
}

#[test]
fn one_lcore_routes_by_the_longest_prefix() {
    routing_script().play(ROUTER);
}

#[test]
fn two_lcores_give_the_same_bytes() {
    let Some([first, second]) = two_cpus() else { return };
    let config =
        ROUTER.replace("    policy: deep", &format!("    policy: deep\n    tx_lcore: {second}"));
    routing_script().play(&format!("dpdk: {{lcores: [{first}, {second}]}}{config}"));
}

#[test]
fn two_queues_of_one_port_feed_one_output_from_two_lcores() {
    let Some([first, second]) = two_cpus() else { return };
    let lab = Lab::live();
    let flows = FAR.map(|to| {
        Vec::from_iter((0..=255).map(|n| Frame { payload: vec![n; 60], ..Frame::to(to) }))
    });
    for (file, flow) in ["in.pcap", "other.pcap"].iter().zip(&flows) {
        lab.write_pcap(file, &Vec::from_iter(flow.iter().map(Frame::bytes)));
    }
    let queues = format!("in.pcap,rx_pcap=other.pcap\n    rx_lcores: [{first}, {second}]");
    lab.run(
        &format!("dpdk: {{lcores: [{first}, {second}]}}{}", ROUTER.replace("in.pcap", &queues)),
        "--duration 200ms",
    );
    let (v4, v6): (Vec<_>, Vec<_>) =
        lab.read_pcap("wan.pcap").into_iter().partition(|f| f[12] == 8);
    for (out, flow) in [v4, v6].iter().zip(&flows) {
        assert!(
            out.iter().cloned().eq(flow.iter().map(|frame| frame.forwarded(WAN, 0x12).bytes()))
        );
    }
}

#[test]
fn default_routes_take_what_nothing_else_does() {
    let mut script = routing_script();
    script.passes(&Frame::to("223.255.255.255"), 0x22);
    script.passes(&Frame::to("3fff::1"), 0x12);
    script.play(&format!(
        "{ROUTER}  - {{to: 0.0.0.0/0, via: 10.2.0.2}}\n  - {{to: default, via: '2001:db8:1::2'}}"
    ));
}

#[test]
fn every_codepoint_finds_its_class_and_ecn_leaves_as_it_came() {
    let mut script = Script::default();
    for (to, traffic_class) in FAR.iter().flat_map(|to| (0..=255).map(move |byte| (to, byte))) {
        script.passes(&Frame { traffic_class, ..Frame::to(to) }, 0x12);
    }
    let report = script.play(ROUTER);
    let field =
        |name| Vec::from_iter(list(&report["ports"][1]["classes"]).iter().map(|c| count(&c[name])));
    // Each codepoint comes eight times.
    assert_eq!(field("sent"), [8, 4 * 8, 58 * 8, 8]);
    assert_eq!(field("offered_excess"), [0, 2 * 8, 6 * 8, 0]);
}

#[test]
fn padding_is_not_taken_for_payload() {
    let mut script = Script::default();
    let short = Frame { payload: vec![7; 4], ..Frame::to(FAR[0]) };
    script.passes(&short, 0x12);
    let padded = |byte| Frame { trailer: vec![byte; 22], ..short.clone() };
    script.becomes(&padded(0xaa), &padded(0), 0x12);
    for full in FAR.map(Frame::to) {
        script.becomes(
            &Frame { trailer: vec![0xaa; 2000 - full.bytes().len()], ..full.clone() },
            &full,
            0x12,
        );
    }
    script.play(ROUTER);
}

#[test]
fn jumbo_frames_pass_whole_where_the_mtu_allows() {
    let jumbo = Frame { payload: (0..8980).map(|n| n as u8).collect(), ..Frame::to(FAR[0]) };
    let mut script = Script::default();
    script.passes(&jumbo, 0x12);
    script.play(&ROUTER.replace("    policy: deep", "    mtu: 9000"));

    let mut script = Script::default();
    script.drops(jumbo.bytes(), "frame_too_long");
    // The pcap driver gives this one a length of 100, in 33 pieces.
    script.drops(
        Frame { trailer: vec![0; 65_536 + 26], ..Frame::to(FAR[0]) }.bytes(),
        "frame_too_long",
    );
    script.play(ROUTER);
}

#[test]
fn each_drop_is_counted_under_its_own_name() {
    let mut script = Script::default();
    let [v4, v6] = FAR.map(Frame::to);
    for (frame, header) in [(&v4, 20), (&v6, 40)] {
        for length in [1, 13, 14, 14 + header - 1, 14 + header + 39] {
            script.drops(frame.bytes()[..length].to_vec(), "truncated");
        }
        script.drops(frame.patched(14, 0x55), "bad_version");
        script.drops(Frame { ttl: 0, ..frame.clone() }.bytes(), "ttl_exceeded");
        script.drops(Frame { ttl: 1, ..frame.clone() }.bytes(), "ttl_exceeded");
        script.passes(&Frame { payload: vec![0; 1500 - header], ..frame.clone() }, 0x12);
        script.drops(
            Frame { payload: vec![0; 1501 - header], ..frame.clone() }.bytes(),
            "mtu_exceeded",
        );
        script.drops(Frame { destination_mac: mac(9), ..frame.clone() }.bytes(), "not_our_mac");
        script
            .drops(Frame { destination_mac: [0xff; 6], ..frame.clone() }.bytes(), "link_broadcast");
    }
    script.drops(v4.patched(12, 0x90), "not_ip");
    script.drops(v4.patched(12, 0x81), "unknown_vlan");
    script.drops(v4.patched(14, 0x44), "bad_length");
    script.drops(v4.patched(17, 19), "bad_length");
    let mut corrupt = v4.bytes();
    corrupt[19] ^= 1;
    script.drops(corrupt, "bad_checksum");
    for source in [
        "0.1.2.3",
        "127.0.0.1",
        "224.0.0.1",
        "255.255.255.255",
        "169.254.0.1",
        "::",
        "::1",
        "fe80::9",
        "ff02::1",
    ] {
        let frame = if source.contains('.') { &v4 } else { &v6 };
        script.drops(
            Frame { source: source.parse().unwrap(), ..frame.clone() }.bytes(),
            "martian_source",
        );
    }
    for (reason, destinations) in [
        ("martian_destination", &["0.0.0.1", "127.0.0.1", "240.0.0.1", "::1", "fe80::9"][..]),
        ("multicast", &["239.1.1.1", "ff0e::1"]),
        ("broadcast", &["255.255.255.255", "10.1.0.255"]),
        ("for_router", &["10.0.0.1", "10.1.0.1", "2001:db8:2::1"]),
        ("blackhole", &["20.6.0.1"]),
        ("no_route", &["30.0.0.1", "3fff::1"]),
        ("no_neighbour", &["10.1.0.9", "2001:db8:1::9"]),
    ] {
        destinations.iter().for_each(|to| script.drops(Frame::to(to).bytes(), reason));
    }
    script.play(ROUTER);
}

#[test]
fn no_damage_to_a_header_upsets_the_router_or_gets_through() {
    let lab = Lab::live();
    let mut frames = Vec::new();
    for frame in FAR.map(Frame::to) {
        for (offset, value) in
            (12..54).flat_map(|offset| (0..=255).map(move |value| (offset, value)))
        {
            let mut bytes = frame.patched(offset, value);
            frames.push(bytes.clone());
            bytes.truncate(1 + usize::from(value) % 70);
            frames.push(bytes);
        }
    }
    lab.write_pcap("in.pcap", &frames);
    let report = lab.run(&ROUTER.replace("4096", "50000"), "--duration 500ms");
    assert_eq!(report["ports"][0]["rx_packets"], frames.len());
    let forwarded = transit(lab.read_pcap("wan.pcap"));
    assert!(forwarded.len() > 10_000);
    for frame in forwarded {
        if let Ok(ip) = etherparse::Ipv4HeaderSlice::from_slice(&frame[14..]) {
            let sum = etherparse::checksum::Sum16BitWords::new().add_slice(ip.slice());
            assert_eq!(sum.ones_complement(), 0);
            assert!(ip.ttl() > 0 && usize::from(ip.total_len()) + 14 <= frame.len());
        } else {
            let ip = etherparse::Ipv6HeaderSlice::from_slice(&frame[14..]).unwrap();
            assert!(ip.hop_limit() > 0 && usize::from(ip.payload_length()) + 54 <= frame.len());
        }
    }
}

fn tagged(mut frame: Vec<u8>, tags: &[u16]) -> Vec<u8> {
    frame.splice(12..12, tags.iter().flat_map(|word| word.to_be_bytes()));
    frame
}

#[test]
fn one_trunk_routes_between_frames_of_no_one_and_two_tags_and_each_finds_its_class() {
    let config = "
ports:
  - name: trunk
    device: net_pcap0,rx_pcap=in.pcap,tx_pcap=out.pcap
    mac: 02:00:00:00:00:01
    addresses: [10.0.0.1/24, '2001:db8::1/64']
    vlans:
      - {id: 10, addresses: [10.1.0.1/24, '2001:db8:1::1/64']}
      - {id: [100, 4094], addresses: [10.2.0.1/24, '2001:db8:2::1/64']}
classes: [{name: voice, dscp: EF}, {name: data}]
neighbours:";
    let hosts =
        [["10.0.0.9", "2001:db8::9"], ["10.1.0.9", "2001:db8:1::9"], ["10.2.0.9", "2001:db8:2::9"]];
    let neighbours = hosts
        .as_flattened()
        .iter()
        .map(|ip| format!("\n  - {{ip: '{ip}', mac: '02:00:00:00:00:09'}}"));
    let leaving: [&[u16]; 3] = [&[], &[0x8100, 10], &[0x88a8, 100, 0x8100, 4094]];
    let (mut sent, mut expected) = (Vec::new(), Vec::new());
    for coming in
        leaving.into_iter().chain([&[0x8100, 0xa000][..], &[0x8100, 0xe064, 0x8100, 4094]])
    {
        for (to, tags) in
            hosts.iter().zip(leaving).flat_map(|(pair, tags)| pair.map(|to| (to, tags)))
        {
            let frame = Frame { traffic_class: 46 << 2, ..Frame::to(to) };
            sent.push(tagged(frame.bytes(), coming));
            expected.push(tagged(frame.forwarded(1, 9).bytes(), tags));
        }
    }
    for unknown in [
        &[0x8100, 11][..],
        &[0x8100, 100],
        &[0x8100, 10, 0x8100, 10],
        &[0x88a8, 100, 0x8100, 4094, 0x8100, 1],
    ] {
        sent.push(tagged(Frame::to("10.1.0.9").bytes(), unknown));
    }
    let lab = Lab::live();
    lab.write_pcap("in.pcap", &sent);
    let report = lab.run(&(config.to_owned() + &String::from_iter(neighbours)), "--duration 200ms");
    assert_eq!(lab.read_pcap("out.pcap"), expected);
    assert_eq!(
        (&report["drops"], &report["ports"][0]["classes"][0]["sent"]),
        (&json!({"unknown_vlan": 4}), &json!(30))
    );
}

#[test]
fn equal_cost_routes_share_the_flows_and_keep_each_together() {
    let lab = Lab::live();
    let flow = |port: u16| {
        Frame { payload: [&port.to_be_bytes()[..], &[0; 30]].concat(), ..Frame::to("30.0.0.1") }
            .patched(23, 17)
    };
    lab.write_pcap("in.pcap", &Vec::from_iter((0..1200).map(|n| flow(n % 600))));
    lab.run(&format!("{ROUTER}  - {{to: 30.0.0.0/8, via: [10.1.0.2, 10.1.0.3]}}\n  - {{to: 30.0.0.0/8, via: 10.2.0.2}}"), "--duration 200ms");
    let frames = [lab.read_pcap("wan.pcap"), lab.read_pcap("dmz.pcap")].concat();
    for gateway in [0x12, 0x13, 0x22] {
        let ports = Vec::from_iter(
            frames.iter().filter(|frame| frame[5] == gateway).map(|frame| &frame[34..36]),
        );
        assert_eq!(ports[..ports.len() / 2], ports[ports.len() / 2..]);
        assert_near(ports.len() as f64, 400.0, 0.2);
    }
}

#[test]
fn a_route_file_of_a_million_prefixes_loads_and_routes() {
    let prefix = |n: u32| std::net::Ipv4Addr::from((32 << 24) + (n << 8));
    let line = |n| {
        format!(
            "{}/24 {}\n",
            prefix(n),
            ["via 10.1.0.2", "10.2.0.2 dev dmz # a note", "blackhole"][n as usize % 3]
        )
    };
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("routes.txt");
    std::fs::write(&path, String::from_iter((0..1_000_000).map(line))).unwrap();
    let mut script = Script::default();
    for n in (0..1_000_000).step_by(1003).chain([999_999]) {
        let frame = Frame::to(&prefix(n).to_string());
        match n % 3 {
            2 => script.drops(frame.bytes(), "blackhole"),
            way => script.passes(&frame, [0x12, 0x22][way as usize]),
        }
    }
    script.drops(Frame::to(&prefix(1_000_000).to_string()).bytes(), "no_route");
    script.play(&format!("{ROUTER}  - {{file: {}}}", path.display()));
}
