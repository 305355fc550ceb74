//! What must hold under every scheduler.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::testing::*;
use crate::random::{Random, Seed};
use crate::units::Nanos;
use crate::{Departures, Descriptor, Dscp, Output, Pacing, Revision, TxQueueId};

/// For four classes, each with room for at most 12 packets in all.
const POLICIES: &[&str] = &[
    "{scheduler: fifo, limit: 12}",
    "{scheduler: priority, limit: 3}",
    "{scheduler: fsb, thresholds: [3, 6, 9, 12]}",
    "{scheduler: fsb, thresholds: [1, 2, 3, 12], eta: [2/3, 0.3, 1]}",
    "{scheduler: hybrid, upper_time: [0, 2us, 5us, 5us], congestion: [4, 3, 2, 1], limit: 3}",
    "{scheduler: mpp, probability: [0.5, 0.6, 0.7, 1], transfer: 0.15, limit: [1, 2, 4, 5]}",
    "{scheduler: mpp, probability: [0.5, 1, 0.1, 1], winners: 1, limit: 3}",
    "{scheduler: mpp, probability: [0.5, 0.6, 0.7, 1], shared: {size: 12}}",
    "{scheduler: wfq, weights: [5, 1, 3, 0.5], limit: 3}",
    "{scheduler: drr, weights: [5, 1, 3, 0.5], limit: 3}",
    "{scheduler: dynamic-wfq, w: 0.4, priority: [0.5, 0.3, 0.2, 0], cycle: 2, limit: 2}",
    "{scheduler: edf, deadlines: [1us, 2us, 4us, 8us], shared: {size: 12, excess: 6}}",
];

/// Each with its number of classes. The last two for MPP are too large for a table of tickets.
const ROOMY_POLICIES: &[(usize, &str)] = &[
    (4, "{scheduler: fifo, limit: 150}"),
    (4, "{scheduler: priority, limit: 45}"),
    (4, "{scheduler: priority, shared: {size: 150}}"),
    (4, "{scheduler: fsb, thresholds: [140, 160, 180, 200], eta: [1, 0.3, 1/7]}"),
    (10, "{scheduler: fsb, thresholds: [140, 150, 160, 170, 180, 190, 200, 210, 220, 230]}"),
    (
        4,
        "{scheduler: hybrid, upper_time: [20us, 10us, 90us, 300us], congestion: [4, 3, 2, 1], limit: 45}",
    ),
    (
        8,
        "{scheduler: mpp, probability: [0.55, 0.6, 0.65, 1, 0.55, 0.6, 0.65, 1], transfer: [0.15, 0], limit: 25}",
    ),
    (
        6,
        "{scheduler: mpp, probability: [0.3, 0.3, 0.3, 0.3, 0.5, 1], transfer: 0.3, shared: {size: 150}}",
    ),
    (6, "{scheduler: mpp, probability: [0.3, 0.3, 0.3, 0.3, 0.5, 1], winners: 7, limit: 30}"),
    (4, "{scheduler: mpp, probability: [0.3, 0.3, 0.5, 1], transfer: 0.01, limit: 45}"),
    (9, "{scheduler: mpp, probability: [0.2, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2, 0.5, 1], limit: 20}"),
    (10, "{scheduler: wfq, weights: [5, 1, 3, 0.5, 1, 1, 2, 2, 7, 1], limit: 20}"),
    (4, "{scheduler: drr, weights: [5, 1, 3, 0.5], limit: 45}"),
    (4, "{scheduler: dynamic-wfq, w: 0.4, priority: [0.5, 0.3, 0.2, 0], cycle: 20, limit: 45}"),
    (4, "{scheduler: edf, deadlines: [10us, 20us, 40us, 80us], limit: 45}"),
];

/// Offers `burst` whole or `singly`. A wire with no time to spare lets none of it pass the queues by.
fn queue(output: &mut Output<u64>, mut burst: Vec<Descriptor<u64>>, now: u64, singly: bool) {
    let (pacing, now) = (output.clock().pacing(), Nanos(now));
    output.clock().set_link(&LINK, Pacing::EXACT, now);
    if singly {
        burst.iter().for_each(|one| _ = output.offer(one.handle, now, one.info()));
    } else {
        output.offer_burst(&mut burst, now, TxQueueId::SCHEDULER);
        output.dropped().clear();
    }
    output.clock().set_link(&LINK, pacing, now);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn bursts_leave_as_single_packets_would(script in steps(4), late in 0..5 * SLOT) {
        let pacing = Pacing { horizon: Nanos(SLOT / 2), catch_up: Nanos(7 * SLOT) };
        for policy in POLICIES {
            let [burst, single] = [64, 1].map(|most| {
                let (mut output, mut sent, mut now) = (output(4, policy, pacing), Vec::new(), 0);
                for (id, &step) in (0..).zip(&script) {
                    if let Step::Arrive(class) = step {
                        let classes = (0..1 + id % 9).map(|n| (9 * id + n, (class + (n * n * id / 3) as usize) % 4));
                        queue(&mut output, classes.map(|(id, class)| descriptor(id, class)).collect(), now, most == 1);
                        continue;
                    }
                    now += late;
                    while let mut out = Departures::new(most) && output.waiting() > 0 {
                        output.release(Nanos(now), &mut out);
                        if out.records.is_empty() {
                            break;
                        }
                        output.record_sent(&out.records, Nanos(now));
                        sent.extend(out.handles.into_iter().zip(out.records));
                    }
                }
                let mut stats = vec![crate::ClassStats::default(); 4];
                output.swap_stats(&mut stats);
                let counts = stats.iter().map(|s| (s.offered, s.sent(), s.sent_bytes, s.deadline_missed, s.delay.sum(), s.delay.counts_up_to(&[Nanos(late)])));
                (sent, Vec::from_iter(counts), output.clock().free_at())
            });
            prop_assert!(burst == single, "{}", policy);
        }
    }

    /// With room for whole bursts, so that runs are long, and in sizes that vary.
    #[test]
    fn long_bursts_leave_as_single_packets_would(
        rounds in prop::collection::vec((0..=128usize, 0..200 * SLOT, any::<u64>()), 1..12),
    ) {
        let pacing = Pacing { horizon: Nanos(3 * SLOT), catch_up: Nanos(150 * SLOT) };
        for &(classes, policy) in ROOMY_POLICIES {
            let [burst, single] = [128, 1].map(|most| {
                let (mut output, mut sent, mut now) = (output(classes, policy, pacing), Vec::new(), 0);
                for &(count, pause, seed) in &rounds {
                    let mut random = Random::new(Seed(seed));
                    let burst = Vec::from_iter((0..count as u64).map(|n| {
                        let dscp = Dscp::new(random.below(classes as u64) as u8).unwrap();
                        let bytes = 20 + random.below(106) as u16;
                        Descriptor::new(now << 8 | n, bytes, bytes - 14, dscp)
                    }));
                    queue(&mut output, burst, now, most == 1);
                    now += 1 + pause;
                    while let mut out = Departures::new(most) && output.waiting() > 0 {
                        output.release(Nanos(now), &mut out);
                        if out.records.is_empty() {
                            break;
                        }
                        output.record_sent(&out.records, Nanos(now));
                        sent.extend(out.handles.into_iter().zip(out.records));
                    }
                }
                let mut stats = vec![crate::ClassStats::default(); classes];
                output.swap_stats(&mut stats);
                let counts = stats.iter().map(|s| (s.offered, s.dropped, s.sent(), s.sent_bytes, s.delay.sum(), s.events));
                (sent, Vec::from_iter(counts))
            });
            prop_assert!(burst == single, "{}", policy);
        }
    }

    #[test]
    fn nothing_is_lost_or_duplicated_and_the_link_never_idles(script in steps(4)) {
        for policy in POLICIES {
            let mut scheduler = scheduler(4, policy);
            let mut held = BTreeSet::new();
            let drain = std::iter::repeat_n(Step::Depart, 13);
            for (id, step) in (0..).zip(script.iter().copied().chain(drain)) {
                let left = match step {
                    Step::Arrive(class) => {
                        held.insert(id);
                        scheduler.enqueue(packet(id, class, id * SLOT))
                    }
                    Step::Depart => {
                        let sent = scheduler.dequeue(Nanos(id * SLOT));
                        prop_assert_eq!(sent.is_some(), !held.is_empty(), "{}", policy);
                        sent
                    }
                };
                prop_assert!(left.is_none_or(|packet| held.remove(&packet.handle)), "{}", policy);
                prop_assert!(held.len() <= 12, "{}", policy);
            }
            prop_assert!(held.is_empty(), "{}", policy);
        }
    }

    #[test]
    fn only_fsb_reorders_a_class_and_none_allocates(script in steps(4)) {
        for policy in POLICIES {
            let mut scheduler = scheduler(4, policy);
            let (mut last, mut reordered) = ([0; 4], false);
            let allocations = allocation_counter::measure(|| {
                for (id, &step) in (0..).zip(&script) {
                    if let Step::Arrive(class) = step {
                        scheduler.enqueue(packet(id, class, id * SLOT));
                    } else if let Some(sent) = scheduler.dequeue(Nanos(id * SLOT)) {
                        reordered |= sent.handle < last[sent.class()];
                        last[sent.class()] = sent.handle;
                    }
                }
            });
            prop_assert!(!reordered || policy.contains("fsb"), "{}", policy);
            prop_assert_eq!(allocations.count_total, 0, "{}", policy);
        }
    }
}

#[test]
fn with_one_class_silent_the_link_stays_full() {
    for (policy, silent) in POLICIES.iter().flat_map(|p| (0..4).map(move |silent| (p, silent))) {
        let mut output = output(4, policy, Pacing::EXACT);
        let mut sent = Departures::new(1000);
        for slot in 0..1000 {
            let speaking = (0..4).filter(|&class| class != silent || slot == 0);
            speaking.for_each(|class| offer(&mut output, 0, class, slot * SLOT));
            output.release(Nanos(slot * SLOT), &mut sent);
        }
        assert_eq!(sent.records.len(), 1000, "{policy}");
    }
}

fn order(policy: &str, classes: &[usize]) -> Vec<u64> {
    let mut scheduler = scheduler(3, policy);
    for (id, &class) in (0..).zip(classes) {
        scheduler.enqueue(packet(id, class, 0));
    }
    std::iter::from_fn(|| scheduler.dequeue(Nanos::ZERO)).map(|packet| packet.handle).collect()
}

#[test]
fn only_a_burst_that_can_start_within_the_horizon_passes_the_queues_by() {
    let pacing = Pacing { horizon: Nanos(4 * SLOT + 10), catch_up: Nanos::ZERO };
    for (count, first) in [(4, 0), (5, 4)] {
        let (mut output, mut out) =
            (output(2, "{scheduler: priority}", pacing), Departures::new(9));
        let burst = (0..count).map(|id| descriptor(id, usize::from(id + 1 < count)));
        output.offer_burst(&mut burst.collect(), Nanos(SLOT), TxQueueId::SCHEDULER);
        output.release(Nanos(SLOT), &mut out);
        assert_eq!(out.handles[0], first);
        assert!(out.records.iter().map(|record| record.start.0 / SLOT).eq(1..=count));
    }
}

/// Which of these arrivals a shared buffer of five lets in. Each has its class and whether it is excess.
fn admitted(thresholds: &str, arrivals: &[(usize, bool)]) -> Vec<bool> {
    let mut fifo = scheduler(2, &format!("{{scheduler: fifo, shared: {{size: 5, {thresholds}}}}}"));
    let offer = |&(class, is_excess): &(usize, bool)| {
        let mut packet = packet(0, class.min(1), 0);
        packet.meta = packet.meta.classified(class.min(1), is_excess);
        if class == DEPARTURE {
            fifo.dequeue(Nanos::ZERO).is_some()
        } else {
            fifo.enqueue(packet).is_none()
        }
    };
    arrivals.iter().map(offer).collect()
}

/// In place of an arrival's class.
const DEPARTURE: usize = 2;

#[test]
fn thresholds_count_the_packets_of_every_class() {
    let arrivals = [
        (0, false),
        (1, true),
        (0, true),
        (1, false),
        (0, true),
        (1, false),
        (1, false),
        (0, false),
    ];
    let expected = [true, false, true, true, false, true, true, false];
    assert_eq!(admitted("excess: [3, 1]", &arrivals), expected);
}

#[test]
fn the_cross_threshold_counts_only_committed_packets_of_lower_classes() {
    let before = [(1, false), (1, true), (0, true), (1, false)];
    let arrivals = [&before[..], &[(0, true), (DEPARTURE, false), (0, true)]].concat();
    assert_eq!(admitted("cross: [2, 9]", &arrivals), [true, true, true, true, false, true, true]);
}

#[test]
fn fifo_keeps_arrival_order_under_one_limit() {
    assert_eq!(order("{scheduler: fifo, limit: 4}", &[2, 1, 2, 0, 0]), [0, 1, 2, 3]);
}

#[test]
fn priority_serves_the_highest_class_under_a_limit_for_each() {
    let policy = "{scheduler: priority, limit: [2, 2, 1]}";
    assert_eq!(order(policy, &[2, 1, 2, 0, 1, 0, 0]), [3, 5, 1, 4, 0]);
}

#[test]
fn dynamic_wfq_fills_its_cycle_by_the_selection_function() {
    let policy =
        "{scheduler: dynamic-wfq, w: 0.4, priority: [0.55, 0.35, 0.1], cycle: 10, limit: 9}";
    let classes = [[0; 9], [1; 9], [2; 9]].concat();
    // Full queues rate 0.73, 0.61 and 0.46, for 5, 4 and 3 packets.
    // Then 4, 5 and 6 packets rate 0.508, 0.432 and 0.327, for all 4, then 4 and 3.
    let cycles = [0..5, 9..13, 18..21, 5..9, 13..17, 21..24];
    assert_eq!(order(policy, &classes)[..23], Vec::from_iter(cycles.into_iter().flatten()));
}

#[test]
fn dynamic_wfq_does_not_round_a_whole_share_up() {
    let policy = "{scheduler: dynamic-wfq, w: 0, priority: [0.7, 0.2, 0.1], cycle: 10}";
    let served = order(policy, &[[0; 9], [1; 9], [2; 9]].concat());
    assert_eq!(served[..11], [0, 1, 2, 3, 4, 5, 6, 9, 10, 18, 7]);
}

#[test]
fn weights_are_shares_of_the_wire_and_near_equal_ones_stay_near_equal() {
    for (name, weight) in
        ["drr", "wfq"].iter().flat_map(|name| [1.70, 1.71, 0.02].map(|w| (name, w)))
    {
        let mut scheduler =
            scheduler(2, &format!("{{scheduler: {name}, weights: [{weight}, 1], limit: 50000}}"));
        // Class 0's packets are far larger than a quantum.
        for (class, bytes) in [(0, 700), (1, 61)].repeat(50_000) {
            let mut packet = crate::Packet::new(0, Nanos::ZERO, bytes, Default::default());
            packet.meta = packet.meta.classified(class, false);
            scheduler.enqueue(packet);
        }
        let mut bytes = [0.0; 2];
        for sent in std::iter::from_fn(|| scheduler.dequeue(Nanos::ZERO)).take(50_000) {
            bytes[sent.class()] += f64::from(sent.bytes());
        }
        assert!((bytes[0] / bytes[1] - weight).abs() < 0.001, "{name}: {bytes:?}");
    }
}

#[test]
fn new_weights_hold_at_once_for_the_packets_that_wait() {
    for name in ["wfq", "drr"] {
        let policy = |weights| {
            blueprint(3, &format!("{{scheduler: {name}, weights: {weights}}}"), Pacing::EXACT)
        };
        let (mut output, mut footprint) =
            Output::revisable(policy("[10, 10, 1]"), None, 4000, 4000);
        (0..3000).for_each(|id| offer(&mut output, id, id as usize % 3, 0));
        let kept = [Some(0), Some(1), Some(2)];
        let mut revision = Revision::new(policy("[50, 1, 50]"), None, &mut footprint, &kept, false);
        output.revise(&mut revision, [].into_iter(), Nanos::ZERO);
        let mut sent = Departures::new(1010);
        (0..1010).for_each(|slot| output.release(Nanos(slot * SLOT), &mut sent));
        let count = |class| sent.records.iter().filter(|own| own.meta.class() == class).count();
        assert_eq!([0, 1, 2].map(count), [500, 10, 500], "{name}");
    }
}

#[test]
fn edf_serves_the_packet_that_is_due_first() {
    let mut edf = scheduler(2, "{scheduler: edf, deadlines: [10ns, 30ns]}");
    for (id, class, arrival) in [(0, 1, 0), (1, 0, 15), (2, 0, 20), (3, 0, 21)] {
        edf.enqueue(packet(id, class, arrival));
    }
    assert_eq!([(); 4].map(|()| edf.dequeue(Nanos(21)).unwrap().handle), [1, 2, 0, 3]);
}

#[test]
fn wfq_protects_a_light_class_after_the_link_has_lost_time() {
    let mut wfq = scheduler(2, "{scheduler: wfq, weights: [1, 5], limit: 300}");
    (0..300).for_each(|id| assert!(wfq.enqueue(packet(id, 1, 0)).is_none()));
    // For long enough to have sent them all, the wire takes nothing. Then the queue is kept full.
    for slot in 1000..3000 {
        let now = slot * SLOT;
        wfq.enqueue(packet(slot, 1, now));
        if slot % 20 == 0 {
            wfq.enqueue(packet(slot, 0, now));
        }
        let sent = wfq.dequeue(Nanos(now)).unwrap();
        // A sixth of the link is one slot in six, and the fluid may lead by a frame.
        assert!(sent.class() == 1 || slot - sent.handle <= 8, "{sent:?} left in slot {slot}");
    }
}
