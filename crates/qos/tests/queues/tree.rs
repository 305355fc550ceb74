//! The tree against the formula for its shares, and against the bounds that the manual states.

mod reloads;

use laneway_config::{Config, QueueParts};
use laneway_qos::random::{Random, Seed};
use laneway_qos::tree::*;
use laneway_qos::units::{BitRate, Nanos};
use laneway_qos::{Departures, Dscp, Ecn, Footprint, Output, Pacing, PacketInfo, Revision};

const PORT_RATE: f64 = 100e6;
/// It takes 10,000 bits on the wire, and so 100 us at the port's rate.
const FRAME: u32 = 1226;
const LONGEST_WIRE_BITS: f64 = 8.0 * 1538.0;

fn config(subscribers: &str) -> Config {
    Config::parse(&format!(
        "{{ports: [{{name: wan, rate: 100Mbit, policy: p, subscribers: {{{subscribers}}}}}], \
         classes: [{{name: voice, dscp: EF}}, {{name: data, dscp: 0}}], \
         policies: {{p: {{scheduler: priority, limit: 5000}}, q: {{scheduler: fifo, limit: 5000}}, \
         short: {{scheduler: priority, limit: 4, aqm: codel}}, flows: {{scheduler: priority, aqm: fq-codel}}}}}}"
    ))
    .unwrap()
}

fn spec(config: &Config) -> TreeSpec {
    config.tree_spec(&config.ports[0], &config.ports[0].require_link().unwrap()).unwrap()
}

/// Subscribers `s0`, `s1` and so on, each with its own further keys.
fn listed(keys: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let entry = |(n, keys): (usize, &str)| {
        format!("{{name: s{n}, addresses: 10.0.{}.{}, {keys}}},", n / 256, n % 256)
    };
    format!(
        "list: [{}]",
        String::from_iter(keys.into_iter().enumerate().map(|(n, keys)| entry((n, keys.as_ref()))))
    )
}

struct Sent {
    slot: Slot,
    start: Nanos,
    delay: Nanos,
    wire_bits: f64,
    class: usize,
}

/// A port whose packets each have their subscriber's slot as their handle.
struct Port {
    output: Output<u64>,
    roster: Roster,
    footprint: Footprint,
    spec: TreeSpec,
    now: Nanos,
    sent: Vec<Sent>,
}

impl Port {
    fn new(subscribers: &str) -> Self {
        let config = config(subscribers);
        let spec = spec(&config);
        let parts = config.queue_parts(0, (&spec.link, Pacing::EXACT), None, 1000).unwrap();
        let (output, footprint) = Output::revisable(parts.blueprint, parts.tree, 10_000, 10_000);
        let (roster, now) = (parts.roster.unwrap(), Nanos::from_secs(1));
        Self { output, roster, footprint, spec, now, sent: Vec::new() }
    }

    fn slot(&self, name: &str) -> Slot {
        self.roster.slots()
            [self.spec.members.iter().position(|member| member.name == name).unwrap()]
    }

    /// Returns whether it was queued.
    fn offer(&mut self, slot: Slot, bytes: u32, dscp: u8) -> bool {
        let (dscp, flow) = (Dscp::new(dscp).unwrap(), flow_of(slot, bytes));
        let info = PacketInfo {
            frame_bytes: bytes,
            ip_bytes: bytes - 14,
            dscp,
            ecn: Ecn::default(),
            class: Default::default(),
            flow,
        };
        self.output.offer(slot.into(), self.now, info).dropped.is_none()
    }

    /// With `refills`, each packet that leaves is replaced by another like it.
    fn run(&mut self, time: Nanos, refills: bool) {
        let (end, mut out) = (self.now + time, Departures::new(1));
        loop {
            let due = self.output.next_due();
            self.now = self.now.max(due).min(end);
            if self.now == end {
                return;
            }
            self.output.release(self.now, &mut out);
            self.output.dropped().clear();
            if let Some((slot, record)) =
                out.handles.pop().map(|slot| slot as Slot).zip(out.records.pop())
            {
                let (start, bytes, class) =
                    (record.start, record.meta.bytes(), record.meta.class());
                let (delay, wire_bits) = (start.since(record.arrival), 8.0 * f64::from(bytes + 24));
                self.sent.push(Sent { slot, start, delay, wire_bits, class });
                assert!(!refills || self.offer(slot, bytes, 0));
            }
        }
    }

    fn reload(&mut self, subscribers: &str) {
        let config = config(subscribers);
        self.spec = spec(&config);
        let (shaping, earlier) = ((&self.spec.link, Pacing::EXACT), Some(self.roster.clone()));
        let QueueParts { blueprint, roster, mut edits, .. } =
            config.queue_parts(0, shaping, earlier, 0).unwrap();
        self.roster = roster.unwrap();
        // Packets leave between steps, as they do on an lcore.
        for edits in edits.chunks_mut(3) {
            self.output.tree().unwrap().apply(edits, self.now);
            self.run(Nanos::from_micros(150), false);
        }
        let kept = [Some(0), Some(1)];
        let mut revision = Revision::new(blueprint, None, &mut self.footprint, &kept, false);
        while !revision.is_finished() {
            self.output.revise(&mut revision, [].into_iter(), self.now);
            self.run(Nanos::from_micros(150), false);
        }
    }

    /// All that was sent by the member of this index, or below it.
    fn sent_by(&self, index: usize) -> impl Iterator<Item = &Sent> {
        let members = &self.spec.members;
        let is_below = |&own: &usize| {
            std::iter::successors(Some(own), |&own| members[own].parent).any(|own| own == index)
        };
        let slots =
            Vec::from_iter((0..members.len()).filter(is_below).map(|own| self.roster.slots()[own]));
        self.sent.iter().filter(move |sent| slots.contains(&sent.slot))
    }
}

fn bits(rate: Option<BitRate>, otherwise: f64) -> f64 {
    rate.map_or(otherwise, |rate| rate.bits_per_second() as f64)
}

/// Each child gets min(cap, `min` + `weight` x level). Levels below zero scale the minimums down.
fn water_filling(members: &[Member], is_busy: &[bool]) -> Vec<f64> {
    let children =
        |parent| (0..members.len()).filter(move |&index| members[index].parent == parent);
    let mut caps = vec![0.0; members.len()];
    for index in (0..members.len()).rev() {
        let demand = if is_busy[index] {
            PORT_RATE
        } else {
            children(Some(index)).map(|child| caps[child]).sum()
        };
        caps[index] = demand.min(bits(members[index].share.max, f64::MAX));
    }
    let share = |index: usize, level: f64| {
        let Share { min, weight, .. } = members[index].share;
        (bits(min, 0.0) * (1.0 + level.min(0.0)) + f64::from(weight) * level.max(0.0))
            .min(caps[index])
    };
    let mut rates = vec![0.0; members.len()];
    for parent in [None].into_iter().chain((0..members.len()).map(Some)) {
        let (rate, mut low, mut high) =
            (parent.map_or(PORT_RATE, |parent| rates[parent]), -1.0, PORT_RATE);
        for _ in 0..80 {
            let level = f64::midpoint(low, high);
            *if children(parent).map(|child| share(child, level)).sum::<f64>() > rate {
                &mut high
            } else {
                &mut low
            } = level;
        }
        children(parent).for_each(|child| rates[child] = share(child, low));
    }
    rates
}

fn random_tree(random: &mut Random, is_chain: bool) -> String {
    let nodes = if is_chain { MAX_DEPTH as u64 } else { random.below(8) };
    let subscribers = 2 + random.below(20);
    let mut keys = |earlier: u64, is_node: bool| {
        let parent = if is_chain && is_node { earlier } else { random.below(earlier + 1) };
        let (min, max) = (1 + random.below(30), 1 + random.below(if is_node { 120 } else { 50 }));
        let mut keys = format!("weight: {}", 1 + random.below(5));
        for (is_there, key) in [
            (parent > 0, format!(", parent: n{}", parent.saturating_sub(1))),
            (random.below(2) == 0, format!(", min: {}Mbit", min.min(max))),
            (random.below(3) > 0, format!(", max: {max}Mbit")),
        ] {
            keys += if is_there { &key } else { "" };
        }
        keys
    };
    let named =
        String::from_iter((0..nodes).map(|n| format!("{{name: n{n}, {}}},", keys(n, true))));
    format!("nodes: [{named}], {}", listed((0..subscribers).map(|_| keys(nodes, false))))
}

#[test]
fn backlogged_rates_are_those_of_water_filling_and_no_max_is_passed() {
    for seed in 0..60 {
        let mut random = Random::new(Seed(seed));
        let tree = random_tree(&mut random, seed % 10 == 0);
        let mut port = Port::new(&tree);
        let members = port.spec.members.clone();
        let is_busy = Vec::from_iter(
            members.iter().map(|member| member.profile.is_some() && random.below(5) > 0),
        );
        for index in (0..members.len()).filter(|&index| is_busy[index]) {
            for _ in 0..3 {
                assert!(port.offer(port.roster.slots()[index], 60 + random.below(1455) as u32, 0));
            }
        }
        let time = Nanos::from_secs(2);
        port.run(time, true);
        for (index, expected) in water_filling(&members, &is_busy).into_iter().enumerate() {
            let Member { name, share, .. } = &members[index];
            let rate = port.sent_by(index).map(|sent| sent.wire_bits).sum::<f64>() / time.as_secs();
            // Frames are whole, which counts for those who get almost nothing.
            let allowed = 0.02 * expected + 3.0 * LONGEST_WIRE_BITS / time.as_secs();
            assert!(
                (rate - expected).abs() <= allowed,
                "seed {seed}: {name} got {rate} for {expected} in {tree}"
            );

            let (max, mut excess, mut last) = (bits(share.max, PORT_RATE), 0.0, Nanos::ZERO);
            for sent in port.sent_by(index) {
                excess =
                    f64::max(excess - max * sent.start.since(last).as_secs(), 0.0) + sent.wire_bits;
                last = sent.start;
                assert!(
                    excess <= max * 1.001e-3 + 5.0 * LONGEST_WIRE_BITS,
                    "seed {seed}: {name} by {excess}"
                );
            }
        }
    }
}

#[test]
fn floods_take_neither_rate_nor_buffers_from_a_subscriber_who_keeps_to_its_share() {
    let mut port = Port::new(&format!(
        "buffers: 200, nodes: [{{name: n, max: 40Mbit}}], {}",
        listed(["parent: n"; 4])
    ));
    let [modest, floods @ ..] = ["s0", "s1", "s2", "s3"].map(|name| port.slot(name));
    let mut lost = 0;
    // It sends 9.9 Mbit/s, of the 10 that are its share.
    for _ in 0..1000 {
        lost += floods.repeat(20).into_iter().filter(|&slot| !port.offer(slot, FRAME, 46)).count();
        assert!(port.offer(modest, FRAME, 0));
        port.run(Nanos::from_micros(1010), false);
    }
    let delays =
        Vec::from_iter(port.sent.iter().filter(|sent| sent.slot == modest).map(|sent| sent.delay));
    // A round of all four takes 1 ms.
    assert!(
        lost > 50_000
            && delays.len() >= 999
            && delays.iter().all(|&delay| delay <= Nanos::from_millis(1))
    );
}

#[test]
fn an_idle_subscribers_first_packet_waits_only_for_the_frame_on_the_wire() {
    let mut port = Port::new(&listed(["weight: 1"; 500]));
    let idle = port.slot("s0");
    for n in 1..500 {
        (0..3).for_each(|_| assert!(port.offer(port.slot(&format!("s{n}")), FRAME, 0)));
    }
    for _ in 0..10 {
        port.run(Nanos::from_micros(77_777), true);
        port.offer(idle, FRAME, 0);
        port.run(Nanos::from_micros(101), false);
        assert!(port.sent.iter().rev().take(2).any(|sent| sent.slot == idle));
    }
}

#[test]
fn each_subscriber_has_its_own_policy_and_framing() {
    let mut port =
        Port::new(&listed(["max: 1Mbit", "max: 1Mbit, policy: q", "max: 1Mbit, framing: atm"]));
    let slots = ["s0", "s1", "s2"].map(|name| port.slot(name));
    for slot in slots {
        [0; 199].into_iter().chain([46]).for_each(|dscp| assert!(port.offer(slot, 1514, dscp)));
    }
    port.run(Nanos::from_secs(4), false);
    let sent = slots.map(|slot| Vec::from_iter(port.sent.iter().filter(|sent| sent.slot == slot)));
    assert_eq!(
        [0, 1].map(|own| sent[own].iter().position(|sent| sent.class == 0)),
        [Some(0), Some(199)]
    );
    // A byte takes 8 us. CAKE counts 1749 of them for this frame on ATM.
    let gaps = sent.each_ref().map(|sent| sent[199].start.since(sent[198].start).0 / 8000);
    assert_eq!(gaps, [1538, 1538, 1749]);

    let counts = &port.roster.census(true).counts[0];
    let (median, exact) = (counts.delay_quantile(0.5).as_secs(), sent[0][99].delay.as_secs());
    assert!((median / exact - 1.0).abs() < 0.065, "{median} {exact}");
    assert_eq!((counts.sent, counts.longest_delay), (200, sent[0][199].delay));
}

#[test]
fn random_reloads_lose_no_packet_and_end_in_the_last_trees_rates() {
    let mut random = Random::new(Seed(7));
    let (mut port, mut offered) = (Port::new(&random_tree(&mut random, false)), 0);
    let subscribers = |port: &Port| {
        let all = port.spec.members.iter().zip(port.roster.slots());
        Vec::from_iter(all.filter(|(member, _)| member.profile.is_some()).map(|(_, &slot)| slot))
    };
    for round in 0..60 {
        for slot in subscribers(&port).repeat(4) {
            offered += usize::from(port.offer(slot, FRAME, 0));
        }
        let tree = random_tree(&mut random, round % 7 == 0);
        port.reload(
            &tree.replace("name: s1,", &format!("name: s1, policy: {},", ["p", "q"][round % 2])),
        );
    }
    port.run(Nanos::from_secs(100), false);
    assert_eq!((port.sent.len(), port.output.waiting()), (offered, 0));

    port.sent.clear();
    subscribers(&port).repeat(3).into_iter().for_each(|slot| assert!(port.offer(slot, FRAME, 0)));
    port.run(Nanos::from_secs(5), true);
    let is_busy = Vec::from_iter(port.spec.members.iter().map(|member| member.profile.is_some()));
    for (index, expected) in water_filling(&port.spec.members, &is_busy).into_iter().enumerate() {
        let rate = port.sent_by(index).count() as f64 * 10_000.0 / 5.0;
        assert!((rate - expected).abs() <= 0.02 * expected + 6000.0, "{rate} for {expected}");
    }
}

#[test]
fn a_backlog_from_before_a_lower_limit_keeps_its_order_and_voice_passes_it() {
    let mut port = Port::new(&listed(["max: 1Mbit"]));
    let slot = port.slot("s0");
    (100..200).for_each(|bytes| assert!(port.offer(slot, bytes, 0)));
    port.reload(&listed(["max: 1Mbit, policy: short"]));
    let before = port.sent.len();
    assert!(!port.offer(slot, 200, 0) && port.offer(slot, 60, 46));
    port.run(Nanos::from_millis(90), false);
    assert_eq!(port.sent.remove(before).class, 0);
    assert_eq!(port.sent.len() + port.output.waiting(), 100);
    assert!(port.sent.is_sorted_by_key(|sent| sent.wire_bits));
}

#[test]
fn when_buffers_are_short_the_floods_lose_and_not_the_call_beside_one() {
    let mut port =
        Port::new(&format!("buffers: 400, {}", listed(["max: 1Mbit, policy: flows"; 40])));
    let slots = Vec::from_iter((0..40).map(|n| port.slot(&format!("s{n}"))));
    for _ in 0..100 {
        slots.repeat(6).into_iter().for_each(|slot| _ = port.offer(slot, FRAME, 0));
        port.offer(slots[0], 200, 0);
        assert!(port.output.waiting() <= 400);
        port.run(Nanos::from_millis(20), false);
    }
    assert_eq!(port.sent.iter().filter(|sent| sent.wire_bits == 8.0 * 224.0).count(), 100);
}

#[test]
fn a_subscriber_who_took_the_buffers_while_alone_gives_them_up_to_those_who_come_later() {
    let mut port = Port::new(&format!("buffers: 200, {}", listed(["max: 1kbit"; 151])));
    (0..200).for_each(|_| _ = port.offer(port.slot("s0"), FRAME, 0));
    (1..=150).for_each(|n| _ = port.offer(port.slot(&format!("s{n}")), FRAME, 0));
    let census = port.roster.census(false);
    let losers = census.members.iter().zip(&census.counts).filter(|own| own.1.dropped > 0);
    assert!(losers.map(|own| &own.0.name).eq(["s0"]));
}

#[test]
fn a_new_subscriber_gets_none_of_a_removed_ones_packets() {
    let only = |name: &str, host| {
        format!("list: [{{name: {name}, addresses: 10.0.0.{host}, max: 1Mbit}}]")
    };
    let mut port = Port::new(&only("old", 1));
    let old = port.slot("old");
    (0..100).for_each(|_| assert!(port.offer(old, FRAME, 0)));
    for (name, host) in [("second", 2), ("third", 3), ("fourth", 4)] {
        port.reload(&only(name, host));
        assert_ne!(port.slot(name), old);
    }
    port.run(Nanos::from_secs(2), false);
    assert!(port.roster.census(false).counts.iter().all(|counts| counts.sent == 0));
    port.reload(&only("fifth", 5));
    assert_eq!((port.sent.len(), port.slot("fifth")), (100, old));
}

#[test]
fn a_renamed_subscriber_keeps_its_queue() {
    let mut port = Port::new(&listed(["max: 1Mbit"]));
    (100..200).for_each(|bytes| assert!(port.offer(port.slot("s0"), bytes, 0)));
    port.reload(&listed(["max: 1Mbit"]).replace("s0", "renamed"));
    assert!(port.offer(port.slot("renamed"), 200, 0));
    port.run(Nanos::from_secs(1), false);
    assert!(port.sent.len() == 101 && port.sent.is_sorted_by_key(|sent| sent.wire_bits));
}

#[test]
fn a_new_max_holds_at_once_and_forgives_no_debt() {
    let mut port = Port::new(&listed(["max: 1kbit"]));
    (0..3).for_each(|_| assert!(port.offer(port.slot("s0"), FRAME, 0)));
    port.run(Nanos::from_secs(5), false);
    // Half of the first frame's 10,000 bits are still owed.
    let reloaded = port.now;
    port.reload(&listed(["max: 1Mbit"]));
    port.run(Nanos::from_secs(1), false);
    let starts =
        port.sent[1..].iter().map(|sent| (sent.start.since(reloaded).as_secs() * 1e3).round());
    assert_eq!(Vec::from_iter(starts), [5.0, 15.0]);
}

#[test]
fn a_node_counts_in_the_ports_framing_and_keeps_its_counts_when_a_subscriber_moves() {
    let tree = |parent| {
        format!(
            "nodes: [{{name: a}}, {{name: b}}], {}",
            listed([format!("parent: {parent}, framing: atm")])
        )
    };
    let mut port = Port::new(&tree("a"));
    for (packets, next) in [(3, "b"), (5, "a")] {
        (0..packets).for_each(|_| assert!(port.offer(port.slot("s0"), 1514, 0)));
        port.run(Nanos::from_secs(1), false);
        port.reload(&tree(next));
    }
    // The nodes come first, and then `default`.
    let counts = port.roster.census(false).counts;
    assert_eq!([0, 1, 3].map(|own| counts[own].wire_bytes), [3 * 1538, 5 * 1538, 8 * 1749]);
}
