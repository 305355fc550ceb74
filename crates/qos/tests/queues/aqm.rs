//! The algorithms against their RFCs and against ns-3. The link sends 1000 frames a second.

mod pairs;
mod settings;

use std::collections::VecDeque;

use laneway_config::Config;
use laneway_qos::DropReason;
use laneway_qos::random::{Random, Seed};
use laneway_qos::units::{Nanos, assert_near};
use laneway_qos::{Departures, Dscp, Ecn, Output, Pacing, PacketInfo};

const MS: u64 = 1_000_000;
const FRAME: u32 = 1226;

#[derive(Clone, Copy)]
struct Arrival {
    time: Nanos,
    bytes: u32,
    dscp: Dscp,
    ecn: Ecn,
    flow: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    Sent,
    Marked,
    Early,
    Overflow,
}

fn config(policy: &str) -> laneway_qos::settings::Result<Config> {
    let classes = "[{name: a, dscp: AF1}, {name: b, dscp: 0}]";
    let port = "{name: wan, rate: 10Mbit, policy: p}";
    Config::parse(&format!("{{ports: [{port}], classes: {classes}, policies: {{p: {policy}}}}}"))
}

fn output(policy: &str, pacing: Pacing) -> Output<u64> {
    let config = config(policy).unwrap();
    config.output(0, &config.ports[0].require_link().unwrap(), pacing).unwrap()
}

/// What becomes of each packet of a trace, and when.
struct Played {
    trace: Vec<Arrival>,
    fates: Vec<(Fate, Nanos)>,
}

impl Played {
    fn with_aqm(aqm: &str, trace: Vec<Arrival>) -> Self {
        Self::new(&format!("{{scheduler: priority, limit: 1000, aqm: {aqm}}}"), trace)
    }

    fn new(policy: &str, mut trace: Vec<Arrival>) -> Self {
        trace.sort_by_key(|arrival| arrival.time);
        let (mut output, mut out) = (output(policy, Pacing::EXACT), Departures::new(1));
        let (mut fates, mut now) = (vec![None; trace.len()], Nanos::ZERO);
        let mut arrivals = trace.iter().enumerate().peekable();
        while arrivals.peek().is_some() || output.waiting() > 0 {
            let due =
                if output.waiting() > 0 { output.clock().free_at().max(now) } else { Nanos::MAX };
            if let Some((id, own)) = arrivals.next_if(|(_, arrival)| arrival.time <= due) {
                let Arrival { bytes, dscp, ecn, flow, .. } = *own;
                let info = PacketInfo {
                    frame_bytes: bytes,
                    ip_bytes: bytes - 14,
                    dscp,
                    ecn,
                    class: Default::default(),
                    flow,
                };
                now = own.time;
                if let Some((packet, reason)) = output.offer(id as u64, now, info).dropped {
                    let fate = if reason == DropReason::Aqm { Fate::Early } else { Fate::Overflow };
                    fates[packet.handle as usize] = Some((fate, now));
                }
                continue;
            }
            now = due;
            output.release(now, &mut out);
            output
                .dropped()
                .drain(..)
                .for_each(|packet| fates[packet.handle as usize] = Some((Fate::Early, now)));
            if let Some((id, record)) = out.handles.pop().zip(out.records.pop()) {
                fates[id as usize] =
                    Some((if record.meta.is_marked() { Fate::Marked } else { Fate::Sent }, now));
            }
        }
        Self { fates: fates.into_iter().map(Option::unwrap).collect(), trace }
    }

    /// Only the packets that are `chosen`.
    fn only(&self, chosen: impl Fn(&Arrival) -> bool) -> Self {
        let both = self.trace.iter().zip(&self.fates).filter(|(arrival, _)| chosen(arrival));
        let (trace, fates) = both.map(|(arrival, fate)| (*arrival, *fate)).unzip();
        Self { trace, fates }
    }

    fn after(&self, seconds: u64) -> Self {
        self.only(|arrival| arrival.time >= Nanos::from_secs(seconds))
    }

    fn share(&self, fate: Fate) -> f64 {
        self.fates.iter().filter(|own| own.0 == fate).count() as f64 / self.fates.len() as f64
    }

    fn sent(&self) -> impl Iterator<Item = (&Arrival, Nanos)> {
        let both = self.trace.iter().zip(&self.fates);
        both.filter(|(_, own)| matches!(own.0, Fate::Sent | Fate::Marked))
            .map(|(a, own)| (a, own.1))
    }

    /// The mean, in milliseconds.
    fn wait(&self) -> f64 {
        let total: u64 = self.sent().map(|(arrival, start)| start.since(arrival.time).0).sum();
        total as f64 / self.sent().count() as f64 / MS as f64
    }
}

/// Evenly spaced frames of flow 0 at `load`.
fn flood(load: f64, seconds: u64) -> Vec<Arrival> {
    let arrival = |n: u64| Arrival {
        time: Nanos((n as f64 * MS as f64 / load) as u64),
        bytes: FRAME,
        dscp: Dscp::default(),
        ecn: Ecn::NotEct,
        flow: 0,
    };
    (0..(1000.0 * load * seconds as f64) as u64).map(arrival).collect()
}

fn changed(mut trace: Vec<Arrival>, change: impl Fn(&mut Arrival)) -> Vec<Arrival> {
    trace.iter_mut().for_each(change);
    trace
}

/// RFC 8289, section 5, as it stands there, with the link as its caller.
#[derive(Default)]
struct RfcCodel {
    queue: VecDeque<(usize, u64, u64)>,
    first_above_time: u64,
    drop_next: u64,
    count: u64,
    lastcount: u64,
    dropping: bool,
    dropped: Vec<(usize, u64)>,
}

impl RfcCodel {
    const INTERVAL: u64 = 100 * MS;

    fn control_law(time: u64, count: u64) -> u64 {
        time + (Self::INTERVAL as f64 / (count as f64).sqrt()) as u64
    }

    fn dodequeue(&mut self, now: u64) -> (Option<usize>, bool) {
        let Some((id, stamp, _)) = self.queue.pop_front() else {
            self.first_above_time = 0;
            return (None, false);
        };
        let bytes: u64 = self.queue.iter().map(|packet| packet.2).sum();
        let mut ok_to_drop = false;
        if now - stamp < 5 * MS || bytes <= 1514 {
            self.first_above_time = 0;
        } else if self.first_above_time == 0 {
            self.first_above_time = now + Self::INTERVAL;
        } else if now >= self.first_above_time {
            ok_to_drop = true;
        }
        (Some(id), ok_to_drop)
    }

    fn dequeue(&mut self, now: u64) -> Option<usize> {
        let (mut packet, mut ok_to_drop) = self.dodequeue(now);
        if self.dropping {
            self.dropping = ok_to_drop;
            while now >= self.drop_next && self.dropping {
                self.dropped.push((packet.unwrap(), now));
                self.count += 1;
                (packet, ok_to_drop) = self.dodequeue(now);
                if ok_to_drop {
                    self.drop_next = Self::control_law(self.drop_next, self.count);
                } else {
                    self.dropping = false;
                }
            }
        } else if ok_to_drop {
            self.dropped.push((packet.unwrap(), now));
            (packet, _) = self.dodequeue(now);
            self.dropping = true;
            let delta = self.count - self.lastcount;
            let is_recent = (now as i64 - self.drop_next as i64) < 16 * Self::INTERVAL as i64;
            self.count = if delta > 1 && is_recent { delta } else { 1 };
            self.drop_next = Self::control_law(now, self.count);
            self.lastcount = self.count;
        }
        packet
    }

    fn play(trace: &[Arrival]) -> Vec<(Fate, Nanos)> {
        let (mut codel, mut now, mut next) = (Self::default(), 0, 0);
        let mut fates = vec![(Fate::Overflow, Nanos::ZERO); trace.len()];
        loop {
            while let Some(arrival) = trace.get(next).filter(|arrival| arrival.time.0 <= now) {
                codel.queue.push_back((next, arrival.time.0, arrival.bytes.into()));
                next += 1;
            }
            match codel.dequeue(now) {
                Some(id) => {
                    fates[id] = (Fate::Sent, Nanos(now));
                    now += 800 * u64::from(trace[id].bytes + 24);
                }
                None if next < trace.len() => now = trace[next].time.0,
                None => break,
            }
        }
        codel.dropped.iter().for_each(|&(id, time)| fates[id] = (Fate::Early, Nanos(time)));
        fates
    }
}

#[test]
fn codel_is_rfc_8289_packet_for_packet() {
    let mut random = Random::new(Seed(1));
    for _ in 0..12 {
        // The load changes every second or so, so that the dropping state is left and entered again.
        let (mut time, mut gap, mut trace) = (0.0, 500_000.0, flood(1.0, 20));
        for arrival in &mut trace {
            if random.below(1500) == 0 {
                gap = 350_000.0 + 700_000.0 * random.unit();
            }
            time += gap * random.exponential();
            (arrival.time, arrival.bytes) = (Nanos(time as u64), 60 + random.below(1455) as u32);
        }
        let expected = RfcCodel::play(&trace);
        assert!(expected.iter().filter(|own| own.0 == Fate::Early).count() > 20);
        for aqm in ["codel", "{type: fq-codel, flows: 1}"] {
            let policy = format!("{{scheduler: fifo, limit: 20000, aqm: {aqm}}}");
            assert!(Played::new(&policy, trace.clone()).fates == expected, "{aqm}");
        }
    }
}

#[test]
fn codels_first_signals_come_at_the_control_laws_times() {
    for (ecn, aqm, signal) in [
        (Ecn::NotEct, "codel", Fate::Early),
        (Ecn::Ect0, "codel", Fate::Marked),
        (Ecn::Ect0, "{type: codel, ecn: false}", Fate::Early),
    ] {
        let played = Played::with_aqm(aqm, changed(flood(2.0, 1), |own| own.ecn = ecn));
        let times = played.fates.iter().filter(|own| own.0 == signal).map(|own| own.1.0 / MS);
        assert_eq!(Vec::from_iter(times.take(8)), [110, 210, 281, 339, 389, 434, 474, 512]);
    }
}

#[test]
fn wred_settles_where_ns_3_does() {
    let aqm = "{type: wred, min: 20, max: 60, probability: 0.2}";
    for (load, loss, wait) in [(1.1, 0.091, 38.0), (2.0, 0.5, 60.0)] {
        let played = Played::with_aqm(aqm, flood(load, 60)).after(10);
        assert_near(played.share(Fate::Early), loss, 0.02);
        assert_near(played.wait(), wait, 0.03);
    }
    // The same thresholds as times, since each frame takes a millisecond.
    let timed = "{type: wred, min: 20ms, max: 60ms, probability: 0.2}";
    assert_near(Played::with_aqm(timed, flood(1.1, 60)).after(10).wait(), 38.0, 0.03);
}

#[test]
fn wred_drops_the_higher_precedence_first_and_keeps_a_class_in_order() {
    let mut trace = flood(1.05, 100);
    let dscps = [10, 12, 14].map(Dscp::of_low_bits);
    trace.iter_mut().zip(dscps.iter().cycle()).for_each(|(own, dscp)| own.dscp = *dscp);
    let played =
        Played::with_aqm("{type: wred, min: [50, 30, 20], max: 60, probability: 0.2}", trace);
    assert!(played.sent().map(|(_, start)| start).is_sorted());
    let loss = dscps.map(|dscp| played.after(10).only(|own| own.dscp == dscp).share(Fate::Early));
    // 3 / 21 = 0.2 ((x - 30) / 30 + (x - 20) / 40) at an average of x = 37.96.
    assert_eq!(loss[0], 0.0);
    assert_near(loss[1], 0.0531, 0.06);
    assert_near(loss[2], 0.0898, 0.06);
}

#[test]
fn wred_marks_below_max_drops_above_it_and_forgets_while_idle() {
    let aqm = "{type: wred, min: 20, max: 60, probability: 0.2}";
    let mut trace = changed(flood(1.25, 30), |own| own.ecn = Ecn::Ect0);
    trace.extend(changed(flood(0.5, 1), |own| own.time = own.time + Nanos::from_secs(33)));
    let played = Played::with_aqm(aqm, trace);
    let flooding = played.after(10).only(|own| own.ecn.is_capable());
    assert_near(flooding.share(Fate::Early), 0.2, 0.02);
    // The average stands at `max`, so a fifth of the rest is marked.
    assert_near(flooding.share(Fate::Marked), 0.2 * 0.8, 0.15);
    assert_eq!(played.after(33).share(Fate::Sent), 1.0);
}

#[test]
fn pie_holds_its_target_and_drops_only_the_excess() {
    for load in [1.1, 2.0] {
        let played = Played::with_aqm("pie", flood(load, 60)).after(10);
        assert_near(played.wait(), 15.0, 0.05);
        assert_near(played.share(Fate::Early), 1.0 - 1.0 / load, 0.01);
    }
}

#[test]
fn pie_lets_a_burst_pass_even_after_a_flood_and_a_long_rest() {
    let burst = changed(flood(2.0, 1)[..280].to_vec(), |own| {
        own.time = own.time + Nanos::from_secs(86_400)
    });
    let played = Played::with_aqm("pie", [flood(2.0, 5), burst].concat());
    assert_eq!(played.after(86_400).share(Fate::Sent), 1.0);
}

#[test]
fn pie_drops_what_does_not_answer_its_marks() {
    let played = Played::with_aqm("pie", changed(flood(1.5, 40), |own| own.ecn = Ecn::Ect0));
    assert!(played.share(Fate::Marked) > 0.0);
    assert_near(played.after(10).share(Fate::Early), 1.0 / 3.0, 0.02);
    assert_near(played.after(10).wait(), 15.0, 0.05);
}

#[test]
fn fq_codel_lets_a_sparse_flow_past_a_flood() {
    let mut random = Random::new(Seed(1));
    let mut sparse = changed(flood(0.05, 60), |own| (own.bytes, own.flow) = (200, 1));
    sparse.iter_mut().for_each(|own| own.time = own.time + Nanos(random.below(MS)));
    let played = Played::with_aqm("fq-codel", [flood(2.0, 60), sparse].concat());
    assert!(played.share(Fate::Overflow) > 0.05, "the flood must have filled the class");
    let sparse = played.only(|own| own.flow == 1);
    assert_eq!(sparse.share(Fate::Sent), 1.0);
    assert_near(sparse.wait(), 0.5, 0.05);
}

#[test]
fn fq_codel_gives_each_flow_its_max_min_share_of_bytes() {
    // In frames a second; the last is under its share.
    let flows = [(1514, 900.0), (500, 3000.0), (1000, 600.0), (1000, 100.0)];
    let of_flow = |(flow, (bytes, rate)): (u32, (u32, f64))| {
        changed(flood(rate / 1000.0, 30), |own| (own.bytes, own.flow) = (bytes, flow))
    };
    let played = Played::with_aqm("fq-codel", (0..).zip(flows).flat_map(of_flow).collect());
    let bytes = |flow| {
        let own = played.only(|own| own.flow == flow);
        let in_time = own.sent().filter(|(_, start)| *start < Nanos::from_secs(30));
        in_time.map(|(own, _)| f64::from(own.bytes)).sum::<f64>() / 30.0
    };
    assert_near(bytes(3), 100_000.0, 0.001);
    let each = (1.25e6 - 100.0 * 1024.0) / (1538.0 / 1514.0 + 524.0 / 500.0 + 1024.0 / 1000.0);
    (0..3).for_each(|flow| assert_near(bytes(flow), each, 0.01));
}

#[test]
fn dualpi2_holds_any_flood_at_its_target() {
    for (load, ecn) in [(1.1, Ecn::NotEct), (2.0, Ecn::NotEct), (2.0, Ecn::Ect0), (2.0, Ecn::Ect1)]
    {
        let played = Played::with_aqm("dualpi2", changed(flood(load, 40), |own| own.ecn = ecn));
        let played = played.after(10);
        assert_near(played.share(Fate::Early), 1.0 - 1.0 / load, 0.01);
        assert_near(played.wait(), 15.0, 0.07);
        // In overload all that is left of L4S is marked, and Classic is not marked at all.
        assert_eq!(played.share(if ecn.is_l4s() { Fate::Sent } else { Fate::Marked }), 0.0);
    }
}

#[test]
fn dualpi2_marks_l4s_at_twice_the_root_of_classics_loss_and_serves_it_first() {
    let l4s = changed(flood(0.0997, 60), |own| own.ecn = Ecn::Ect1);
    let played = Played::with_aqm("dualpi2", [flood(1.0, 60), l4s].concat()).after(10);
    let l4s = played.only(|own| own.ecn.is_l4s());
    assert_near(played.only(|own| !own.ecn.is_l4s()).share(Fate::Early), 0.0997, 0.01);
    assert_near(l4s.share(Fate::Marked), 2.0 * 0.0997f64.sqrt(), 0.03);
    assert!(l4s.share(Fate::Early) == 0.0 && l4s.wait() < 1.0, "{}", l4s.wait());
}

/// Figure 2 of RFC 9332. Until the queue has grown, the base probability is alpha x the sum of the errors.
#[test]
fn dualpi2_answers_as_fast_whatever_its_update() {
    let early = ["16ms", "2ms"].map(|update| {
        let aqm = format!("{{type: dualpi2, update: {update}, beta: 1e-9}}");
        Played::with_aqm(&aqm, flood(1.2, 1)).share(Fate::Early)
    });
    assert_near(early[1], early[0], 0.1);
}

#[test]
fn fq_codel_finds_the_fattest_flow_after_it_has_stopped() {
    // Flow 1 is the fattest until the class is nearly full. Then only small packets of new flows come.
    let burst = |flow, count| changed(vec![flood(1.0, 1)[0]; count], move |own| own.flow = flow);
    let mut sparse = changed(flood(1.0, 1), |own| (own.bytes, own.time) = (60, Nanos(10_000)));
    sparse.truncate(70);
    sparse.iter_mut().zip(10..).for_each(|(own, flow)| own.flow = flow);
    let policy = "{scheduler: fifo, limit: 100, aqm: fq-codel}";
    let played = Played::new(policy, [burst(1, 51), burst(2, 49), sparse].concat());
    assert_eq!(played.only(|own| own.bytes == 60).share(Fate::Sent), 1.0);
    assert!(played.only(|own| own.flow == 2).share(Fate::Overflow) > 0.0);
}

#[test]
fn dualpi2_keeps_a_tenth_of_the_link_for_classic() {
    // With its gains near zero it drops nothing, and both queues stay backlogged.
    let policy = "{scheduler: fifo, limit: 9000, aqm: {type: dualpi2, alpha: 1e-9, beta: 1e-9}}";
    let l4s = changed(flood(1.0, 4), |own| own.ecn = Ecn::Ect1);
    let played = Played::new(policy, [flood(1.0, 4), l4s].concat());
    let classic = played.only(|own| !own.ecn.is_l4s());
    let in_time = classic.sent().filter(|(_, start)| *start < Nanos::from_secs(4));
    assert_near(in_time.count() as f64, 400.0, 0.01);
    // The step marks whatever has queued.
    assert_eq!(
        played.after(1).only(|own| own.ecn.is_l4s() && own.time.0 < 3000 * MS).share(Fate::Marked),
        1.0
    );
}
