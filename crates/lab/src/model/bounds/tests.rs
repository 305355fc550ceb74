//! Tests of every bound against the simulator: it is never passed, and is nearly reached.

use laneway_qos::random::{Random, Seed};
use laneway_qos::{ClassStats, Dscp};

use super::*;
use crate::sim::testing::replay_with_outcome;
use crate::sim::{self, Options, Stop};
use crate::traffic::Arrival;

/// A byte takes a nanosecond.
const PLAIN: &str = "rate: 8Gbit, overhead: 0, min_frame: 0, mtu: 986";
const ETHERNET: &str = "rate: 8Gbit";

/// The classes a, b and c have AF1, AF2 and AF3, and these `meters`.
fn text(port: &str, meters: [&str; 3], policy: &str, traffic: &str) -> String {
    let class = |((name, n), meter): ((&str, u8), &str)| match meter {
        "" => format!("{{name: {name}, dscp: AF{n}}}, "),
        _ => format!("{{name: {name}, dscp: AF{n}, meter: {{{meter}}}}}, "),
    };
    let classes = String::from_iter(["a", "b", "c"].into_iter().zip(1..).zip(meters).map(class));
    format!(
        "{{ports: [{{name: wan, policy: p, {port}}}, {{name: up, rate: 20Gbit, policy: p}}], \
         classes: [{classes}], policies: {{p: {{scheduler: {policy}}}}}, traffic: [{traffic}]}}"
    )
}

fn config(port: &str, meters: [&str; 3], policy: &str, traffic: &str) -> Config {
    Config::parse(&text(port, meters, policy, traffic)).unwrap()
}

/// A source that always has a packet waiting for its bucket.
fn greedy(class: u8, size: u32, depth: u32, load: f64) -> String {
    format!(
        "{{dscp: AF{class}1, load: 1000, size: {size}, bucket: {{depth: {depth}, load: {load}}}}}, "
    )
}

fn flood(class: u8, size: u32, load: f64) -> String {
    format!("{{dscp: AF{class}1, load: {load}, size: {size}}}, ")
}

fn simulate(config: &Config, packets: u64) -> Vec<ClassStats> {
    let outcome = sim::run(config, &Options::new(0, Stop::Packets(packets)), &|_| ()).unwrap();
    outcome.classes_at(0).to_vec()
}

/// Runs of packets: the first one's time, the gap, how many, their class from 1, and their size.
type Run = (u64, u64, u64, u8, u32);

fn replay(config: &Config, runs: &[Run]) -> Vec<ClassStats> {
    let packets = |&(from, gap, count, class, bytes): &Run| {
        let dscp = Dscp::new(8 * class + 2).unwrap();
        (0..count).map(move |n| Arrival {
            matched: Arrival::UNMATCHED,
            ecn: Default::default(),
            time: Nanos(from + n * gap),
            bytes,
            dscp,
            entry: 0,
            flow: 0,
        })
    };
    let mut trace = Vec::from_iter(runs.iter().flat_map(packets));
    trace.sort_by_key(|arrival| arrival.time);
    let replayed = Config { traffic: Vec::new(), ..config.clone() };
    replay_with_outcome(&replayed, &trace).1.classes_at(0).to_vec()
}

fn waits(config: &Config) -> Vec<Option<u64>> {
    Vec::from_iter(guarantees(config, 0, true).unwrap().iter().map(|g| g.wait.map(|wait| wait.0)))
}

#[track_caller]
fn assert_reaches(config: &Config, measured: &[ClassStats], class: usize, share: f64) {
    let (bound, longest) = (waits(config)[class].unwrap(), measured[class].delay.max().0);
    let policy = config.policy(&config.ports[0]).scheduler();
    println!("{policy}, class {class}: {longest} of {bound}, {:.4}", longest as f64 / bound as f64);
    assert!(longest <= bound && longest as f64 >= share * bound as f64, "{longest} of {bound}");
}

#[test]
fn greedy_sources_nearly_reach_the_bounds_of_their_buckets() {
    let three =
        greedy(1, 100, 20_000, 0.2) + &greedy(2, 100, 30_000, 0.3) + &greedy(3, 100, 50_000, 0.5);
    let beside_floods =
        greedy(1, 100, 100_000, 0.2) + &flood(2, 1000, 30.0) + &flood(3, 1000, 30.0);
    for (policy, traffic, classes, share) in [
        ("fifo, limit: 5000", &three, 0..3, 0.99),
        ("priority", &three, 0..3, 0.99),
        ("priority, preemptive: true", &three, 0..3, 0.99),
        ("mpp, probability: [1, 1, 1]", &three, 0..3, 0.99),
        ("edf, deadlines: [10us, 20us, 40us]", &three, 0..3, 0.99),
        ("priority", &beside_floods, 0..1, 0.98),
        ("mpp, probability: [1, 0.6, 1]", &beside_floods, 0..1, 0.98),
        ("wfq, weights: [2, 5, 3]", &beside_floods, 0..1, 0.99),
        ("drr, weights: [2, 4, 2]", &beside_floods, 0..1, 0.98),
        ("edf, deadlines: [1us, 1s, 1s]", &beside_floods, 0..1, 0.98),
        // Any scheduler does as well as serving the class last, and these come near to that.
        ("hybrid, upper_time: [1us, 1us, 1s]", &three, 2..3, 0.99),
        ("mpp, probability: [1, 0.9999, 1]", &three, 2..3, 0.99),
    ] {
        let config = config(PLAIN, [""; 3], policy, traffic);
        let measured = simulate(&config, 100_000);
        classes.for_each(|class| assert_reaches(&config, &measured, class, share));
    }
}

#[test]
fn evenly_spaced_sources_of_one_size_need_no_bucket() {
    let calls =
        |size| format!("{{dscp: AF11, load: 0.3, arrivals: constant, sources: 3, size: {size}}}");
    let steady = config(PLAIN, [""; 3], "fifo", &calls("500"));
    // At worst all three come together, and the last waits for two.
    assert!((1000..=1002).contains(&waits(&steady)[0].unwrap()));
    let longest =
        |seed| simulate(&Config { seed: Seed(seed), ..steady.clone() }, 100)[0].delay.max();
    assert!((900..=1000).contains(&(0..2000).map(longest).max().unwrap().0));
    assert!(waits(&config(PLAIN, [""; 3], "fifo", &calls("imix")))[0] > Some(10_000));
}

/// Each with the packet's own time taken off, and up to 3 ns for the rounding of arrivals.
#[test]
fn the_bounds_are_the_textbooks() {
    let traffic =
        greedy(1, 200, 4000, 0.2) + &greedy(2, 500, 6000, 0.3) + &greedy(3, 1000, 9000, 0.1);
    for (policy, expected) in [
        // Cruz: the sum of all b.
        ("fifo", [19_000 - 200, 19_000 - 500, 19_000 - 1000]),
        // The b of this class and those above, and a lower frame, at the rate that is left.
        ("priority", [5000 - 200, (11_000 - 500) * 10 / 8, (19_000 - 1000) * 2]),
        // Parekh and Gallager: b / g + L.
        ("wfq, weights: [2, 2, 4]", [4000 * 4 + 800, 0, 9000 * 2 - 500]),
    ] {
        let found = waits(&config(PLAIN, [""; 3], policy, &traffic));
        for (found, expected) in found.into_iter().zip(expected).filter(|pair| pair.1 > 0) {
            assert!((expected..=expected + 3).contains(&found.unwrap()), "{policy}: {found:?}");
        }
    }
}

#[test]
fn floods_nearly_reach_the_bounds_of_the_limits() {
    let floods = flood(1, 1000, 3.0) + &flood(2, 1000, 3.0) + &flood(3, 1000, 3.0);
    let below_a_bucket = greedy(1, 1000, 20_000, 0.5) + &flood(2, 1000, 300.0);
    for (policy, traffic, classes, share) in [
        ("fifo, limit: 50", &floods, 0..3, 0.99),
        ("priority, limit: 50", &floods, 0..1, 0.99),
        ("priority, preemptive: true, limit: 50", &floods, 0..1, 0.99),
        ("priority, limit: 50", &below_a_bucket, 1..2, 0.97),
        ("wfq, weights: [3, 2, 1], limit: 100", &floods, 0..3, 0.97),
        ("drr, weights: [3, 2, 1], limit: 50", &floods, 0..3, 0.99),
        ("edf, deadlines: 1us, limit: 50", &floods, 0..3, 0.99),
        ("edf, deadlines: [1us, 1us, 500us], limit: 50", &floods, 2..3, 0.99),
    ] {
        let config = config(PLAIN, [""; 3], policy, traffic);
        let measured = simulate(&config, 200_000);
        classes.for_each(|class| assert_reaches(&config, &measured, class, share));
    }
}

#[test]
fn the_smallest_packets_reach_the_bound_of_each_kind_of_meter() {
    // 500 bare IP headers are 10,000 bytes to a meter, and 42,000 on the wire.
    for meter in [
        "type: srtcm, cir: 100Mbit, cbs: 10000, red: drop",
        "type: srtcm, cir: 100Mbit, cbs: 4000, ebs: 6000, red: drop",
        "type: srtcm, cir: 100Mbit, cbs: 10000, ebs: 6000, yellow: drop, red: drop",
        "type: trtcm, cir: 50Mbit, cbs: 4000, pir: 100Mbit, pbs: 10000, red: drop",
        "type: trtcm, cir: 50Mbit, cbs: 20000, pir: 100Mbit, pbs: 10000, yellow: drop, red: drop",
        "type: rfc4115, cir: 50Mbit, cbs: 4000, eir: 50Mbit, ebs: 6000, red: drop",
    ] {
        let config = config(ETHERNET, [meter, "", ""], "priority", "");
        assert_eq!(waits(&config)[0], Some(1538 + 42_000 - 84), "{meter}");
        let measured = replay(&config, &[(0, 0, 1, 3, 1514), (1, 0, 900, 1, 34)]);
        assert_reaches(&config, &measured, 0, 0.9999);
    }
}

#[test]
fn with_less_than_ip_on_the_wire_the_largest_packets_reach_a_meters_bound() {
    // Ten packets of 1000 bytes empty the bucket, and take 990 each on the wire.
    let port = "rate: 8Gbit, overhead: -24, min_frame: 0, mtu: 1000";
    let meter = "type: srtcm, cir: 1Mbit, cbs: 10000, red: drop";
    let config = config(port, [meter, "", ""], "priority", "");
    let measured = replay(&config, &[(0, 0, 1, 3, 1014), (1, 0, 20, 1, 1014)]);
    assert_reaches(&config, &measured, 0, 0.9);
}

#[test]
fn a_class_waits_as_long_as_the_packets_that_its_meter_demotes() {
    let meter = "type: srtcm, cir: 800Mbit, cbs: 9860, ebs: 19720, yellow: AF21, red: drop";
    let traffic = flood(1, 1000, 500.0) + &greedy(2, 1000, 40_000, 0.1);
    let demoting = config(PLAIN, [meter, "", ""], "priority", &traffic);
    let measured = simulate(&demoting, 200_000);
    (0..2).for_each(|class| assert_reaches(&demoting, &measured, class, 0.97));

    // With no drop and a flood above the second queue, the demoted packets may wait for ever.
    let meter = "type: srtcm, cir: 800Mbit, cbs: 9860, red: AF31";
    let starved =
        config(PLAIN, [meter, "", ""], "priority", &(flood(1, 1000, 0.5) + &flood(2, 1000, 2.0)));
    assert_eq!(waits(&starved)[0], None);
}

#[test]
fn each_source_has_a_depth_of_its_own_and_at_least_a_frame() {
    let traffic =
        "{dscp: AF11, load: 1000, size: 1000, sources: 40, bucket: {depth: 999, load: 0.01}}";
    let config = config(PLAIN, [""; 3], "fifo", traffic);
    assert_reaches(&config, &simulate(&config, 1000), 0, 0.99);
}

#[test]
fn drr_reaches_its_bound_when_the_others_have_saved_their_deficits() {
    let config = config(PLAIN, [""; 3], "drr, weights: 1, limit: [4, 100, 100]", "");
    // Each rival's small frame leaves it 966 bytes, which its next turns spend.
    let rival = |class| [(0, 0, 1, class, 34), (0, 0, 4, class, 1000), (0, 0, 1, class, 966)];
    let own = [(0, 0, 1, 1, 1000), (1, 0, 1, 1, 1000), (1069, 0, 4, 1, 1000)];
    let measured = replay(&config, &[rival(2), rival(3), own].concat());
    assert_reaches(&config, &measured, 0, 0.99);
}

#[test]
fn fsbs_first_class_has_a_bound_only_while_it_cannot_overflow() {
    let traffic = greedy(1, 1000, 20_000, 0.1) + &flood(2, 1000, 2.0);
    for (eta, promoted) in [("1", 19), ("0.25", 5)] {
        let policy = format!("fsb, thresholds: [42, 200, 300], eta: {eta}");
        let config = config(PLAIN, [""; 3], &policy, &traffic);
        let earlier = [(0, 0, 3, 1, 1000), (100_000, 0, 90, 2, 1000)];
        let measured = replay(&config, &[&earlier[..], &[(100_001, 0, 20, 1, 1000)]].concat());
        assert_eq!(measured[0].delay.max().0, (20 + promoted) * 1000 - 1);
        assert_reaches(&config, &measured, 0, 0.97);
        assert!(guarantees(&config, 0, true).unwrap()[0].lossless);
    }
    // Eq. 10 would say 10 frames, but what overflows waits in the second buffer.
    let config = config(PLAIN, [""; 3], "fsb, thresholds: [10, 200, 300]", &traffic);
    let measured = replay(&config, &[(0, 0, 90, 2, 1000), (1, 0, 20, 1, 1000)]);
    assert!(measured[0].delay.max().0 > 50_000);
    assert_eq!(waits(&config)[0], None);
}

#[test]
fn there_is_no_bound_where_none_can_be_proved() {
    let (first, second) = (greedy(1, 500, 5000, 0.2), greedy(2, 500, 5000, 0.2));
    let second_class = |port: &str, meter: &str, above: &str| {
        waits(&config(port, [meter, "", ""], "priority", &format!("{above}{second}")))[1]
    };
    let policer = "type: srtcm, cir: 100Mbit, cbs: 5000, red: drop";
    assert!(second_class(PLAIN, "", &first).is_some());
    assert!(second_class(PLAIN, policer, &flood(1, 500, 0.2)).is_some());
    for (port, meter, above) in [
        (PLAIN, "", flood(1, 500, 0.01)),
        (PLAIN, "", greedy(1, 500, 5000, 1.0)),
        (PLAIN, "type: srtcm, cir: 100Mbit, cbs: 5000, red: AF13", flood(1, 500, 0.2)),
        // Frames with no IP bytes cost a meter nothing.
        (PLAIN, policer, flood(1, 14, 0.2)),
        (PLAIN, "", first.replace("dscp", "path: [up, wan], dscp")),
        (PLAIN, "", first.replace("size: 500", "size: {exponential: 500}")),
        ("rate: 8Gbit, vacations: {working: 1ms, idle: 1ms}", "", first.clone()),
    ] {
        assert_eq!(second_class(port, meter, &above), None, "{port}, {meter}, {above}");
    }
    let untrusted = guarantees(&config(PLAIN, [""; 3], "priority", &(first + &second)), 0, false);
    assert_eq!(untrusted.unwrap()[1].wait, None);
}

#[test]
fn a_class_is_lossless_from_the_limit_and_the_meter_that_its_burst_needs() {
    let traffic = greedy(1, 1000, 20_000, 0.1);
    let meter = |cbs: u32| format!("type: srtcm, cir: 800Mbit, cbs: {cbs}, red: drop");
    for (limit, cbs, lossless) in [(20, 19_800, true), (18, 19_800, false), (20, 19_000, false)] {
        let config =
            config(PLAIN, [&meter(cbs), "", ""], &format!("priority, limit: {limit}"), &traffic);
        assert_eq!(guarantees(&config, 0, true).unwrap()[0].lossless, lossless);
        assert_eq!(simulate(&config, 1000)[0].dropped == 0, lossless);
    }
}

struct Dice(Random);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.below(choices.len() as u64) as usize]
    }

    fn three(&mut self, choices: &[u32]) -> [u32; 3] {
        [(); 3].map(|()| self.pick(choices))
    }

    fn policy(&mut self) -> String {
        let (size, weights) = (self.pick(&[3, 12, 60, 400]), self.three(&[1, 2, 3, 7, 20]));
        let room = match self.0.below(5) {
            0 => format!("shared: {{size: {size}}}"),
            1 => format!("shared: {{size: {size}, excess: {}, cross: {weights:?}}}", size / 2),
            _ => format!("limit: {:?}", self.three(&[1, 2, 5, 12, 40, 300])),
        };
        let times = self.three(&[1, 3, 10, 40, 300]).map(|time| format!("{time}us"));
        match self.0.below(10) {
            0 => format!("fifo, limit: {size}"),
            1 => format!("priority, {room}"),
            2 => format!("priority, preemptive: true, {room}"),
            3 => format!("wfq, weights: {weights:?}, {room}"),
            4 => format!("drr, weights: {weights:?}, {room}"),
            5 => format!("edf, deadlines: {times:?}, {room}"),
            6 => format!("hybrid, upper_time: {times:?}, congestion: {weights:?}, {room}"),
            7 => format!("dynamic-wfq, w: 0.4, priority: [0.5, 0.3, 0.2], cycle: {size}, {room}"),
            8 => {
                let probability = self.pick(&["1, 0.5", "0.7, 1", "1, 1", "0.6, 0.7"]);
                format!("mpp, probability: [{probability}, 1], {room}")
            }
            _ => {
                let thresholds = [size, size + weights[0], size + 30];
                format!("fsb, thresholds: {thresholds:?}, eta: {}", self.pick(&[1.0, 0.7, 0.25]))
            }
        }
    }

    fn meter(&mut self) -> String {
        let (rate, more) = (self.pick(&[100, 300, 1500]), self.pick(&[50, 500, 3000]));
        let [first, second, _] = self.three(&[1500, 4000, 12_000]);
        let kind = match self.0.below(3) {
            0 => format!("srtcm, ebs: {second}"),
            1 => format!("trtcm, pir: {}Mbit, pbs: {second}", rate + more),
            _ => format!("rfc4115, eir: {more}Mbit, ebs: {second}"),
        };
        format!(
            "type: {kind}, cir: {rate}Mbit, cbs: {first}, colour_aware: {}, yellow: {}, red: {}",
            self.pick(&[false, false, true]),
            self.pick(&["pass", "pass", "drop", "AF11", "AF22", "AF31"]),
            self.pick(&["drop", "drop", "drop", "drop", "pass", "AF33"]),
        )
    }

    fn entry(&mut self, class: u64) -> String {
        let (load, depth) = (self.pick(&[0.03, 0.1, 0.2, 0.3]), self.pick(&[1, 1000, 3000, 8000]));
        // Bursts empty a bucket, and rests fill it, at every phase against the other sources.
        let arrivals = match self.0.below(8) {
            0 => format!("load: {}", 8.0 * load),
            1 => format!("load: 50, bucket: {{depth: {depth}, load: {load}}}"),
            _ => format!(
                "load: {}, arrivals: on-off, on: 100ns, off: 40us, bucket: {{depth: {depth}, load: {load}}}",
                0.7 * load
            ),
        };
        format!(
            "{{dscp: AF{class}{}, {arrivals}, size: {}, sources: {}, path: {}}}, ",
            self.pick(&[1, 1, 1, 2]),
            self.pick(&[
                "40",
                "200",
                "1000",
                "1000",
                "1514",
                "4000",
                "imix",
                "{uniform: [500, 1000]}"
            ]),
            self.pick(&[1, 1, 1, 3]),
            if self.0.below(16) == 0 {
                self.pick(&["[up, wan]", "[wan, up, wan]"])
            } else {
                "[wan]"
            },
        )
    }

    /// Bursts and trains of frames of any size that the port takes.
    fn runs(&mut self, largest: u32) -> Vec<Run> {
        let mut time = 0;
        let run = |_| {
            time += self.pick(&[0, 0, 1, 1, 700, 5000, 200_000]);
            let (gap, count) = (self.pick(&[0, 0, 100, 1000]), self.pick(&[1, 1, 5, 30, 200]));
            (
                time,
                gap,
                count,
                self.pick(&[1, 2, 3]),
                self.pick(&[34, 34, 500, largest - 1, largest]),
            )
        };
        (0..60).map(run).collect()
    }
}

#[test]
fn no_random_configuration_passes_a_bound_or_drops_what_is_lossless() {
    const ROUNDS: usize = 1000;
    let (mut dice, mut near, mut lossless) = (Dice(Random::new(Seed(1))), 0, 0);
    for _ in 0..ROUNDS {
        let described = dice.0.below(4) > 0;
        let meters = [(); 3].map(|()| match dice.0.below(4) < if described { 1 } else { 3 } {
            true => dice.meter(),
            false => String::new(),
        });
        let classes = [1, 2, 3, 1 + dice.0.below(3)];
        let traffic = String::from_iter(
            classes.into_iter().skip(dice.pick(&[0, 0, 0, 1, 2])).map(|class| dice.entry(class)),
        );
        let negative = "rate: 8Gbit, overhead: -30, min_frame: 0";
        let port = dice.pick(&[PLAIN, ETHERNET, negative, "rate: 7Gbit", "rate: 11Gbit, mtu: 576"]);
        let text = text(port, meters.each_ref().map(String::as_str), &dice.policy(), &traffic);
        let config = Config::parse(&text).unwrap();
        let measured = match described {
            true => simulate(&config, 4000),
            false => replay(&config, &dice.runs(config.ports[0].max_frame())),
        };
        for (proved, stats) in guarantees(&config, 0, described).unwrap().iter().zip(&measured) {
            let (bound, longest) = (proved.wait.unwrap_or(Nanos::MAX), stats.delay.max());
            assert!(longest <= bound, "{longest} passes {bound}, {described}: {text}");
            assert!(!proved.lossless || stats.dropped == 0, "drops, {described}: {text}");
            near += usize::from(longest.0 > bound.0 / 10 * 9);
            lossless += usize::from(proved.lossless && stats.offered > 0);
        }
    }
    // Otherwise it could pass by proving nothing, or by pressing nothing.
    assert!(near > ROUNDS / 10 && lossless > ROUNDS / 10, "{near} and {lossless}");
}
