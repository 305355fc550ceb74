//! Each algorithm under each scheduler.

use laneway_qos::{ClassStats, Descriptor, Output, Revision, TrafficClass, TxQueueId};

use super::*;

/// Short intervals, so that CoDel too keeps up with a flood.
const AQMS: [&str; 6] = [
    "none",
    "{type: wred, min: 5, max: 30, weight: 0.05}",
    "{type: codel, target: 2ms, interval: 10ms}",
    "{type: fq-codel, target: 2ms, interval: 10ms}",
    "{type: pie, burst: 0}",
    "dualpi2",
];
const SCHEDULERS: [&str; 10] = [
    "fifo, limit: 300",
    "priority, limit: 150",
    "priority, shared: {size: 300}",
    "fsb, thresholds: [100, 300]",
    "hybrid, upper_time: [5ms, 20ms], limit: 150",
    "mpp, probability: [0.75, 1], limit: 150",
    "wfq, weights: [3, 1], limit: 150",
    "drr, weights: [3, 1], limit: 150",
    "dynamic-wfq, w: 0, priority: [0.75, 0.25], cycle: 8, limit: 140",
    "edf, deadlines: [5ms, 20ms], limit: 150",
];

#[test]
fn what_an_aqm_drops_or_swaps_costs_a_class_none_of_its_share() {
    for (scheduler, aqm) in SCHEDULERS[5..9].iter().flat_map(|own| AQMS.map(|aqm| (own, aqm))) {
        // Class b has a flow of small frames and one of large, which fq-codel sends in other numbers.
        let a = changed(flood(1.5, 40), |own| own.dscp = Dscp::of_low_bits(10));
        let small = changed(flood(1.0, 40), |own| (own.bytes, own.flow) = (200, 1));
        let policy = format!("{{scheduler: {scheduler}, aqm: [none, {aqm}]}}");
        let played = Played::new(&policy, [a, flood(0.5, 40), small].concat());
        let by_bytes = scheduler.contains("weights");
        let size = |own: &Arrival| if by_bytes { f64::from(own.bytes + 24) } else { 1.0 };
        let sent = |dscp: u8| -> f64 {
            let in_time =
                played.sent().filter(|(_, start)| (10..40).contains(&(start.0 / 1000 / MS)));
            in_time.filter(|(own, _)| own.dscp.value() == dscp).map(|(own, _)| size(own)).sum()
        };
        let share = sent(0) / (sent(0) + sent(10));
        assert!((0.23..0.27).contains(&share), "{policy}: {share}");
    }
}

/// Bursts at the pace of a real lcore, by turns light and heavy, with a reload now and then.
#[test]
fn in_bursts_and_across_reloads_every_packet_is_accounted_for_and_each_flow_stays_in_order() {
    let pacing = Pacing { horizon: Nanos(4 * MS), catch_up: Nanos(20 * MS) };
    let mut random = Random::new(Seed(1));
    for scheduler in SCHEDULERS {
        let policies = AQMS.map(|aqm| format!("{{scheduler: {scheduler}, aqm: {aqm}}}"));
        let policies = Vec::from_iter(policies.iter().filter(|own| config(own).is_ok()));
        assert_eq!(policies.len(), if scheduler.starts_with("fsb") { 4 } else { 6 });
        let blueprint = |policy: &str| {
            let config = config(policy).unwrap();
            let link = config.ports[0].require_link().unwrap();
            config.queue_parts(0, (&link, pacing), None, 0).unwrap().blueprint
        };
        let (mut port, mut footprint) = Output::revisable(blueprint(policies[0]), None, 1000, 1000);
        let mut out = Departures::new(128);
        let (mut flows, mut last_sent, mut dropped) = (Vec::new(), [None; 16], Vec::new());
        let mut totals = ClassStats::default();
        let (mut now, mut seen, mut marks, mut wire_bytes) = (Nanos::ZERO, Vec::new(), 0, 0);
        for round in 0..30_000 {
            now = now + Nanos(random.below(8 * MS));
            let most = if round >= 29_000 { 0 } else { [3, 3, 20, 40][round / 250 % 4] };
            let mut burst = Vec::from_iter((0..random.below(most + 1)).map(|_| {
                let (flow, bytes) = (random.below(16) as u8, 60 + random.below(1455) as u16);
                let marking =
                    TrafficClass::new(Dscp::of_low_bits(flow % 2 * 10), Ecn::of_low_bits(flow / 4));
                let mut packet = Descriptor::new(flows.len() as u64, bytes, bytes - 14, marking);
                packet.set_flow(flow.into());
                flows.push(usize::from(flow));
                packet
            }));
            port.offer_burst(&mut burst, now, TxQueueId::SCHEDULER);
            dropped.append(port.dropped());
            port.release(now, &mut out);
            dropped.append(port.dropped());
            port.record_sent(&out.records, now);
            for (id, record) in out.handles.drain(..).zip(out.records.drain(..)) {
                // FSB reorders by design.
                let earlier = last_sent[flows[id as usize]].replace(id);
                assert!(earlier < Some(id) || scheduler.starts_with("fsb"), "{scheduler}");
                assert!(!record.meta.is_marked() || flows[id as usize] >= 4, "it cannot be marked");
                assert!(record.start <= now + pacing.horizon, "{scheduler}");
                marks += u64::from(record.meta.is_marked());
                wire_bytes += u64::from(record.meta.bytes() + 24);
                seen.push(id);
            }
            seen.extend(dropped.drain(..).map(|packet| packet.handle));
            if round % 1000 == 999 - round / 1000 % 3 * 300 || round == 29_999 {
                let next = blueprint(policies[random.below(policies.len() as u64) as usize]);
                let mut revision =
                    Revision::new(next, None, &mut footprint, &[Some(0), Some(1)], false);
                while !revision.is_finished() {
                    port.revise(&mut revision, [].into_iter(), now);
                }
                revision.into_last_counts().iter().for_each(|own| totals.add(own));
            }
        }
        assert_eq!((seen.len(), port.waiting()), (flows.len(), 0), "{scheduler}");
        seen.sort_unstable();
        assert!(seen.windows(2).all(|pair| pair[0] < pair[1]));
        assert_eq!(
            (totals.offered, totals.sent() + totals.dropped),
            (flows.len() as u64, flows.len() as u64)
        );
        assert!(totals.marked == marks && marks > 0 && totals.aqm_dropped > 0, "{scheduler}");
        assert!(800 * wire_bytes <= now.0, "{scheduler}");
    }
}
