//! The output stage in virtual time, alone and with other lcores sending for it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use laneway_config::Config;
use laneway_lab::sim;
use laneway_qos::schedulers::testing::{self, SLOT, descriptor};
use laneway_qos::{ClassStats, Ecn, Footprint, Metadata, Pacing, Policy, TrafficClass};

use super::*;
use crate::datapath::handoff::{HandoffSender, handoff};
use crate::sizes::ORDERS;

/// A frame is its number, and above that any mark and any new codepoint.
impl Frame for u64 {
    fn length(&self) -> u32 {
        testing::BYTES
    }

    fn rewrite(&mut self, meta: Metadata) {
        let dscp = if meta.is_remarked() { 64 | u64::from(meta.dscp().value()) } else { 0 };
        *self |= dscp << 56 | u64::from(meta.is_marked()) << 55;
    }
}

/// A TX queue that takes only as many frames as it has been allowed.
#[derive(Clone, Default)]
struct Grudging {
    allowed: Rc<Cell<usize>>,
    taken: Rc<RefCell<Vec<u64>>>,
}

impl Grudging {
    fn allow(&self, frames: usize) {
        self.allowed.set(frames);
    }

    /// Another queue of the same port, which takes everything.
    fn beside(&self) -> Self {
        Self { allowed: Rc::new(usize::MAX.into()), taken: self.taken.clone() }
    }
}

impl TxBurst<u64> for Grudging {
    fn send(&mut self, frames: &mut Vec<u64>) -> usize {
        let count = self.allowed.get().min(frames.len());
        self.allow(self.allowed.get() - count);
        self.taken.borrow_mut().extend(frames.drain(..count));
        count
    }
}

/// A port whose scheduling lcore is number 0. The others each have a home end.
struct Port {
    egress: Egress<u64, Grudging>,
    homes: Vec<HandoffSender<u64, Grudging>>,
    /// Each lcore's.
    wires: Vec<Grudging>,
    drops: DropCounts,
    link_up: bool,
}

impl Port {
    /// `own_queues` says, for each other lcore, whether it has a TX queue.
    fn new(output: Output<u64>, own_queues: &[bool]) -> Self {
        let first = Grudging::default();
        let wires = Vec::from_iter((0..=own_queues.len()).map(|_| first.beside()));
        let ends = own_queues
            .iter()
            .zip(&wires[1..])
            .map(|(own, tx_queue)| handoff(own.then(|| tx_queue.clone())));
        let (homes, receivers) = ends.unzip();
        let egress = Egress::new(output, wires[0].clone(), receivers, Nanos::ZERO);
        Self { egress, homes, wires, drops: DropCounts::default(), link_up: true }
    }

    fn revisable(policy: &str, pacing: Pacing, own_queues: &[bool]) -> (Self, Footprint) {
        let blueprint = testing::blueprint(2, policy, pacing);
        let (output, footprint) = Output::revisable(blueprint, None, 2048, 2048);
        (Self::new(output, own_queues), footprint)
    }

    /// Two classes, and lost time is made up for 100 slots.
    fn with(policy: &str, horizon_slots: u64, own_queues: &[bool]) -> Self {
        let pacing = Pacing { horizon: Nanos(horizon_slots * SLOT), catch_up: Nanos(100 * SLOT) };
        Self::new(testing::output(2, policy, pacing), own_queues)
    }

    fn alone(horizon_slots: u64) -> Self {
        Self::with("{scheduler: priority}", horizon_slots, &[])
    }

    fn receive(&mut self, lcore: usize, mut packets: Vec<Descriptor<u64>>, now: Nanos) {
        match lcore.checked_sub(1) {
            None => self.egress.offer(&mut packets, now, &mut self.drops),
            Some(home) => self.homes[home].hand_over(&mut packets, now),
        }
        assert!(packets.is_empty());
    }

    fn offer(&mut self, lcore: usize, ids: std::ops::Range<u64>, class: usize, slot: u64) {
        for some in Vec::from_iter(ids).chunks(BURST) {
            self.receive(
                lcore,
                some.iter().map(|&id| descriptor(id, class)).collect(),
                Nanos(slot * SLOT),
            );
        }
    }

    /// One round of the scheduling lcore alone.
    fn schedule(&mut self, slot: u64) -> usize {
        let now = Nanos(slot * SLOT);
        self.egress.run((now, || now), self.link_up, &mut self.drops, |_| ())
    }

    /// A round of every lcore.
    fn run_at(&mut self, now: Nanos) {
        self.egress.run((now, || now), self.link_up, &mut self.drops, |_| ());
        self.homes
            .iter_mut()
            .for_each(|home| _ = home.carry_out_orders(|| now, self.link_up, |_| ()));
    }

    fn run(&mut self, slots: std::ops::Range<u64>) {
        slots.for_each(|slot| self.run_at(Nanos(slot * SLOT)));
    }

    /// What has left since the last call, by any queue.
    fn taken(&self) -> Vec<u64> {
        self.wires[0].taken.take()
    }

    fn stats(&mut self, classes: usize) -> Vec<ClassStats> {
        let mut stats = vec![ClassStats::default(); classes];
        self.egress.output.swap_stats(&mut stats);
        stats
    }
}

#[test]
fn refused_frames_keep_their_order_and_the_queue_stays_in_the_scheduler() {
    // The queue that refuses is the scheduler's own, or the home's.
    for lcore in [0, 1] {
        let mut port = Port::with("{scheduler: priority}", 2, &[true]);
        port.offer(lcore, 0..8, 1, 0);
        port.wires[lcore].allow(1);
        port.run(0..5000);
        assert_eq!(port.egress.output.waiting(), 5);

        port.offer(lcore, 100..101, 0, 5000);
        port.wires[lcore].allow(usize::MAX);
        port.run(5000..5002);
        assert!(
            port.egress.output.waiting() > 0,
            "a wire that refused has no lost time to make up"
        );
        port.run(5002..5010);
        assert_eq!(port.taken(), [0, 1, 2, 100, 3, 4, 5, 6, 7]);
        assert!(port.egress.is_empty() && port.drops == DropCounts::default());
    }
}

#[test]
fn a_home_that_refuses_holds_back_the_other_lcores_packets_too() {
    let mut port = Port::with("{scheduler: priority}", 0, &[true]);
    port.wires[1].allow(0);
    port.offer(1, 0..1, 0, 0);
    port.offer(0, 1..9, 1, 0);
    port.run(0..100);
    assert_eq!((port.taken(), port.egress.output.waiting()), (vec![], 8));
}

#[test]
fn a_refused_frame_counts_as_sent_only_when_taken() {
    for lcore in [0, 1] {
        let mut port = Port::with("{scheduler: priority}", 0, &[true]);
        port.wires[lcore].allow(0);
        port.offer(lcore, 0..1, 0, 0);
        port.run(0..7);
        assert_eq!(port.stats(2)[0].sent(), 0);
        port.wires[lcore].allow(1);
        port.run(7..9);
        let stats = port.stats(2);
        assert_eq!((stats[0].sent(), stats[0].delay.max()), (1, Nanos(7 * SLOT)));
    }
}

#[test]
fn the_delay_includes_the_orders_way_home() {
    let mut port = Port::with("{scheduler: priority}", 0, &[true]);
    port.offer(1, 0..1, 0, 0);
    assert_eq!(port.schedule(0), 0);
    port.homes[0].carry_out_orders(|| Nanos(30 * SLOT), true, |_| ());
    assert_eq!(port.schedule(90), 1);
    assert_eq!(port.stats(2)[0].delay.max(), Nanos(30 * SLOT));
}

/// Every lcore is polled at every nanosecond. With several, each receives its own classes.
#[test]
fn it_sends_a_trace_in_the_simulators_order_under_every_scheduler_from_one_lcore_or_several() {
    let study = include_str!("../../../config/study.yaml").replace("100Mbit", "8Gbit");
    let study = study.replace(
        "[EF]",
        "[AF1], meter: {type: trtcm, cir: 1G, cbs: 1500, pir: 1400M, pbs: 1500, yellow: 0, red: drop}",
    );
    let study = study.replace("AF41, AF42, AF43", "AF2").replace("00us", "00ns").replace("policies:", "policies:\n  flows: {scheduler: fsb, thresholds: [1, 2, 30], flows: {rate: 1G, burst: 99}}");
    let managed = "policies:
  early: {scheduler: wfq, weights: [3, 2, 1], aqm: [{type: wred, min: 0, max: 9, weight: 0.5}, none, {type: pie, target: 2us, update: 1us, burst: 0, alpha: 9999}]}
  late: {scheduler: drr, weights: [3, 2, 1], limit: 40, aqm: [none, {type: dualpi2, step: 1us}, {type: fq-codel, target: 2us, interval: 2us}]}";
    let mut config = Config::parse(&study.replace("policies:", managed)).unwrap();
    let mut trace = sim::testing::bursty_trace(1, 5000, 100);
    trace
        .iter_mut()
        .zip(0..)
        .for_each(|(arrival, n)| arrival.ecn = Ecn::of_low_bits((n % 4) as u8));
    // Of packets that reach two lcores at once, neither is the first.
    trace.iter_mut().zip(0..).for_each(|(arrival, n)| arrival.time = arrival.time + Nanos(n / 2));
    trace.dedup_by(|later, first| later.time == first.time && later.dscp != first.dscp);
    let mut untried = Vec::from_iter(Policy::NAMES.iter().copied());
    for (index, own_queues) in
        (0..config.policies.len()).flat_map(|n| [(n, &[][..]), (n, &[true, false, true])])
    {
        config.ports[0].policy = Some(index);
        untried.retain(|&name| name != config.policies[index].policy.scheduler());
        let (starts, outcome) = sim::testing::replay_with_outcome(&config, &trace);
        let mut expected =
            Vec::from_iter((0..trace.len()).filter_map(|id| Some((starts.0[id]?, id as u64))));
        expected.sort_unstable();

        let output =
            config.output(0, &config.ports[0].require_link().unwrap(), Pacing::EXACT).unwrap();
        let mut port = Port::new(output, own_queues);
        let (mut arrivals, mut sent, mut marked) = ((0..).zip(&trace).peekable(), Vec::new(), 0);
        let mut congested = 0;
        for now in (0..).map(Nanos) {
            while let Some((id, arrival)) = arrivals.next_if(|(_, arrival)| arrival.time == now) {
                let bytes = arrival.bytes as u16;
                let annotator = TrafficClass::new(arrival.dscp, arrival.ecn);
                let mut packet = Descriptor::new(id, bytes, bytes.saturating_sub(14), annotator);
                packet.set_flow(arrival.flow);
                port.receive(
                    usize::from(arrival.dscp.value() / 2) % (own_queues.len() + 1),
                    vec![packet],
                    now,
                );
            }
            port.run_at(now);
            for frame in port.taken() {
                sent.push((now, frame & 0xffff_ffff));
                marked += u64::from(frame >> 56 == 64);
                congested += frame >> 55 & 1;
            }
            if arrivals.peek().is_none() && port.egress.is_empty() {
                break;
            }
        }
        let name = &config.policies[index].name;
        assert!(sent == expected && sent.len() > 3000, "{name}, {own_queues:?}");
        let counts =
            |classes: &[ClassStats]| {
                Vec::from_iter(classes.iter().map(|c| {
                    (c.offered, c.dropped, c.sent(), c.sent_bytes, c.delay.sum(), c.colours)
                }))
            };
        let stats = port.stats(config.classes.len());
        assert_eq!(counts(&stats), counts(outcome.classes_at(0)), "{name}");
        assert_eq!(port.drops, outcome.drops, "{name}");
        let simulated_marks: u64 = outcome.classes_at(0).iter().map(|class| class.marked).sum();
        assert!(congested == simulated_marks && (congested > 0) == (index < 2), "{name}");
        assert!(
            marked > 0 && marked <= stats[0].colours[1],
            "{name}: {marked} of {:?}",
            stats[0].colours
        );
    }
    assert_eq!(untried, [""; 0], "add these to config/study.yaml");
}

#[test]
fn each_marked_frame_gets_its_codepoint_at_its_home() {
    let config = "{ports: {name: wan, rate: 100G}, classes: {name: a, meter: {type: srtcm, cir: 1k, cbs: 1554, ebs: 1GiB, yellow: LE}}}";
    let config = Config::parse(config).unwrap();
    let pacing = Pacing { horizon: Nanos::from_secs(1), catch_up: Nanos::ZERO };
    let mut port = Port::new(
        config.output(0, &config.ports[0].require_link().unwrap(), pacing).unwrap(),
        &[true],
    );
    port.offer(1, 0..300, 0, 0);
    port.run(0..3);
    // The committed bucket holds 14 packets of 111 bytes. LE is 1.
    assert_eq!(
        port.taken(),
        Vec::from_iter((0..300).map(|id| if id < 14 { id } else { 65 << 56 | id }))
    );
}

#[test]
fn a_stalled_home_loses_its_own_turns_and_holds_up_nobody() {
    let mut port = Port::with("{scheduler: drr, weights: [1, 1], limit: 2000}", 0, &[true]);
    port.offer(0, 0..2000, 0, 0);
    port.offer(1, 10_000..12_000, 1, 0);
    // A home is waited for for a millisecond, which is 1000 slots.
    let sent = |port: &mut Port, slots: std::ops::Range<u64>| {
        slots.map(|slot| port.schedule(slot)).sum::<usize>()
    };
    assert!(sent(&mut port, 0..1000).abs_diff(500) <= 1);
    assert_eq!(port.drops, DropCounts::default());
    assert!(sent(&mut port, 1000..2000).abs_diff(500) <= 1);
    assert!(port.drops.get(DropReason::HandoffFull).abs_diff(500) <= 2);

    port.run(2000..5000);
    let (late, stats) =
        (Vec::from_iter(port.taken().into_iter().filter(|&id| id >= 10_000)), port.stats(2));
    assert!(late.is_sorted() && late.last() == Some(&11_999), "it takes its turns again");
    assert_eq!(
        (stats[1].sent(), stats[1].dropped),
        (late.len() as u64, port.drops.get(DropReason::HandoffFull))
    );
    assert_eq!((stats[0].sent(), stats[1].sent() + stats[1].dropped), (2000, 2000));
    assert_eq!(stats[1].delay.counts_up_to(&[Nanos(1990 * SLOT)]), [0], "none left before it woke");
}

#[test]
fn a_short_stall_loses_no_more_than_the_wire_could_have_sent() {
    let mut port = Port::with("{scheduler: fifo, limit: 2000}", 0, &[true]);
    port.offer(1, 0..2000, 0, 0);
    (0..1100).for_each(|slot| _ = port.schedule(slot));
    port.run(1100..2100);
    let lost = port.drops.get(DropReason::HandoffFull);
    assert!(lost.abs_diff(100) <= 2 && port.taken().len() as u64 + lost == 2000, "{lost}");
}

#[test]
fn the_schedulers_own_pause_is_not_taken_for_a_homes() {
    let mut port = Port::with("{scheduler: fifo}", 0, &[true]);
    port.offer(1, 0..200, 0, 0);
    port.schedule(0);
    port.run(9000..9200);
    assert!(port.taken().into_iter().eq(0..200));
}

#[test]
fn the_wire_stays_full_while_a_full_ring_is_taken_in() {
    let mut port = Port::with("{scheduler: fifo, limit: 2048}", 256, &[true]);
    port.offer(1, 0..2048, 0, 0);
    // Each batch takes as long as the wire does for it, and meanwhile the home answers.
    let (home, slot) = (std::cell::RefCell::new(&mut port.homes[0]), std::cell::Cell::new(0));
    let clock = || {
        slot.set(slot.get() + BURST as u64);
        home.borrow_mut().carry_out_orders(|| Nanos(slot.get() * SLOT), true, |_| ());
        Nanos(slot.get() * SLOT)
    };
    let sent = port.egress.run((Nanos::ZERO, clock), true, &mut port.drops, |_| ());
    assert_eq!((sent, port.egress.output.waiting()), (2048 - BURST, 0));
    assert_eq!(port.drops, DropCounts::default());
}

#[test]
fn a_home_with_no_room_for_orders_is_waited_for_only_briefly() {
    let pacing = Pacing { horizon: Nanos::from_secs(1), catch_up: Nanos::from_secs(1) };
    let mut port = Port::new(testing::output(2, "{scheduler: fifo, limit: 9000}", pacing), &[true]);
    for round in 0..3 {
        port.offer(1, 1000 * round..1000 * (round + 1), 0, 0);
        port.schedule(0);
    }
    port.offer(0, 5000..5001, 1, 0);
    assert_eq!((0..100).map(|slot| port.schedule(slot)).sum::<usize>(), 0);
    assert_eq!((101..104).map(|slot| port.schedule(slot)).sum::<usize>(), 1);
    port.run(104..106);
    let sent = port.taken().len() as u64;
    assert!(
        sent > (ORDERS - BURST) as u64 && sent + port.drops.get(DropReason::HandoffFull) == 3001
    );
}

#[test]
fn when_the_link_goes_down_packets_on_their_way_home_are_counted_too() {
    let mut port = Port::with("{scheduler: priority}", 4, &[true]);
    port.offer(1, 0..20, 0, 0);
    port.schedule(0);
    port.link_up = false;
    port.run(1..3);
    assert!(port.taken().is_empty() && port.egress.is_empty());
    assert_eq!((port.drops.get(DropReason::LinkDown), port.stats(2)[0].dropped), (20, 20));
}

#[test]
fn across_a_reload_every_packet_still_leaves_by_its_own_lcore_in_order_and_is_counted() {
    let pacing = Pacing { horizon: Nanos(2 * SLOT), catch_up: Nanos(100 * SLOT) };
    let (mut port, mut footprint) = Port::revisable("{scheduler: priority}", pacing, &[true]);
    port.offer(0, 0..10, 0, 0);
    port.offer(1, 100..110, 1, 0);
    (0..10).for_each(|slot| _ = port.schedule(slot));
    // Two are on their way home, eight are queued, and five are still in the ring.
    port.offer(1, 110..115, 1, 10);
    let fifo = testing::blueprint(2, "{scheduler: fifo}", Pacing::EXACT);
    let mut revision = Revision::new(fifo, None, &mut footprint, &[Some(1), Some(0)], false);
    port.egress.revise(&mut revision, Nanos(10 * SLOT));
    assert!(revision.is_finished());
    port.wires[0].allow(0);
    port.run(10..40);
    assert!(port.taken().into_iter().eq((0..10).chain(100..115)));
    assert_eq!(Vec::from_iter(port.stats(2).iter().map(ClassStats::sent)), [10, 5]);
}

#[test]
fn urgent_frames_go_first_and_take_their_time() {
    let mut port = Port::alone(0);
    port.offer(0, 0..3, 0, 0);
    port.schedule(0);
    port.egress.urgent.extend([100, 101]);
    assert_eq!([0, 1, 2, 3].map(|slot| port.schedule(slot)), [0, 1, 1, 1]);
    assert_eq!(port.taken(), [0, 100, 101, 1]);
}

#[test]
fn a_reload_that_removes_a_class_keeps_its_packets_and_the_wire() {
    let (mut port, mut footprint) = Port::revisable("{scheduler: priority}", Pacing::EXACT, &[]);
    port.wires[0].allow(0);
    port.offer(0, 0..2, 1, 0);
    port.schedule(0);
    port.offer(0, 2..5, 0, 0);
    // Four wait, which is over the new limit. They all stay, and the next is refused.
    let fifo = testing::blueprint(1, "{scheduler: fifo, limit: 3}", Pacing::EXACT);
    let mut revision = Revision::new(fifo, None, &mut footprint, &[Some(0), None], false);
    port.egress.revise(&mut revision, Nanos::ZERO);
    port.offer(0, 5..6, 0, 0);
    port.wires[0].allow(usize::MAX);
    assert_eq!([0, 1, 2, 3, 4].map(|slot| port.schedule(slot)), [1; 5]);
    assert_eq!(port.taken(), [0, 2, 3, 4, 1]);
    let stats = port.stats(1);
    assert_eq!((stats[0].offered, stats[0].sent(), stats[0].dropped), (3, 5, 1));
}

#[test]
fn a_stall_is_made_up_only_so_far() {
    let mut port = Port::alone(0);
    port.offer(0, 0..1000, 0, 0);
    assert_eq!([0, 30, 900].map(|slot| port.schedule(slot)), [1, 30, 101]);
}
