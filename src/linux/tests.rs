//! Tests of the parts that need no kernel. `tests/cli/linux` has those against Linux itself.

use laneway_config::Service;
use laneway_packet::DropReason;
use laneway_qos::settings::FromText;
use laneway_qos::units::Nanos;
use laneway_qos::{Framing, Link};
use proptest::prelude::*;

use super::gate::Gate;
use super::message::{Change, Hop, Message, Path, Route};
use super::mirror::Mirror;
use super::netlink::{Malformed, RawMessage, messages};
use super::pacer::Pacer;
use super::requests;
use crate::route::{ControlFrame, Peers, PuntQueue};

fn hop(index: u32, via: &str, weight: u32) -> Hop {
    Hop { index, via: via.parse().ok(), weight, encapsulates: false }
}

fn multipath_message() -> Vec<u8> {
    requests::route(
        254,
        "20.0.0.0/8".parse().unwrap(),
        &[hop(3, "10.0.0.2", 2), hop(4, "fe80::1", 1)],
    )
    .body
}

#[test]
fn a_message_that_is_cut_or_miscounted_is_malformed() {
    let body = multipath_message();
    let parse = |body: &[u8]| Message::parse(RawMessage { kind: 24, flags: 0, body });
    let Ok(Message::Route(Change::Add, route)) = parse(&body) else { panic!("{:?}", parse(&body)) };
    assert_eq!(route.path, Path::Hops(vec![hop(3, "10.0.0.2", 2), hop(4, "fe80::1", 1)]));
    assert_eq!(parse(&body[..body.len() - 5]), Err(Malformed));
    assert_eq!(parse(&body[..7]), Err(Malformed));
    assert_eq!(parse(&[&[2, 33][..], &body[2..]].concat()), Err(Malformed));
    assert!(matches!(Vec::from_iter(messages(&[0; 16]))[..], [Err(Malformed)]));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Default::default() })]

    #[test]
    fn no_message_makes_the_reader_or_the_mirror_panic(
        kind in prop::sample::select(vec![16u16, 20, 24, 25, 104]),
        changes in prop::collection::vec((0..80usize, any::<u8>()), 0..4),
    ) {
        let mut body = multipath_message();
        for (at, byte) in changes {
            body.get_mut(at).into_iter().for_each(|old| *old = byte);
        }
        if let Ok(Message::Route(change, route)) = Message::parse(RawMessage { kind, flags: 0, body: &body }) {
            let mut mirror = Mirror::default();
            mirror.max_routes = 1;
            let is_held = change != Change::Remove && route.table != 255;
            prop_assert!(mirror.apply(change, route).is_ok());
            prop_assert_eq!(mirror.count(), usize::from(is_held));
        }
    }
}

#[test]
fn a_route_that_one_dump_skips_and_the_next_shows_is_not_swept() {
    let route = |to: &str| {
        let path = Path::Discard(Default::default());
        Route {
            table: 254,
            to: to.parse().unwrap(),
            metric: 0,
            protocol: 3,
            path,
            is_conditional: false,
            variant: 0,
        }
    };
    let (all, mut mirror) =
        (["20.0.0.0/8", "21.0.0.0/8", "22.0.0.0/8", "2001:db8::/32"], Mirror::default());
    mirror.max_routes = 9;
    all.iter().for_each(|to| mirror.apply(Change::Set, route(to)).unwrap());
    mirror.begin_marking();
    for dump in [&[all[0], all[0]][..], &[all[1]]] {
        mirror.begin_dump();
        dump.iter().for_each(|to| mirror.apply_dumped(route(to)));
    }
    mirror.sweep(false);
    assert_eq!(all.map(|to| mirror.best(route(to).to.into()).is_some()), [true, true, false, true]);
    assert_eq!(mirror.count(), 3);
}

/// TCP between host 10.0.0.`from` and 10.0.0.`to`.
fn segment([from, to]: [u8; 2], [source, destination]: [u16; 2]) -> Vec<u8> {
    let link = etherparse::PacketBuilder::ethernet2([2, 0, 0, 0, 0, from], [2, 0, 0, 0, 0, to]);
    let mut frame = Vec::new();
    let tcp = link.ipv4([10, 0, 0, from], [10, 0, 0, to], 1).tcp(source, destination, 1, 9).syn();
    tcp.write(&mut frame, &[]).map(|()| frame).unwrap()
}

#[test]
fn the_gate_opens_by_destination_port_or_for_an_answer_and_never_by_source_port() {
    let mut gate = Gate::default();
    gate.accept = vec![Service::from_text("tcp/20-22").unwrap()];
    let admits = |gate: &mut Gate, from, ports, seconds| {
        gate.admits(
            &ControlFrame::parse(&segment([from, 1], ports)).unwrap(),
            Nanos::from_secs(seconds),
        )
    };
    for (ports, expected) in
        [([9, 22], true), ([9, 179], true), ([22, 23], false), ([179, 23], false)]
    {
        assert_eq!(admits(&mut gate, 2, ports, 0), expected, "{ports:?}");
    }
    gate.note_sent(&ControlFrame::parse(&segment([1, 2], [40_000, 179])).unwrap(), Nanos::ZERO);
    assert!(admits(&mut gate, 2, [179, 40_000], 1));
    assert!(!admits(&mut gate, 3, [179, 40_000], 1) && !admits(&mut gate, 2, [179, 40_000], 60));
}

#[test]
fn peers_strangers_and_is_is_have_rings_of_their_own() {
    let peers = Peers::new(1);
    peers.insert([10, 0, 0, 2].into());
    let ring = |reason, frame: &[u8]| PuntQueue::with_linux(reason, frame, &peers);
    assert_eq!(ring(DropReason::ForRouter, &segment([2, 1], [9, 179])), Some(PuntQueue::Sessions));
    assert_eq!(ring(DropReason::ForRouter, &segment([3, 1], [9, 179])), Some(PuntQueue::Strangers));
    assert_eq!(ring(DropReason::ForRouter, &segment([2, 1], [9, 22])), Some(PuntQueue::Local));
    assert_eq!(ring(DropReason::TtlExceeded, &segment([2, 7], [9, 179])), Some(PuntQueue::Errors));
    // A hello is padded to the MTU (ISO 10589).
    let start = [1, 0x80, 0xc2, 0, 0, 0x14, 2, 0, 0, 0, 0, 2, 5, 220, 0xfe, 0xfe, 3, 0x83];
    let hello = [&start[..], &[0; 1496]].concat();
    assert_eq!(ring(DropReason::LinkBroadcast, &hello), Some(PuntQueue::LinkRouting));
    assert!(Gate::default().admits(&ControlFrame::parse(&hello).unwrap(), Nanos::ZERO));
}

#[test]
fn linux_gets_a_tenth_of_the_link_and_bfd_passes_a_transfer() {
    let rate = "10Mbit".parse().unwrap();
    let mut pacer =
        Pacer::new(&Link { rate, framing: Framing::ETHERNET, max_frame: 1514, vacations: None });
    let (mut wire_bytes, mut longest_wait, mut bfd_since) = (0, 0, None);
    for millis in 0..10_000 {
        while pacer.push(PuntQueue::Local, vec![0; 1514]) {}
        if millis % 300 == 0 {
            pacer.push(PuntQueue::Bfd, vec![0; 66]);
            bfd_since = Some(millis);
        }
        while let Some(frame) = pacer.pop(Nanos::from_millis(millis)) {
            wire_bytes += frame.len() + 24;
            let since = bfd_since.take_if(|_| frame.len() == 66);
            longest_wait = longest_wait.max(since.map_or(0, |since| millis - since));
        }
    }
    assert!((1_248_000..1_253_000).contains(&wire_bytes), "{wire_bytes}");
    // One full frame at a tenth of the rate takes 12.3 ms.
    assert!((1..=13).contains(&longest_wait), "{longest_wait}");
}
