use super::*;
use crate::traffic::ANY_SIZE;

/// A link of 100 Mbit/s that charges for no framing, so that 125 bytes take 10 us.
fn config(class: &str, policy: &str, traffic: &str) -> Config {
    let text = format!(
        "ports: [{{name: a, rate: 100M, overhead: 0, min_frame: 0, policy: p}}]
classes: [{class}]
policies: {{p: {policy}}}
traffic: [{traffic}]"
    );
    Config::parse(&text).unwrap()
}

/// The judgement once it is clear, or once so many `packets` have been simulated.
fn confirm(config: &Config, seed: u64, packets: u64) -> Confirmation {
    let mut confirmation =
        Confirmation::new(config, 0, |_| ANY_SIZE, Seed(seed), 1, &Budget::endless()).unwrap();
    while confirmation.judgement.verdict == Verdict::Inconclusive && confirmation.work() < packets {
        confirmation = confirmation.advance(&Budget::endless()).unwrap();
    }
    confirmation
}

fn verdict(config: &Config, seed: u64, packets: u64) -> Verdict {
    confirm(config, seed, packets).judgement.verdict
}

const M_M_1: &str = "{load: 0.8, size: {exponential: 125}}";
const AMPLE: &str = "{scheduler: fifo, limit: 10000}";

/// M/M/1 has rho exp(-mu (1 - rho) t) of its packets wait past t.
fn late_in_m_m_1(factor: f64) -> Config {
    let most = factor * 0.8 * (-0.2 * 15.0f64).exp();
    config(&format!("{{name: c, dscp: 0, deadline: 150us, max_late: {most:.8}}}"), AMPLE, M_M_1)
}

/// Four sources that are on a fifth of the time, each then at 40% of the link. With a queue that is
/// short beside the bursts, all that passes the link's rate is lost.
fn loss_in_bursts(factor: f64, on: &str, off: &str) -> Config {
    let excess = 4.0 * 0.2f64.powi(3) * 0.8 * 0.2 + 0.2f64.powi(4) * 0.6;
    config(
        &format!("{{name: c, dscp: 0, max_loss: {:.8}}}", factor * excess / 0.32),
        "{scheduler: fifo, limit: 4}",
        &format!("{{load: 0.32, size: 125, arrivals: on-off, on: {on}, off: {off}, sources: 4}}"),
    )
}

#[test]
fn a_target_a_factor_of_two_from_the_truth_is_decided_rightly() {
    for (factor, right) in [(2.0, Verdict::Met), (0.5, Verdict::Missed)] {
        for seed in 0..3 {
            assert_eq!(verdict(&late_in_m_m_1(factor), seed, 3_000_000), right);
            assert_eq!(verdict(&loss_in_bursts(factor, "10ms", "40ms"), seed, 20_000_000), right);
        }
    }
}

#[test]
fn a_target_near_the_truth_is_seldom_decided_wrongly() {
    let mut wrong = 0;
    for (factor, untrue) in [(1.03, Verdict::Missed), (0.97, Verdict::Met)] {
        for seed in 0..10 {
            let cases = [late_in_m_m_1(factor), loss_in_bursts(factor.powi(4), "10ms", "40ms")];
            wrong += cases.iter().filter(|case| verdict(case, seed, 700_000) == untrue).count();
        }
    }
    assert!(wrong <= 2, "{wrong} of 40");
}

#[test]
fn bursts_that_the_runs_are_too_short_to_show_leave_it_inconclusive() {
    // One part in a thousand is lost, all of it in a burst that comes every half hour.
    let traffic = "{load: 0.5, size: 125, arrivals: mmpp, levels: [1, 4], dwell: [30min, 0.9s]}";
    let config =
        config("{name: c, dscp: 0, max_loss: 0.0002}", "{scheduler: fifo, limit: 50}", traffic);
    let confirmation = confirm(&config, 1, 3_000_000);
    let judgement = confirmation.conclusion(&Budget::endless(), 1);
    assert_eq!((judgement.targets[0].reached, judgement.verdict), (0.0, Verdict::Inconclusive));
    assert_eq!(judgement.evidence.burst_ns, 900_000_000);
    assert!(judgement.to_settle.unwrap().contains("bursts of 900ms"));
}

#[test]
fn slow_bursts_that_do_no_harm_at_their_peak_need_no_long_run() {
    let traffic = "{load: 0.1, size: 125, arrivals: mmpp, levels: [1, 4], dwell: [30min, 1min]}";
    let config = config("{name: c, dscp: 0, deadline: 200us}", AMPLE, traffic);
    assert_eq!(verdict(&config, 1, 10_000_000), Verdict::Met);
}

#[test]
fn a_rare_coincidence_of_phases_is_waited_for() {
    // Two sources have a period of 50 frames. In 3.6% of the runs they are within 0.9 of a frame, and
    // then half the packets are late.
    let traffic = "{load: 0.04, size: 125, arrivals: constant, sources: 2}";
    let config = config("{name: c, dscp: 0, deadline: 1us, max_late: 0.002}", AMPLE, traffic);
    (0..4).for_each(|seed| assert_ne!(verdict(&config, seed, 3_000_000), Verdict::Met));
}

#[test]
fn a_fast_state_does_not_hide_a_rare_slow_one() {
    let chain =
        "levels: [1, 2, 12], dwell: [2ms, 1ms, 1s], next: [[0, 1, 0], [1, 0, 0.000002], [1, 0, 0]]";
    let traffic = format!("{{load: 0.15, size: 125, arrivals: mmpp, {chain}}}");
    let config = config("{name: c, dscp: 0, deadline: 500us, max_late: 0.001}", AMPLE, &traffic);
    let judgement = confirm(&config, 1, 3_000_000).judgement;
    assert!(judgement.verdict != Verdict::Met && judgement.evidence.burst_ns == 1_000_000_000);
}

#[test]
fn sources_that_keep_their_phases_need_no_endless_runs() {
    let traffic = "{load: 0.4, size: imix, arrivals: constant, sources: 200}";
    let config =
        config("{name: c, dscp: 0, max_loss: 0.0001}", "{scheduler: fifo, limit: 60}", traffic);
    assert_eq!(verdict(&config, 1, 5_000_000), Verdict::Met);
}

#[test]
fn what_fills_or_drains_slowly_is_waited_for() {
    // A load of 1.002 loses 0.2%, but only once 100,000 packets have filled the queue.
    let steady = |load| format!("{{load: {load}, size: 125, arrivals: constant}}");
    let class = "{name: c, dscp: 0, max_loss: 0.001}";
    let filling = config(class, "{scheduler: fifo, limit: 200}", &steady(1.002));
    assert_eq!(verdict(&filling, 1, 40_000_000), Verdict::Missed);

    // A meter that is passed by a tenth loses 9%, but not in the first half second.
    let class = "{name: c, dscp: 0, max_loss: 0.05, meter: {type: srtcm, cir: 40M, cbs: 250000, ebs: 0, red: drop}}";
    let draining = config(class, AMPLE, &steady(0.44 * 125.0 / 111.0));
    assert_eq!(verdict(&draining, 1, 40_000_000), Verdict::Missed);
}

#[test]
fn a_target_that_a_bound_proves_is_met_at_the_first_look() {
    let traffic = "{load: 0.3, size: 125, bucket: {depth: 1250, load: 0.5}}";
    let class = "{name: c, dscp: 0, deadline: 110us, max_late: 0, max_loss: 0}";
    let Judgement { targets, .. } = confirm(&config(class, AMPLE, traffic), 1, 0).judgement;
    assert!(targets.len() == 2 && targets.iter().all(|own| own.met && own.guaranteed));
    // A bucket's 1250 bytes take 100 us to send.
    assert!((90_000..=100_000).contains(&targets[0].bound_ns.unwrap()));

    let unproved = config(&class.replace("110us", "80us"), AMPLE, traffic);
    assert!(!confirm(&unproved, 1, 0).judgement.targets[0].met);
}

#[test]
fn one_miss_breaks_a_target_of_zero() {
    let class = "{name: c, dscp: 0, max_loss: 0}";
    assert_eq!(
        verdict(&config(class, "{scheduler: fifo, limit: 30}", M_M_1), 1, 0),
        Verdict::Missed
    );
}
