//! Two lcores that each receive from one virtio NIC, and each send on their own queue of another.

use std::collections::BTreeMap;

use super::guest::{Guest, LAN, WAN};
use super::{FILE, run_every_cure};
use crate::support::frames::Frame;
use crate::support::*;

const CONFIG: &str = "
dpdk: {lcores: [0, 1], spare_buffers: 0}
ports:
  - {name: lan, device: '81:00.0', rate: 1Gbit, rx_lcores: [0, 1], addresses: 10.0.0.1/24}
  - {name: wan, device: '41:00.0', rate: 4Mbit, catch_up: 1s, addresses: 10.1.0.1/24, policy: priority}
neighbours: [{ip: 10.0.0.2, mac: 02:00:00:00:00:02}, {ip: 10.1.0.2, mac: 02:00:00:00:00:04}]
classes: [{name: voice, dscp: EF}, {name: data, dscp: 0}]
policies: {priority: {scheduler: priority, limit: 4000}}";
const FRAMES: u16 = 3000;
const FLOWS: u16 = 50;

/// It takes 2 ms on the wire. One flow in ten is voice.
fn numbered(number: u16) -> Frame {
    let flow = (number % FLOWS) as u8;
    Frame {
        source: [10, 0, 1, flow].into(),
        traffic_class: if flow.is_multiple_of(10) { 46 << 2 } else { 0 },
        payload: [&number.to_be_bytes()[..], &[0; 940]].concat(),
        ..Frame::to("10.1.0.2")
    }
}

fn by_flow(frames: impl IntoIterator<Item = Vec<u8>>) -> BTreeMap<u8, Vec<Vec<u8>>> {
    let mut flows = BTreeMap::<_, Vec<_>>::new();
    frames.into_iter().for_each(|frame| flows.entry(frame[29]).or_default().push(frame));
    flows
}

#[test]
#[ignore = "it boots QEMU; run scripts/pci-test"]
fn two_lcores_send_on_their_own_queues_of_one_shaped_port() {
    let mut guest = Guest::boot_multi_queue();
    guest.write(FILE, CONFIG);
    run_every_cure(&mut guest);
    guest.sh(&format!("laneway run {FILE} --json >/tmp/report 2>/tmp/log &"));
    guest.until("laneway show ports 2>/dev/null | grep -c ' up' | grep -q 2");
    println!("{}", guest.sh("cat /tmp/log"));

    guest.lab.write_pcap("in.pcap", &Vec::from_iter((0..FRAMES).map(|n| numbered(n).bytes())));
    // At twice the port's rate.
    let wires = guest.outside(&format!(
        "for wire in wire0 wire1; do ip link set $wire addrgenmode none txqueuelen 5000 up; done
         timeout 30 tcpdump -Z root -i wire{WAN} -Q in -c {FRAMES} -w out.pcap ip 2>tcpdump.log &
         timeout 20 sh -c 'until grep -q listening tcpdump.log; do sleep 0.1; done'
         tcpreplay -q -i wire{LAN} --pps 1000 --timer nano in.pcap
         wait $! || cat tcpdump.log"
    ));
    // virtio numbers its queues RX, TX, RX, TX.
    let sent = [1, 3].map(|queue| guest.virtio_buffers(WAN, queue));
    let report = accounted(guest.json("kill -TERM $! && wait $! && cat /tmp/report"));
    assert_eq!(report["ports"][WAN]["tx_packets"], FRAMES, "{wires}{report}");

    let (times, frames): (Vec<_>, Vec<_>) =
        guest.lab.read_timed_pcap("out.pcap").into_iter().unzip();
    assert_eq!(frames.len(), usize::from(FRAMES), "{wires}");
    assert!(by_flow(frames) == by_flow((0..FRAMES).map(|n| numbered(n).forwarded(3, 4).bytes())));
    let seconds = (times[times.len() - 1] - times[0]).as_secs_f64();
    assert!(seconds > 5.5, "the two queues share one link clock, and took {seconds} s");

    assert!(sent.iter().all(|&sent| sent >= (FRAMES / FLOWS).into()), "{sent:?}");
    let delay = |class: usize| number(&report["ports"][WAN]["classes"][class]["delay_ns"]["p50"]);
    println!("{sent:?} in {seconds} s; medians of {} and {} ns", delay(0), delay(1));
    assert!(delay(0) < 200e6 && delay(1) > 1e9);
}
