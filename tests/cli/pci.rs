//! From the package to a running service, on DPDK's e1000 driver over vfio-pci and hugepages.

mod guest;
mod multi_queue;

use std::time::Duration;

use guest::{Guest, LAN, WAN};
use serde_json::Value;

use crate::support::frames::{Frame, mac};
use crate::support::*;

const FILE: &str = "/etc/laneway/laneway.yaml";
/// The ports are not in the order of their addresses, in which EAL would number them.
const CONFIG: &str = "
dpdk: {lcores: [1], spare_buffers: 0}
ports:
  - {name: lan, device: '81:00.0', mtu: 9000, rx_descriptors: 200, addresses: [10.0.0.1/24, '2001:db8::1/64']}
  - name: wan
    device: '41:00.0'
    mac: 02:00:00:00:00:05
    mtu: 9000
    rx_descriptors: 8192
    addresses: [10.1.0.1/24, '2001:db8:1::1/64']
    rate: 1Gbit
    flow_control: true
    policy: fsb
neighbours:
  - {ip: 10.0.0.2, mac: 02:00:00:00:00:02}
  - {ip: 10.1.0.2, mac: 02:00:00:00:00:04}
  - {ip: '2001:db8:1::2', mac: 02:00:00:00:00:04}
classes: [{name: voice, dscp: EF}, {name: data, dscp: 0}]
policies: {fsb: {scheduler: fsb, m: 100, thresholds: [100, 400]}}";

#[test]
#[ignore = "it boots QEMU; run scripts/pci-test"]
fn the_package_forwards_through_emulated_nics() {
    type Step = fn(&mut Guest);
    let mut guest = Guest::boot("e1000", true);
    let steps: [(&str, Step); _] = [
        ("the package", the_package_is_whole),
        ("doctor", doctors_cures_mend_the_host),
        ("a plain user", a_plain_user_can_be_cured_too),
        ("the service", the_service_starts_with_no_privilege),
        ("forwarding", every_frame_crosses_unchanged),
        ("neighbours", broadcast_and_multicast_reach_the_router),
        ("overload", a_reload_shapes_and_voice_passes_the_queue),
        ("links", a_link_goes_and_comes),
        ("missed frames", frames_that_the_nic_misses_are_reported),
        ("restarts", a_killed_or_hung_router_comes_back),
        ("the pools", the_pools_are_whole_at_the_end),
        ("a reboot", it_forwards_again_after_a_reboot),
    ];
    for (name, step) in steps {
        println!("--- {name}");
        step(&mut guest);
    }
}

#[test]
#[ignore = "it boots QEMU; run scripts/pci-test"]
fn a_virtual_machine_with_no_iommu_forwards_once_every_cure_is_run() {
    let mut guest = Guest::boot("virtio-net-pci", false);
    let others = "  - {name: tap, device: 'net_tap0,iface=tap0', rate: 1Gbit}\n  \
                  - {name: kernel, device: 'net_af_packet0,iface=veth0'}\nneighbours:";
    guest.sh("ip link add veth0 type veth peer name veth1");
    guest.write(FILE, &CONFIG.replace("neighbours:", others).replace("lan,", "lan, rate: 1Gbit,"));
    run_every_cure(&mut guest);
    println!("{}", guest.sh("sudo systemctl enable --now laneway && journalctl -u laneway -o cat"));
    cross(&mut guest, (0..5000).map(|number| numbered(number, 26 + number * 8900 / 5000)));
    assert_eq!(guest.json("laneway show --json")["ports"][WAN]["tx_packets"], 5000);
}

fn run_every_cure(guest: &mut Guest) {
    // A cure can bring another need to light.
    for _ in 0..2 {
        let diagnosis = guest.json(&format!("laneway doctor {FILE} --json 2>/dev/null; true"));
        let needed = |check: &&Value| check["status"] == "failed" || check["check"] == "service";
        for command in list(&diagnosis["checks"])
            .iter()
            .filter(needed)
            .flat_map(|check| list(&check["commands"]))
        {
            println!("{}", command.as_str().unwrap());
            guest.sh(command.as_str().unwrap());
        }
    }
}

fn the_package_is_whole(guest: &mut Guest) {
    guest.sh("cd /tmp; laneway run /usr/share/laneway/examples/demo.yaml --duration 1s");
    guest.sh(&format!("laneway check {FILE} && ls /usr/share/man/man1/laneway{{,-doctor}}.1.gz"));
    guest.sh("(source /usr/share/bash-completion/completions/laneway; complete -p laneway)");
    assert_eq!(guest.sh("systemd-analyze verify --man=no laneway.service"), "");
    assert_eq!(guest.attempt("systemctl is-enabled laneway").1, "disabled\n");
    guest.write(FILE, CONFIG);
}

/// The checks that failed, and their commands.
fn failures(guest: &mut Guest, prefix: &str) -> (Vec<String>, Vec<String>) {
    let (status, output) =
        guest.attempt(&format!("{prefix} laneway doctor {FILE} --json 2>/dev/null"));
    let diagnosis: Value = serde_json::from_str(&output).unwrap();
    let failed = Vec::from_iter(
        list(&diagnosis["checks"]).iter().filter(|check| check["status"] == "failed"),
    );
    assert_eq!(status, i32::from(!failed.is_empty()));
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let commands = failed.iter().flat_map(|check| list(&check["commands"])).map(text).collect();
    (failed.iter().map(|check| text(&check["check"])).collect(), commands)
}

fn doctors_cures_mend_the_host(guest: &mut Guest) {
    // Plenty, but all on one node.
    guest.sh("echo 256 >/sys/devices/system/node/node0/hugepages/hugepages-2048kB/nr_hugepages");
    println!("{}", guest.attempt(&format!("laneway doctor; laneway doctor {FILE}")).1);
    let (checks, commands) = failures(guest, "");
    assert_eq!(checks, ["hugepages", "vfio", "nic", "nic"]);
    assert!(commands[0].contains("/node1/"), "{commands:?}");
    for cured in [0, 1] {
        let (status, errors) = guest.attempt(&format!("laneway run {FILE} --duration 1s"));
        assert!(
            status == 1 && commands[cured..].iter().all(|cure| errors.contains(cure)),
            "{errors}"
        );
        assert_eq!(failures(guest, "").1, commands[cured..], "neither may change the host");
        guest.sh(&commands[cured]);
    }
    // One NIC by DPDK's tool, and one as on a host without it.
    guest.sh(&commands[2]);
    guest.sh("mv /usr/bin/dpdk-devbind.py /tmp");
    failures(guest, "").1.iter().for_each(|command| drop(guest.sh(command)));
    guest.sh("mv /tmp/dpdk-devbind.py /usr/bin");
    assert_eq!(failures(guest, ""), Default::default());
}

fn a_plain_user_can_be_cured_too(guest: &mut Guest) {
    guest.sh("useradd plain && echo 'plain ALL=NOPASSWD: ALL' >/etc/sudoers.d/plain");
    let as_plain = "setpriv --reuid plain --regid plain --init-groups";
    let (checks, commands) = failures(guest, as_plain);
    assert_eq!(checks, ["permissions", "permissions"]);
    guest.write(
        "/tmp/cured",
        &format!("{}\nlaneway run {FILE} --duration 500ms", commands.join("\n")),
    );
    guest.sh(&format!("{as_plain} bash -e /tmp/cured && chown root /dev/vfio/*"));
}

fn the_service_starts_with_no_privilege(guest: &mut Guest) {
    // No pause between the two: it is ready when systemd says so.
    let ports = guest.json("systemctl start laneway && laneway show ports --json");
    assert_eq!(ports["ports"][LAN]["mac"], "02:00:00:00:00:01");
    assert_eq!(ports["ports"][LAN]["rate_bps"], 1_000_000_000);
    assert_eq!(ports["ports"][LAN]["speed_bps"], 1_000_000_000);
    let process = "/proc/$(systemctl show --value -p MainPID laneway)";
    let status = guest.sh(&format!("stat -c %U {process}; grep Cap {process}/status"));
    assert!(
        status.starts_with("laneway\n") && status.matches("0000000000000000").count() == 5,
        "{status}"
    );
    let pages = guest.sh(&format!("grep huge {process}/numa_maps"));
    assert!(pages.contains(" N0=") && pages.contains(" N1="), "{pages}");

    let log = guest.sh("journalctl -u laneway -o cat");
    println!("{log}{}", guest.sh("systemd-analyze security laneway | tail -n 1"));
    assert!(!log.contains("flow control"));
    for words in [
        "port lan: 256 RX and 512 TX descriptors, buffers on NUMA node 1",
        "port wan: 4096 RX and 512 TX descriptors, buffers on NUMA node 0",
        "port wan: net_e1000_em",
    ] {
        assert!(log.contains(words), "{words}");
    }
    assert!(guest.sh("journalctl -u laneway -p warning -o cat").contains("from another NUMA node"));
    assert!(
        guest.attempt(&format!("laneway run {FILE} --duration 1s")).0 == 1,
        "the NICs are taken"
    );
}

fn numbered(number: usize, length: usize) -> Frame {
    let to = ["10.1.0.2", "2001:db8:1::2"][number % 2];
    let payload = (0..length).map(|index| (index + number * 7) as u8).collect();
    Frame { traffic_class: (number / 2) as u8, payload, ..Frame::to(to) }
}

/// Each of `frames` must come out of the other port, as a router would pass it on.
#[track_caller]
fn cross(guest: &mut Guest, frames: impl Iterator<Item = Frame>) {
    for burst in Vec::from_iter(frames).chunks(50) {
        burst.iter().for_each(|frame| guest.send(LAN, &frame.bytes()));
        let mut expected = Vec::from_iter(burst.iter().map(|frame| frame.forwarded(5, 4).bytes()));
        let mut received = Vec::from_iter(burst.iter().map(|_| guest.receive(WAN)));
        expected.sort();
        received.sort();
        assert!(received == expected);
    }
}

fn every_frame_crosses_unchanged(guest: &mut Guest) {
    // More than the pool holds, so that buffers which idle rings kept would be missed.
    for _ in 0..2 {
        cross(guest, (0..25_000).map(|number| numbered(number, 26 + number % 1435)));
        std::thread::sleep(Duration::from_secs(1));
    }
    // e1000 fills 8192 bytes of a buffer, and goes on in another.
    cross(guest, (0..200).map(|number| numbered(number, 8000 + number * 960 / 199)));

    let (source, destination) = ("10.1.0.2".parse().unwrap(), "10.0.0.2");
    let back =
        Frame { source, source_mac: mac(4), destination_mac: mac(5), ..Frame::to(destination) };
    guest.send(WAN, &back.bytes());
    assert_eq!(guest.receive(LAN), back.forwarded(1, 2).bytes());

    let report = guest.json("laneway show --json");
    assert_eq!(report["ports"][LAN]["rx_packets"], 50_200);
    assert_eq!(sum(list(&report["ports"][WAN]["classes"]), "sent"), 50_200);
    assert_eq!(report["drops"], serde_json::json!({}));
    assert_eq!(
        report["ports"][LAN]["nic"],
        serde_json::json!({"missed": 0, "no_buffer": 0, "rx_errors": 0, "tx_errors": 0})
    );
}

fn broadcast_and_multicast_reach_the_router(guest: &mut Guest) {
    use etherparse::{ArpHardwareId, ArpOperation, ArpPacket, EtherType, PacketBuilder};
    let (ethernet, ipv4) = (ArpHardwareId::ETHERNET, EtherType::IPV4);
    let request = ArpPacket::new(
        ethernet,
        ipv4,
        ArpOperation::REQUEST,
        &mac(2),
        &[10, 0, 0, 2],
        &[0; 6],
        &[10, 0, 0, 1],
    );
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(mac(2), [0xff; 6]).arp(request.unwrap()).write(&mut frame).unwrap();
    guest.send(LAN, &frame);
    assert_eq!(guest.receive(LAN)[20..32], [&[0, 2][..], &mac(1), &[10, 0, 0, 1]].concat());

    let ip = |text: &str| text.parse::<std::net::Ipv6Addr>().unwrap().octets();
    let solicitation = PacketBuilder::ethernet2(mac(2), [0x33, 0x33, 0xff, 0, 0, 1])
        .ipv6(ip("2001:db8::2"), ip("ff02::1:ff00:1"), 255)
        .icmpv6_raw(135, 0, [0; 4]);
    frame.clear();
    solicitation.write(&mut frame, &[&ip("2001:db8::1")[..], &[1, 1], &mac(2)].concat()).unwrap();
    guest.send(LAN, &frame);
    assert_eq!(guest.receive(LAN)[54], 136, "an advertisement");
}

fn a_reload_shapes_and_voice_passes_the_queue(guest: &mut Guest) {
    guest.write(FILE, &CONFIG.replace("1Gbit", "fast"));
    assert_ne!(guest.attempt("systemctl reload laneway").0, 0);
    assert!(
        guest
            .sh("journalctl -u laneway -p err -o cat")
            .contains("ports[1].rate: `fast` is not a rate")
    );
    guest.write(FILE, &CONFIG.replace("1Gbit", "10Gbit"));
    assert!(
        guest
            .sh("systemctl reload laneway; journalctl -u laneway -o cat")
            .contains("the link runs at 1Gbit")
    );

    guest.write(FILE, &CONFIG.replace("1Gbit", "4Mbit"));
    guest.sh("systemctl reload laneway && { laneway show --interval 7s --json >/tmp/overload & sleep 1; }");
    // 1000 bytes on the wire, at twice the rate. One in ten is voice.
    let start = std::time::Instant::now();
    for number in 0..3000 {
        let traffic_class = if number % 10 == 0 { 46 << 2 } else { 0 };
        std::thread::sleep(Duration::from_millis(number).saturating_sub(start.elapsed()));
        guest.send(LAN, &Frame { traffic_class, ..numbered(0, 942) }.bytes());
    }
    let received = guest.gather(WAN);
    let report = guest.json("wait; cat /tmp/overload");
    let [voice, data] = list(&report["ports"][WAN]["classes"]) else { panic!("{report}") };
    println!(
        "voice {}\ndata {}\n{} frames came",
        voice["delay_ns"],
        data["delay_ns"],
        received.len()
    );
    assert_eq!(received.iter().filter(|frame| frame[15] == 46 << 2).count(), 300);
    assert_eq!(received.len() as u64, sum([voice, data], "sent"));
    // Three seconds of the link, and then the queue.
    assert_near(received.len() as f64, 1500.0 + 400.0, 0.1);
    assert!(number(&voice["delay_ns"]["p90"]) < 10e6 && number(&data["delay_ns"]["p50"]) > 300e6);
    guest.write(FILE, CONFIG);
    guest.sh("systemctl reload laneway");
}

fn a_link_goes_and_comes(guest: &mut Guest) {
    guest.plug(WAN, false);
    guest.until("laneway show ports --port wan | grep -q down");
    guest.send(LAN, &numbered(0, 100).bytes());
    guest.until("laneway show drops | grep -q link_down");
    // With no `rate` and no link, it must still reload, and still start.
    guest.plug(LAN, false);
    guest.until("laneway show ports --port lan | grep -q down");
    guest.sh("systemctl reload laneway && systemctl restart laneway");
    [LAN, WAN].into_iter().for_each(|nic| guest.plug(nic, true));
    guest.until("! laneway show ports | grep -q down");
    cross(guest, (0..100).map(|number| numbered(number, 100)));
}

fn frames_that_the_nic_misses_are_reported(guest: &mut Guest) {
    let before = count(&guest.json("laneway show --json")["ports"][LAN]["rx_packets"]);
    guest.sh("systemctl kill --signal STOP laneway");
    // QEMU holds frames back while the ring is full, and misses only those that half fit.
    (0..140).for_each(|_| guest.send(LAN, &numbered(0, 8980).bytes()));
    guest.sh("sleep 1; systemctl kill --signal CONT laneway");
    let came = guest.gather(WAN).len() as u64;
    let lan = &guest.json("laneway show --json")["ports"][LAN];
    assert_eq!(count(&lan["rx_packets"]) - before, came);
    // A real e1000 clears this counter when it is read. QEMU's does not, so each reading adds it again.
    let missed = count(&lan["nic"]["missed"]);
    println!("{came} of 140 came, and {missed} were counted as missed");
    assert!(missed > 0 && missed.is_multiple_of(140 - came));
    assert!(guest.sh("laneway show").contains("lost in the NIC: missed"));
}

fn a_killed_or_hung_router_comes_back(guest: &mut Guest) {
    guest.sh("mkdir /run/systemd/system/laneway.service.d");
    guest.write(
        "/run/systemd/system/laneway.service.d/test.conf",
        "[Service]\nWatchdogSec=4\nTimeoutAbortSec=1",
    );
    guest.sh("systemctl daemon-reload");
    for (restarts, signal) in [(1, "KILL"), (2, "STOP")] {
        guest.sh(&format!("systemctl kill --signal {signal} laneway"));
        let restarted = format!("[ $(systemctl show --value -p NRestarts laneway) = {restarts} ]");
        guest.until(&format!("{restarted} && systemctl -q is-active laneway"));
        guest.until("! laneway show ports | grep -q down");
        cross(guest, (0..100).map(|number| numbered(number, 100)));
        guest.sh(&format!("sleep 6; {restarted}"));
    }
    guest.sh("systemctl stop laneway; ! systemctl -q is-failed laneway");
    assert_eq!(guest.sh("find /dev/vfio ! -user root"), "");

    guest.write(FILE, "ports: []");
    assert_ne!(guest.attempt("systemctl start laneway").0, 0);
    guest.sh("sleep 3; systemctl -q is-failed laneway");
    guest.write(FILE, CONFIG);
}

fn the_pools_are_whole_at_the_end(guest: &mut Guest) {
    guest.sh(&format!("laneway run {FILE} --json >/tmp/report 2>/tmp/log &"));
    guest.until("laneway show ports 2>/dev/null | grep -c ' up' | grep -q 2");
    cross(guest, (0..1000).map(|number| numbered(number, 26 + number * 8)));
    let report = accounted(guest.json("kill -TERM $! && wait $! && cat /tmp/report"));
    assert_eq!(report["ports"][WAN]["tx_packets"], 1000);
    println!("{} buffers", report["buffers"]["total"]);
    assert_eq!(guest.sh("dmesg | grep -i 'DMAR.*fault' || true"), "");
}

/// As docs/deployment.md says to.
fn it_forwards_again_after_a_reboot(guest: &mut Guest) {
    guest.write("/etc/dpdk/interfaces", "pci 0000:41:00.0 vfio-pci\npci 0000:81:00.0 vfio-pci");
    guest.write("/etc/dpdk/dpdk.conf", "NR_2M_PAGES=\"256 400\"");
    guest.sh("systemctl enable laneway");
    guest.reboot();
    guest.until("laneway show ports 2>/dev/null | grep -c ' up' | grep -q 2");
    [LAN, WAN].into_iter().for_each(|nic| drop(guest.gather(nic)));
    cross(guest, (0..100).map(|number| numbered(number, 100)));
    guest.sh("rm /usr/sbin/policy-rc.d");
    guest.sh("dpkg --purge laneway && ! systemctl -q is-active laneway && [ ! -e /etc/laneway ]");
}
