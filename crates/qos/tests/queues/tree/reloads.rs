//! Random trees, policies, floods and reloads, at the pace of an lcore. After each reload, all that
//! the manual promises of a subscriber must hold.

use foldhash::HashMap;
use laneway_qos::{ClassStats, Descriptor, LONGEST_BURST, Packet, TxQueueId};

use super::*;

const PACING: Pacing = Pacing { horizon: Nanos::from_micros(200), catch_up: Nanos::from_millis(1) };
const CLASSES: [&str; 3] = [
    "{name: a, dscp: 10}, {name: b, dscp: 0}",
    "{name: b, dscp: 0}, {name: a, dscp: 10}",
    "{name: b, dscp: 0}, {name: unused, dscp: 1}, {name: c, dscp: 10}",
];
/// The first three share the link equally between their busy classes.
const SCHEDULERS: [&str; 8] = [
    "wfq, weights: 1",
    "drr, weights: 1",
    "dynamic-wfq, w: 0, priority: 0.5, cycle: 2",
    "edf, deadlines: 5ms",
    "priority",
    "hybrid, upper_time: 5ms",
    "mpp, probability: 1",
    "fifo",
];
const AQMS: [&str; 6] = [
    "none",
    "codel",
    "{type: fq-codel, flows: 65536}",
    "{type: pie, burst: 0}",
    "{type: wred, weight: 0.1}",
    "dualpi2",
];
const POLICIES: usize = 3;
/// Each subscriber has two floods in each of two classes. The last flow is a call.
const FLOWS: u64 = 5;
const CALL_BYTES: u32 = 60;

#[derive(Clone, Copy)]
struct Drawn {
    scheduler: usize,
    aqm: usize,
    limit: u64,
}

/// What became of one subscriber's packets since the count was cleared.
#[derive(Clone, Default)]
struct Tally {
    /// By whether the DSCP is 0.
    wire_bits: [f64; 2],
    dropped_early: u64,
    calls_evicted: u64,
    /// The bits by which it is ahead of its `max`, and when that was.
    ahead: (f64, Nanos),
}

/// A packet's handle is its number, then its subscriber's slot in 12 bits and its flow in 4.
struct Rig {
    config: Config,
    output: Output<u64>,
    footprint: Footprint,
    roster: Roster,
    random: Random,
    now: Nanos,
    /// For each packet, how many times it has come out.
    exits: Vec<u8>,
    last_sent: HashMap<u64, u64>,
    tallies: Vec<Tally>,
    /// By slot: the `max` to check, and the bits of flood that are due.
    maxima: Vec<f64>,
    due: Vec<f64>,
    totals: ClassStats,
}

fn draw_config(
    random: &mut Random,
    tree: &str,
    policies: &[Drawn; POLICIES],
    classes: usize,
) -> Config {
    let policy = |(index, own): (usize, &Drawn)| {
        let (scheduler, aqm, limit) = (SCHEDULERS[own.scheduler], AQMS[own.aqm], own.limit);
        format!("p{index}: {{scheduler: {scheduler}, limit: {limit}, aqm: {aqm}}}, ")
    };
    let mut tree = tree.to_owned();
    for n in 0..30 {
        let name = format!("name: s{n},");
        tree = tree.replace(&name, &format!("{name} policy: p{},", n % POLICIES));
    }
    let (buffers, classes) = (4000 + random.below(4000), CLASSES[classes]);
    Config::parse(&format!(
        "{{ports: [{{name: wan, rate: 100Mbit, policy: p0, subscribers: {{buffers: {buffers}, {tree}}}}}], \
         classes: [{classes}], policies: {{{}}}}}",
        String::from_iter(policies.iter().enumerate().map(policy))
    ))
    .unwrap()
}

impl Rig {
    fn new(config: Config, random: Random) -> Self {
        let parts = config.queue_parts(0, (&spec(&config).link, PACING), None, 1000).unwrap();
        let (output, footprint) = Output::revisable(parts.blueprint, parts.tree, 8000, 8000);
        Self {
            config,
            output,
            footprint,
            roster: parts.roster.unwrap(),
            random,
            now: Nanos::ZERO,
            exits: Vec::new(),
            last_sent: HashMap::default(),
            tallies: vec![Tally::default(); 1001],
            maxima: vec![PORT_RATE; 1001],
            due: vec![0.0; 1001],
            totals: ClassStats::default(),
        }
    }

    fn subscribers(&self) -> Vec<(usize, Slot)> {
        let all = self.roster.members().iter().zip(self.roster.slots()).enumerate();
        all.filter(|(_, own)| own.0.profile.is_some()).map(|(index, own)| (index, *own.1)).collect()
    }

    /// What each member should get while all subscribers flood.
    fn shares(&self) -> Vec<f64> {
        let members = self.roster.members();
        water_filling(members, &Vec::from_iter(members.iter().map(|own| own.profile.is_some())))
    }

    /// One round of the lcore. Each of `floods` is a slot, and the rate that it is offered.
    fn round(&mut self, floods: &[(Slot, f64)]) {
        let (time, mut burst) = (Nanos(1 + self.random.below(400_000)), Vec::new());
        self.now = self.now + time;
        for &(slot, rate) in floods {
            let due = &mut self.due[slot as usize];
            *due += rate * time.as_secs();
            while *due > 0.0 && burst.len() < LONGEST_BURST {
                let is_call = self.random.below(200) == 0;
                let flow = if is_call { FLOWS - 1 } else { self.random.below(FLOWS - 1) };
                let bytes = if is_call { CALL_BYTES } else { FRAME };
                let handle = (self.exits.len() as u64) << 16 | u64::from(slot) << 4 | flow;
                let dscp = Dscp::of_low_bits(flow as u8 % 2 * 10);
                let mut packet = Descriptor::new(handle, bytes as u16, bytes as u16 - 14, dscp);
                packet.set_flow(flow_of(slot, flow as u32));
                burst.push(packet);
                self.exits.push(0);
                *due -= 8.0 * f64::from(bytes + 24);
            }
        }
        let (mut out, mut lost) = (Departures::new(LONGEST_BURST), Vec::with_capacity(256));
        let (output, now) = (&mut self.output, self.now);
        let allocations = allocation_counter::measure(|| {
            output.offer_burst(&mut burst, now, TxQueueId::SCHEDULER);
            lost.append(output.dropped());
            output.release(now, &mut out);
            lost.append(output.dropped());
            output.record_sent(&out.records, now);
        });
        assert_eq!(allocations.count_total, 0);
        for Packet { handle, meta, .. } in lost {
            self.exits[(handle >> 16) as usize] += 1;
            let tally = &mut self.tallies[(handle >> 4) as usize % 4096];
            tally.dropped_early += u64::from(meta.is_dropped_early());
            tally.calls_evicted +=
                u64::from(meta.bytes() == CALL_BYTES && !meta.is_dropped_early());
        }
        for (handle, record) in out.handles.into_iter().zip(out.records) {
            self.exits[(handle >> 16) as usize] += 1;
            assert!(self.last_sent.insert(handle & 0xffff, handle) < Some(handle), "out of order");
            let (slot, bits) =
                ((handle >> 4) as usize % 4096, 8.0 * f64::from(record.meta.bytes() + 24));
            let (tally, max) = (&mut self.tallies[slot], self.maxima[slot]);
            tally.wire_bits[usize::from(record.meta.dscp().value() == 0)] += bits;
            let earned = max * record.start.since(tally.ahead.1).as_secs();
            tally.ahead = ((tally.ahead.0 - earned).max(0.0) + bits, record.start);
            assert!(tally.ahead.0 <= max * 1.201e-3 + 5.0 * LONGEST_WIRE_BITS, "past its max");
        }
    }

    fn floods(&self) -> Vec<(Slot, f64)> {
        let shares = self.shares();
        let flood = |(index, slot): (usize, Slot)| (slot, 3.0 * shares[index] + 1e6);
        self.subscribers().into_iter().map(flood).collect()
    }

    fn run(&mut self, time: Nanos) {
        let (end, floods) = (self.now + time, self.floods());
        while self.now < end {
            self.round(&floods);
        }
    }

    /// As the router does it, with the old traffic going on between the steps.
    fn reload(&mut self, config: Config) {
        let (floods, earlier) = (self.floods(), Some(self.roster.clone()));
        let QueueParts { blueprint, roster, mut edits, .. } =
            config.queue_parts(0, (&spec(&config).link, PACING), earlier, 0).unwrap();
        self.roster = roster.unwrap();
        let members = self.roster.members().iter().map(|own| bits(own.share.max, PORT_RATE));
        let maxima =
            Vec::from_iter(self.roster.slots().iter().map(|&own| own as usize).zip(members));
        maxima.iter().for_each(|&(slot, max)| self.maxima[slot] = self.maxima[slot].max(max));
        let kept = self.config.classes.places_in(&config.classes);
        let mut revision = Revision::new(blueprint, None, &mut self.footprint, &kept, false);
        let mut edits = edits.chunks_mut(5);
        while !revision.is_finished() {
            let allocations = allocation_counter::measure(|| match edits.next() {
                Some(edits) => self.output.tree().unwrap().apply(edits, self.now),
                None => self.output.revise(&mut revision, [].into_iter(), self.now),
            });
            assert_eq!((allocations.count_total, allocations.count_current), (0, 0));
            self.round(&floods);
        }
        revision.into_last_counts().iter().for_each(|own| self.totals.add(own));
        for (slot, max) in maxima {
            if std::mem::replace(&mut self.maxima[slot], max) != max {
                self.tallies[slot].ahead.0 = 0.0;
            }
        }
        self.config = config;
    }

    fn check_steady_state(&mut self, policies: &[Drawn; POLICIES]) {
        let at_reload = self.roster.census(false);
        self.run(Nanos::from_millis(500));
        self.tallies
            .iter_mut()
            .for_each(|own| *own = Tally { ahead: own.ahead, ..Tally::default() });
        self.run(Nanos::from_secs(1));
        let (shares, census) = (self.shares(), self.roster.census(false));
        // One that was removed may still be sending, and then the shares are others.
        let queued = |own: &MemberCounts| own.offered - own.sent - own.dropped;
        let all: u64 = self.subscribers().iter().map(|own| queued(&census.counts[own.0])).sum();
        let is_settled = all == self.output.waiting() as u64;
        for (index, slot) in self.subscribers() {
            let (member, tally) = (&self.roster.members()[index], &self.tallies[slot as usize]);
            let policy = policies[member.profile.unwrap().policy.unwrap_or(0)];
            let (expected, rate) = (shares[index], tally.wire_bits.iter().sum::<f64>());
            let about = format!(
                "{} under {}, {}",
                member.name, SCHEDULERS[policy.scheduler], AQMS[policy.aqm]
            );
            // An AQM that overshoots lets a queue run dry, and others then get more.
            let is_exact = is_settled && policies.iter().all(|own| own.aqm <= 2);
            let allowed = if is_exact { 0.03 } else { 0.5 } * expected + 4.0 * LONGEST_WIRE_BITS;
            assert!(!is_exact || rate <= expected + allowed, "{about}: {rate} for {expected}");
            assert!(!is_settled || rate >= expected - allowed, "{about}: {rate} for {expected}");
            if rate < 2e6 {
                continue;
            }
            // Dynamic-WFQ's cycle holds a few packets beyond its limits.
            let most = policy.limit * if policy.scheduler == 7 { 1 } else { 2 } + 5;
            // A class that is never served keeps what it had under an earlier limit.
            let is_starved = matches!(policy.scheduler, 4 | 6);
            let kept = if is_starved { queued(&at_reload.counts[index]) } else { 0 };
            let most = most.max(policy.limit + kept);
            assert!(queued(&census.counts[index]) <= most, "{about}: past its limit");
            let share = tally.wire_bits[0] / rate;
            assert!(policy.scheduler > 2 || (0.38..0.62).contains(&share), "{about}: {share}");
            // A queue that is full in less than its target gives an AQM nothing to do.
            let is_long = policy.limit as f64 * 1e4 / rate > 0.06;
            assert!(policy.aqm != 0 || tally.dropped_early == 0, "{about}");
            assert!(policy.aqm == 0 || !is_long || tally.dropped_early > 0, "{about}: no AQM");
            assert!(
                policy.aqm != 2 || is_starved || tally.calls_evicted == 0,
                "{about}: a call was evicted"
            );
        }
    }
}

#[test]
fn after_each_random_reload_shares_max_limit_order_aqm_and_counts_all_hold() {
    for seed in 0..10 {
        let mut random = Random::new(Seed(seed));
        let policy = |random: &mut Random| Drawn {
            scheduler: random.below(SCHEDULERS.len() as u64) as usize,
            aqm: random.below(if seed % 2 == 0 { 3 } else { AQMS.len() as u64 }) as usize,
            limit: 20 + random.below(50),
        };
        let mut policies = [(); POLICIES].map(|()| policy(&mut random));
        let (mut tree, mut classes) = (random_tree(&mut random, false), 0);
        let config = draw_config(&mut random, &tree, &policies, classes);
        let mut rig = Rig::new(config, Random::new(Seed(seed).part(0)));
        for _ in 0..5 {
            rig.check_steady_state(&policies);
            // Several in quick succession, of which each changes one kind of thing.
            for _ in 0..=random.below(4) {
                match random.below(4) {
                    0 => tree = random_tree(&mut random, seed == 0),
                    1 => policies = policies.map(|_| policy(&mut random)),
                    2 => policies.iter_mut().for_each(|own| own.limit = 20 + random.below(50)),
                    _ => classes = random.below(CLASSES.len() as u64) as usize,
                }
                rig.reload(draw_config(&mut random, &tree, &policies, classes));
                rig.run(Nanos::from_millis(random.below(20)));
            }
        }
        rig.check_steady_state(&policies);
        while rig.output.waiting() > 0 {
            rig.round(&[]);
        }
        assert!(rig.exits.iter().all(|&times| times == 1), "seed {seed}");
        let mut stats = vec![ClassStats::default(); rig.config.classes.len()];
        rig.output.swap_stats(&mut stats);
        stats.iter().for_each(|own| rig.totals.add(own));
        assert_eq!(rig.totals.sent() + rig.totals.dropped, rig.exits.len() as u64, "seed {seed}");
        let counts = rig.roster.census(false).counts;
        let mut counts = rig.subscribers().into_iter().map(|(index, _)| &counts[index]);
        assert!(counts.all(|own| own.offered == own.sent + own.dropped), "seed {seed}");
    }
}

#[test]
fn a_reload_of_rates_and_parameters_leaves_every_packet_and_every_aqm_as_it_was() {
    for (scheduler, aqm) in (0..SCHEDULERS.len()).zip((1..AQMS.len()).cycle()) {
        let [steady, reloaded] = [false, true].map(|reloads| {
            let policies = [Drawn { scheduler, aqm, limit: 40 }; POLICIES];
            // The second subscriber's rate changes, and nothing of the first's.
            let config = |other: u64| {
                let tree = listed(["max: 3Mbit".to_owned(), format!("max: {other}Mbit")]);
                draw_config(&mut Random::new(Seed(1)), &tree, &policies, 0)
            };
            let mut rig = Rig::new(config(1), Random::new(Seed(1)));
            let flood = [(rig.subscribers()[0].1, 6e6)];
            for step in 0..20 {
                (0..500).for_each(|_| rig.round(&flood));
                if reloads {
                    let (config, earlier) = (config(2 + step), Some(rig.roster.clone()));
                    let mut parts =
                        config.queue_parts(0, (&spec(&config).link, PACING), earlier, 0).unwrap();
                    rig.output.tree().unwrap().apply(&mut parts.edits, rig.now);
                    let kept = [Some(0), Some(1)];
                    let mut revision =
                        Revision::new(parts.blueprint, None, &mut rig.footprint, &kept, false);
                    rig.output.revise(&mut revision, [].into_iter(), rig.now);
                }
            }
            let tally = &rig.tallies[flood[0].0 as usize];
            assert!(tally.dropped_early > 0);
            (tally.wire_bits, tally.dropped_early, rig.exits)
        });
        assert!(steady == reloaded, "{}, {}", SCHEDULERS[scheduler], AQMS[aqm]);
    }
}

#[test]
fn a_port_that_gains_a_tree_or_loses_it_keeps_its_packets_in_order() {
    let with_tree = config(&listed(["max: 1Mbit"; 3]));
    let mut plain = with_tree.clone();
    plain.ports[0].subscribers = None;
    let shaping = (&spec(&with_tree).link, Pacing::EXACT);
    let blueprint = plain.queue_parts(0, shaping, None, 0).unwrap().blueprint;
    let (mut output, mut footprint) = Output::revisable(blueprint, None, 10_000, 10_000);
    let (mut offered, mut out) = (0..0, Departures::new(5000));
    for config in [&with_tree, &plain, &with_tree] {
        let parts = config.queue_parts(0, shaping, None, 10).unwrap();
        let kept = [Some(0), Some(1)];
        let mut revision = Revision::new(parts.blueprint, parts.tree, &mut footprint, &kept, false);
        // More than a step can move, and more come between the steps.
        for count in std::iter::once(1100).chain(std::iter::repeat(10)) {
            offered = offered.end..offered.end + count;
            let info = Descriptor::new((), 100, 86, Dscp::default()).info();
            assert!(
                offered.clone().all(|id| output.offer(id, Nanos::ZERO, info).dropped.is_none())
            );
            output.revise(&mut revision, [].into_iter(), Nanos::ZERO);
            if revision.is_finished() {
                break;
            }
        }
    }
    while output.waiting() > 0 {
        output.release(output.next_due(), &mut out);
    }
    assert!(out.handles.into_iter().eq(0..offered.end));
}

/// The first port of `config` as a router has it, on a link that is paced so.
fn revisable(config: &Config, pacing: Pacing) -> (Output<u64>, Footprint, Option<Roster>) {
    let link = config.ports[0].require_link().unwrap();
    let parts = config.queue_parts(0, (&link, pacing), None, 10).unwrap();
    let capacity = parts.blueprint.plans.capacity;
    let (output, footprint) = Output::revisable(parts.blueprint, parts.tree, capacity, 50_000);
    (output, footprint, parts.roster)
}

fn frame_for(slot: Slot) -> PacketInfo {
    let info = Descriptor::new((), FRAME as u16, FRAME as u16 - 14, Dscp::default()).info();
    PacketInfo { flow: flow_of(slot, 0), ..info }
}

#[test]
fn a_long_queue_from_before_a_tree_does_not_shut_the_subscribers_out() {
    let plain = "{ports: {name: a, rate: 100Mbit, policy: p}, policies: {p: {scheduler: fifo, limit: 40000}}}";
    let (mut output, mut footprint, _) = revisable(&Config::parse(plain).unwrap(), Pacing::EXACT);
    (0..40_000).for_each(|_| _ = output.offer(0, Nanos::ZERO, frame_for(0)));
    let config =
        config(&format!("buffers: 1000, default: {{max: 1Mbit}}, {}", listed(["weight: 1"])));
    let parts = config.queue_parts(0, (&spec(&config).link, Pacing::EXACT), None, 10).unwrap();
    let mut revision = Revision::new(parts.blueprint, parts.tree, &mut footprint, &[None], false);
    while !revision.is_finished() {
        output.revise(&mut revision, [].into_iter(), Nanos::ZERO);
    }
    let (lost, _) = output.offer(1, Nanos::ZERO, frame_for(1)).dropped.unwrap();
    assert_eq!(lost.handle, 0);
}

#[test]
fn a_first_max_holds_at_once_however_long_the_horizon() {
    let pacing = Pacing { horizon: Nanos::from_millis(5), ..PACING };
    let (mut output, _, roster) = revisable(&config(&listed(["weight: 1"])), pacing);
    let (mut out, now) = (Departures::new(LONGEST_BURST), Nanos::from_secs(1));
    output.clock().occupy(now + Nanos::from_millis(4));
    (0..100).for_each(|_| _ = output.offer(0, now, frame_for(1)));
    output.release(now, &mut out);
    let limited = config(&listed(["max: 10Mbit"]));
    let mut parts = limited.queue_parts(0, (&spec(&limited).link, pacing), roster, 0).unwrap();
    output.tree().unwrap().apply(&mut parts.edits, now);
    assert!(output.waiting() > 0 && output.next_due() < now + Nanos::from_millis(6));
}

#[test]
fn packets_that_waited_out_a_stall_in_a_ring_do_not_pass_a_max_together() {
    let (mut output, ..) = revisable(&config(&listed(["max: 1Mbit"])), PACING);
    let (mut out, now) = (Departures::new(LONGEST_BURST), Nanos::from_secs(1));
    output.note_time(now);
    // One frame takes it 10 ms.
    (0..12).for_each(|n| _ = output.offer(0, Nanos::from_millis(10 * n), frame_for(1)));
    output.release(now, &mut out);
    assert!((1..=5).contains(&out.records.len()), "{}", out.records.len());
}
