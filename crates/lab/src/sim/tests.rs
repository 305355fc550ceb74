//! The simulator against queueing theory, and against a fluid model written apart from it.

use super::testing::*;
use super::*;
use crate::report::Report;
use crate::traffic::Arrival;

/// A mean service time: 10,000 bytes at 8 Gbit/s. Whole bytes and nanoseconds are then fine enough.
pub const SERVICE: f64 = 10_000.0;
pub const PORT: &str = "rate: 8Gbit, overhead: 0, min_frame: 0, policy: p";
const CLASSES: &str = "[{name: a, dscp: AF1}, {name: b, dscp: AF2}, {name: c, dscp: AF3}]";
const EXPONENTIAL: &str = "{exponential: 10000}";

fn config(ports: &str, policy: &str, traffic: &str) -> Config {
    Config::parse(&format!("{{ports: [{ports}], classes: {CLASSES}, policies: {{p: {{{policy}}}}}, traffic: [{traffic}]}}")).unwrap()
}

fn poisson(loads: &[(&str, f64)], size: &str) -> String {
    loads
        .iter()
        .map(|(dscp, load)| format!("{{dscp: {dscp}, load: {load}, size: {size}}}, "))
        .collect()
}

fn one_port(policy: &str, loads: &[(&str, f64)], size: &str) -> Config {
    config(&format!("{{name: wan, {PORT}}}"), policy, &poisson(loads, size))
}

/// Twelve independent runs of `packets` each.
pub fn runs(config: &Config, packets: u64) -> Vec<Report> {
    let options = Options {
        warmup: Nanos::from_millis(20),
        queue_lengths: true,
        ..Options::new(0, Stop::Packets(packets))
    };
    let one = |index| {
        let config = Config { seed: config.seed.for_replication(index), ..config.clone() };
        Report::simulated(&config, &run(&config, &options, &|_| ()).unwrap().into())
    };
    (0..12).map(one).collect()
}

/// Within twice the 95% interval, which is itself at most `precision` of the value.
#[track_caller]
pub fn assert_agrees(
    runs: &[Report],
    expected: f64,
    precision: f64,
    figure: impl Fn(&Report) -> f64,
) {
    let estimate = Estimate::of(&Vec::from_iter(runs.iter().map(figure))).unwrap();
    assert!(
        estimate.half_width <= precision * expected,
        "too noisy to tell: {estimate:?} for {expected}"
    );
    assert!(
        (estimate.mean - expected).abs() <= 2.0 * estimate.half_width,
        "{estimate:?} for {expected}"
    );
}

fn wait(report: &Report, class: usize) -> f64 {
    report.ports[0].classes[class].delay_ns.mean / SERVICE
}

fn loss(report: &Report, class: usize) -> f64 {
    let class = &report.ports[0].classes[class];
    class.dropped as f64 / class.offered as f64
}

/// Exact solutions of the non-preemptive chain, by an independent solver.
#[test]
fn a_shared_buffer_has_the_losses_and_waits_of_its_chain() {
    for (rate, size, excess, [committed, refused, high, low], rare) in [
        (0.40, 19, 16, [0.06626, 0.38206, 2.2651, 31.744], 0.02),
        (0.35, 39, 20, [7.057e-5, 0.20621, 2.4488, 33.222], 0.6),
    ] {
        let policy = format!("scheduler: priority, shared: {{size: {size}, excess: {excess}}}");
        let runs = runs(
            &one_port(&policy, &[("AF11", rate), ("AF12", rate), ("AF21", rate)], EXPONENTIAL),
            400_000,
        );
        assert_agrees(&runs, committed, rare, |report| loss(report, 1));
        assert_agrees(&runs, refused, 0.02, |report| {
            let class = &report.ports[0].classes[0];
            class.dropped_excess as f64 / class.offered_excess as f64
        });
        assert_agrees(&runs, high, 0.02, |report| wait(report, 0));
        assert_agrees(&runs, low, 0.02, |report| wait(report, 1));
    }
}

/// Exact solutions of Laalaoua and Atmaca's head-of-line chain, by an independent solver.
#[test]
fn head_of_line_priority_has_the_sojourns_and_losses_of_its_chain() {
    for (rates, sojourns, losses) in [
        ([0.27, 0.27, 0.26], [2.085, 3.342, 7.924], [4.41e-6, 7.98e-4, 0.0288]),
        ([0.6, 0.2, 0.1], [3.132, 10.045, 26.602], [3.59e-3, 0.0266, 0.0691]),
    ] {
        let loads = Vec::from_iter(["AF11", "AF21", "AF31"].into_iter().zip(rates));
        let runs = runs(&one_port("scheduler: priority, limit: 9", &loads, EXPONENTIAL), 400_000);
        for class in 0..3 {
            assert_agrees(&runs, sojourns[class], 0.02, |report| wait(report, class) + 1.0);
            let precision = if losses[class] < 1e-5 { 2.0 } else { 0.15 };
            assert_agrees(&runs, losses[class], precision, |report| loss(report, class));
        }
    }
}

const LOADS: [(&str, f64); 3] = [("AF11", 0.2), ("AF21", 0.3), ("AF31", 0.25)];
const ABOVE: [f64; 4] = [0.0, 0.2, 0.5, 0.75];

#[test]
fn priority_waits_follow_cobhams_formula() {
    for (size, second_moment) in
        [("10000", 1.0), (EXPONENTIAL, 2.0), ("{uniform: [5000, 15000]}", 13.0 / 12.0)]
    {
        let runs = runs(&one_port("scheduler: priority, limit: 5000", &LOADS, size), 150_000);
        for class in 0..3 {
            let expected =
                0.75 * second_moment / 2.0 / (1.0 - ABOVE[class]) / (1.0 - ABOVE[class + 1]);
            assert_agrees(&runs, expected, 0.04, |report| wait(report, class));
        }
    }
}

#[test]
fn preemptive_resume_sojourns_follow_their_formula() {
    for (size, second_moment) in [("10000", 1.0), (EXPONENTIAL, 2.0)] {
        let runs = runs(
            &one_port("scheduler: priority, preemptive: true, limit: 5000", &LOADS, size),
            150_000,
        );
        for class in 0..3 {
            let (above, with) = (ABOVE[class], ABOVE[class + 1]);
            let waits = with * second_moment / 2.0 / (1.0 - above) / (1.0 - with);
            assert_agrees(&runs, waits, 0.04, |report| wait(report, class));
            assert_agrees(&runs, waits + 1.0 / (1.0 - above), 0.04, |report| {
                report.ports[0].classes[class].mean_sojourn_ns.unwrap() / SERVICE
            });
        }
    }
}

#[test]
fn queue_lengths_are_those_of_m_m_1() {
    let runs =
        runs(&one_port("scheduler: fifo", &[("AF11", 0.3), ("AF31", 0.3)], EXPONENTIAL), 50_000);
    for (length, expected) in [(0, 0.64), (1, 0.4 * 0.36), (4, 0.4 * 0.6f64.powi(5))] {
        assert_agrees(&runs, expected, 0.04, |report| {
            report.ports[0].queue_lengths.as_ref().unwrap()[length]
        });
    }
}

/// With so little traffic in common, the two ports are all but independent M/M/1 queues.
#[test]
fn a_path_adds_up_its_ports_and_leaves_cross_traffic_behind() {
    let ports = format!("{{name: x, {PORT}, propagation: 1ms}}, {{name: y, {PORT}}}");
    let traffic = format!(
        "{{dscp: AF11, load: 0.01, size: {EXPONENTIAL}, path: [x, y]}}, \
         {{dscp: AF21, load: 0.49, size: {EXPONENTIAL}, path: x}}, {{dscp: AF31, load: 0.74, size: {EXPONENTIAL}, path: y}}"
    );
    let runs = runs(&config(&ports, "scheduler: fifo", &traffic), 300_000);
    assert_agrees(&runs, 1.0 + 3.0, 0.05, |report| {
        report.paths[0].classes[0].delay_ns.mean / SERVICE
    });
    assert_agrees(&runs, 4.0 + 2.0 + 100.0, 0.01, |report| {
        report.paths[0].classes[0].transit_ns.unwrap().mean / SERVICE
    });
    assert_eq!((runs[0].paths.len(), runs[0].ports[1].classes[1].offered), (1, 0));
}

/// White and Christie's queue with breakdowns, at rate a, mended at rate b, with share u up:
/// the mean number in it is (load + arrivals a / (a + b)^2) / (u - load).
#[test]
fn a_link_with_vacations_is_the_queue_with_breakdowns() {
    let port = format!("{{name: wan, {PORT}, vacations: {{working: 75us, idle: 25us}}}}");
    let runs =
        runs(&config(&port, "scheduler: fifo", &poisson(&[("AF11", 0.5)], EXPONENTIAL)), 100_000);
    let (a, b) = (1.0 / 7.5, 1.0 / 2.5f64);
    let sojourn = (1.0 + a / (a + b).powi(2)) / (0.75 - 0.5);
    assert_agrees(&runs, sojourn, 0.03, |report| {
        report.ports[0].classes[0].mean_sojourn_ns.unwrap() / SERVICE
    });
}

#[test]
fn a_frame_or_a_gap_that_spans_countless_vacations_takes_their_mean() {
    let class = |rate: &str, load: &str| {
        let port = format!("{{name: wan, rate: {rate}, vacations: {{working: 30us, idle: 10us}}}}");
        let config =
            Config::parse(&format!("ports: {port}\ntraffic: {{load: {load}, size: 101}}")).unwrap();
        let outcome = run(&config, &Options::new(0, Stop::Packets(400)), &|_| ()).unwrap();
        Report::simulated(&config, &outcome.into()).ports.remove(0).classes.remove(0)
    };
    // 1000 bits take 1000 s, and a third as long again.
    let slow = class("1bit", "0.001");
    assert!(
        ((slow.mean_sojourn_ns.unwrap() - slow.delay_ns.mean) / (4e12 / 3.0) - 1.0).abs() < 1e-3
    );
    // One packet in four finds the link away, for 10 us more.
    let waited = class("1Gbit", "1e-11").delay_ns.mean;
    assert!((1500.0..3500.0).contains(&waited), "{waited}");
}

#[test]
fn a_warm_up_is_left_out_even_when_its_packets_are_pushed_out_later() {
    let config = one_port(
        "scheduler: fsb, thresholds: [50, 60, 70]",
        &[("AF11", 1.2), ("AF31", 5.0)],
        "10000",
    );
    let options =
        Options { warmup: Nanos::from_micros(150), ..Options::new(0, Stop::Packets(5000)) };
    let report = Report::simulated(&config, &run(&config, &options, &|_| ()).unwrap().into());
    assert_eq!(report.ports[0].rx_packets, 5000);
    assert_eq!(report.ports[0].tx_packets + report.drops["queue_full"], 5000);
    assert!(
        report.ports[0].classes.iter().all(|class| class.sent + class.dropped == class.offered)
    );
}

/// When each packet ends in GPS, found in real time by draining bytes, with no virtual clock.
fn fluid_finishes(trace: &[Arrival], weights: [f64; 3]) -> Vec<f64> {
    let mut queues: [std::collections::VecDeque<(usize, f64)>; 3] = Default::default();
    let (mut finishes, mut now) = (vec![0.0; trace.len()], 0.0);
    for id in 0..=trace.len() {
        let until = trace.get(id).map_or(f64::INFINITY, |packet| packet.time.0 as f64);
        while now < until && queues.iter().any(|queue| !queue.is_empty()) {
            let busy = Vec::from_iter((0..3).filter(|&class| !queues[class].is_empty()));
            let rate =
                |class: usize| weights[class] / busy.iter().map(|&c| weights[c]).sum::<f64>();
            let step = busy.iter().map(|&c| queues[c][0].1 / rate(c)).fold(until - now, f64::min);
            now += step;
            for &class in &busy {
                queues[class][0].1 -= step * rate(class);
                if queues[class][0].1 < 1e-4 {
                    finishes[queues[class].pop_front().unwrap().0] = now;
                }
            }
        }
        if let Some(packet) = trace.get(id) {
            now = until;
            queues[usize::from(packet.dscp.value() / 8 - 1)].push_back((id, packet.bytes.into()));
        }
    }
    finishes
}

/// Parekh and Gallager's bound, and the order that gives it.
#[test]
fn no_wfq_packet_ends_more_than_one_largest_packet_after_gps() {
    // The last is long enough for virtual time to be wound back.
    for (seed, weights, largest) in [
        (1, [6.0, 3.0, 1.0], 1500),
        (2, [1.0, 1.0, 1.0], 1500),
        (3, [0.01, 5.0, 1.7], 9000),
        (4, [1.0, 1.5, 1.2], 1_000_000),
    ] {
        let trace = bursty_trace(seed, 40_000, largest);
        let config =
            one_port(&format!("scheduler: wfq, weights: {weights:?}, limit: 40000"), &[], "");
        let (starts, fluid) = (replay(&config, &trace).0, fluid_finishes(&trace, weights));
        let mut order: Vec<usize> = (0..trace.len()).collect();
        order.sort_by_key(|&id| starts[id]);
        for &id in &order {
            let end = starts[id].unwrap().0 as f64 + f64::from(trace[id].bytes);
            assert!(end <= fluid[id] + largest as f64 + 0.01, "seed {seed}, packet {id}");
        }
        for pair in order.windows(2).filter(|pair| Some(trace[pair[1]].time) <= starts[pair[0]]) {
            assert!(fluid[pair[0]] <= fluid[pair[1]] + 0.1, "seed {seed}, packets {pair:?}");
        }
    }
}
