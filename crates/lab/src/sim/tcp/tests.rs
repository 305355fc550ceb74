//! The senders against the laws that are known of them.

use laneway_qos::random::Seed;
use laneway_qos::units::assert_near;

use super::*;
use crate::sim::{self, Options, Outcome, Stop};

/// 1000 frames a second, so a round trip of 99 ms and one frame's time holds 100.
fn config(policy: &str, traffic: &str) -> Config {
    let port = "{name: wan, rate: 10Mbit, policy: p}";
    let entry = |own| format!("{{arrivals: tcp, size: 1226, {own}}}");
    let traffic = Vec::from_iter(traffic.split(';').map(entry)).join(", ");
    let text = format!("{{ports: {port}, policies: {{p: {policy}}}, traffic: [{traffic}]}}");
    Config::parse(&text).unwrap()
}

fn run(policy: &str, traffic: &str) -> Outcome {
    let stop = Stop::After(Nanos::from_secs(400));
    let options = Options { warmup: Nanos::from_secs(40), ..Options::new(0, stop) };
    sim::run(&config(policy, traffic), &options, &|_| ()).unwrap()
}

/// The share of the link that an entry fills. A frame holds 1160 bytes of data.
fn fill(outcome: &Outcome, entry: usize) -> f64 {
    outcome.tcp[entry].goodput_bps() / (1000.0 * 1160.0 * 8.0)
}

/// The mean window of one sender, on a path of 100 ms that has no queue and drops what `is_lost`.
fn mean_window(congestion: &str, packets: usize, mut is_lost: impl FnMut(u64) -> bool) -> f64 {
    let config = config("{scheduler: fifo}", &format!("congestion: {congestion}, rtt: 100ms"));
    let mut config = Config { seed: Seed(2), ..config };
    config.ports[0].rate = laneway_qos::units::BitRate::new(1 << 40);
    let mut senders = TcpSenders::new(&config, 0, Nanos::ZERO).unwrap().unwrap();
    let mut times = Vec::new();
    while times.len() < packets {
        senders.step();
        while let Some(Arrival { time, .. }) = senders.outbox.pop_front() {
            times.push(time);
            match is_lost(times.len() as u64) {
                true => senders.dropped(0, time, time),
                false => senders.delivered(0, time, time, false),
            }
        }
    }
    // Slow start overshoots, so the first half is left out.
    (packets / 2) as f64 / times[packets - 1].since(times[packets / 2 - 1]).as_secs() / 10.0
}

#[test]
fn one_reno_flow_fills_the_link_as_its_buffer_allows() {
    for (limit, b) in [(25, 0.25), (50, 0.5), (100, 1.0)] {
        let outcome =
            run(&format!("{{scheduler: fifo, limit: {limit}}}"), "congestion: reno, rtt: 99ms");
        assert_near(
            fill(&outcome, 0),
            3.0 * (1.0 + b) * (1.0 + b) / (4.0 * (1.0 + b + b * b)),
            0.015,
        );
    }
}

#[test]
fn renos_window_goes_with_the_root_of_random_loss() {
    let mut random = Random::new(Seed(1));
    for p in [1e-3f64, 4e-3] {
        assert_near(mean_window("reno", 1_000_000, |_| random.unit() < p), 1.3 / p.sqrt(), 0.08);
    }
}

#[test]
fn cubics_window_is_that_of_rfc_9438() {
    // Its first table, at 100 ms: CUBIC's own curve, and then where Reno's is the higher.
    // The curve is flat where the loss comes, so the window takes hundreds of cycles to settle.
    assert_near(mean_window("cubic", 6_000_000, |number| number % 10_000 == 50), 187.0, 0.03);
    assert_near(mean_window("cubic", 1_000_000, |number| number % 1000 == 0), 38.0, 0.08);
}

#[test]
fn dctcp_fills_the_link_once_the_step_passes_a_seventh_of_the_product() {
    let with_step = |millis: u64, congestion: &str| {
        let aqm = format!("{{type: dualpi2, step: {millis}ms, target: 1s, beta: 1e-9}}");
        let traffic = format!("congestion: {congestion}, ecn: ect1, rtt: 99ms");
        run(&format!("{{scheduler: fifo, aqm: {aqm}}}"), &traffic)
    };
    let enough = with_step(17, "dctcp");
    assert!(fill(&enough, 0) > 0.998 && enough.tcp[0].lost == 0, "{}", fill(&enough, 0));
    assert!(fill(&with_step(2, "dctcp"), 0) < 0.99);
    assert!(fill(&with_step(17, "reno"), 0) < 0.9);
}

#[test]
fn flow_queues_share_the_link_whatever_the_round_trips() {
    let traffic = "sources: 2, rtt: 10ms; sources: 2, rtt: 40ms, congestion: reno";
    let outcome = run("{scheduler: fifo, aqm: {type: fq-codel, target: 20ms}}", traffic);
    (0..2).for_each(|entry| assert_near(fill(&outcome, entry), 0.5, 0.05));
    // The round trip is the base, the wait, the frame's own time, and half as much of jitter.
    let mean = |entry: usize| outcome.tcp[entry].rtt.mean() * fill(&outcome, entry);
    let wait = outcome.classes_at(0)[0].delay.mean();
    assert_near(mean(0) + mean(1), 25e6 + wait + 1.5e6, 0.03);
}

#[test]
fn dualpi2_gives_l4s_a_short_queue_and_about_classics_rate() {
    let traffic =
        "congestion: dctcp, rtt: 30ms, sources: 2; congestion: reno, rtt: 15ms, sources: 2";
    let outcome = run("{scheduler: fifo, aqm: dualpi2}", traffic);
    // RFC 9332, section 2.1: the windows are 2 / (2 p) and 1.22 / p, at equal round trips.
    assert_near(fill(&outcome, 1) / fill(&outcome, 0), 1.22, 0.3);
    assert!(outcome.tcp[0].lost == 0 && outcome.tcp[0].rtt.mean() < 33e6);
}

#[test]
fn a_sender_that_loses_its_whole_window_times_out_and_goes_on() {
    let outcome = run("{scheduler: fifo, limit: 2}", "sources: 40, rtt: 5ms");
    let stats = &outcome.classes_at(0)[0];
    assert!(outcome.tcp[0].timeouts > 1000 && fill(&outcome, 0) > 0.5);
    assert_eq!((outcome.tcp[0].lost, stats.offered), (stats.dropped, stats.sent() + stats.dropped));
}

#[test]
fn on_a_path_every_packet_after_the_warm_up_is_counted_once_at_each_port() {
    let text = "{ports: [{name: a, rate: 20M, propagation: 3ms}, {name: b, rate: 5M, policy: p}],
        policies: {p: {scheduler: fifo, aqm: codel}}, traffic: [{arrivals: tcp, rtt: 9ms, path: [a, b]}]}";
    for warmup in (1..20).map(|tenths| Nanos::from_millis(100 * tenths)) {
        let options = Options { warmup, ..Options::new(1, Stop::After(Nanos::from_secs(1))) };
        let outcome = sim::run(&Config::parse(text).unwrap(), &options, &|_| ()).unwrap();
        for stats in outcome.ports.iter().map(|port| &port.classes[0]) {
            assert!(stats.offered > 100 && stats.offered == stats.sent() + stats.dropped);
        }
    }
}
