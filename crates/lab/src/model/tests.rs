use laneway_qos::random::{Random, Seed};

use super::accuracy::Kind;
use super::*;
use crate::sim::tests::{PORT, SERVICE, assert_agrees, runs};
use crate::sim::{self, Options, Stop};

const EXPONENTIAL: &str = "{exponential: 10000}";

/// Class n has AF(n+1)1 for its committed traffic, and AF(n+1)2 for its excess.
fn config(policy: &str, loads: &[(f64, f64)], sizes: &[&str]) -> Config {
    let classes =
        String::from_iter((1..=loads.len()).map(|n| format!("{{name: c{n}, dscp: AF{n}}}, ")));
    let entries = (1..).zip(loads).zip(sizes.iter().cycle()).map(|((n, (committed, excess)), size)| {
        format!("{{dscp: AF{n}1, load: {committed}, size: {size}}}, {{dscp: AF{n}2, load: {excess}, size: {size}}}, ")
    });
    let text = format!(
        "{{ports: [{{name: wan, {PORT}}}], classes: [{classes}], policies: {{p: {{{policy}}}}}, traffic: [{}]}}",
        String::from_iter(entries)
    );
    Config::parse(&text).unwrap()
}

fn by(method: Option<Method>, config: &Config) -> Result<Prediction, String> {
    predict(config, &ModelQuery { method, ..ModelQuery::default() })
        .map_err(|error| error.to_string())
}

fn wait(prediction: &Prediction, class: usize) -> f64 {
    prediction.classes[class].delay_ns.mean.unwrap() / SERVICE
}

/// To the last digit of `expected`, as written.
#[track_caller]
fn assert_digits(found: f64, expected: &str) {
    let (digits, power) = expected
        .split_once('e')
        .map_or((expected, 0), |(digits, power)| (digits, power.parse().unwrap()));
    let unit =
        10f64.powi(power - digits.split_once('.').map_or(0, |(_, decimals)| decimals.len()) as i32);
    assert!(
        (found - expected.parse::<f64>().unwrap()).abs() <= 0.51 * unit,
        "{found} is not {expected}"
    );
}

fn three_kinds(rate: f64, size: u32, excess: u32) -> Config {
    config(
        &format!("scheduler: priority, shared: {{size: {size}, excess: {excess}}}"),
        &[(rate, rate), (rate, 0.0)],
        &[EXPONENTIAL],
    )
}

/// The expected values in these two tests come from an independent solver.
#[test]
fn the_shared_buffers_chain_gives_its_exact_values() {
    for (rate, size, excess, expected) in [
        (0.40, 19, 16, ["0.06626", "0.38206", "2.2651", "31.744"]),
        (0.35, 39, 20, ["7.057e-5", "0.20621", "2.4488", "33.222"]),
    ] {
        let found = by(None, &three_kinds(rate, size, excess)).unwrap();
        let figures = [
            found.classes[1].loss.unwrap(),
            found.classes[0].loss_excess.unwrap(),
            wait(&found, 0),
            wait(&found, 1),
        ];
        figures
            .into_iter()
            .zip(expected)
            .for_each(|(figure, expected)| assert_digits(figure, expected));
        assert_eq!(found.assumptions_broken, [""; 0]);
    }
}

#[test]
fn the_head_of_line_chain_gives_its_exact_values() {
    for (rates, sojourns, losses) in [
        ([0.27, 0.27, 0.26], ["2.085", "3.342", "7.924"], ["4.41e-6", "7.98e-4", "0.0288"]),
        ([0.6, 0.2, 0.1], ["3.132", "10.045", "26.602"], ["3.59e-3", "0.0266", "0.0691"]),
    ] {
        let found = by(
            None,
            &config(
                "scheduler: priority, limit: 9",
                &rates.map(|rate| (rate, 0.0)),
                &[EXPONENTIAL],
            ),
        )
        .unwrap();
        for class in 0..3 {
            assert_digits(wait(&found, class) + 1.0, sojourns[class]);
            assert_digits(found.classes[class].loss.unwrap(), losses[class]);
        }
    }
}

#[test]
fn the_recurrence_is_used_only_where_it_is_sound() {
    let small = three_kinds(0.4, 8, 5);
    let [exact, recurred] =
        [Method::Exact, Method::Recurrence].map(|method| by(Some(method), &small).unwrap());
    assert!((wait(&exact, 1) / wait(&recurred, 1) - 1.0).abs() < 1e-8);
    assert!(
        by(Some(Method::Recurrence), &three_kinds(0.4, 100, 80))
            .unwrap_err()
            .contains("loses too many digits")
    );
}

/// With no threshold in the way, three kinds or four are Cobham's queue.
#[test]
fn closed_forms_and_large_buffers_tend_to_cobhams_formula() {
    for (method, low_excess) in
        [(Method::ClosedForm, 0.0), (Method::ClosedForm, 0.1), (Method::Exact, 0.1)]
    {
        let loads = [(0.3, 0.2), (0.3 - low_excess, low_excess)];
        let found = by(
            Some(method),
            &config(
                "scheduler: priority, shared: {size: 500, excess: [400, 300]}",
                &loads,
                &[EXPONENTIAL],
            ),
        )
        .unwrap();
        assert_digits(wait(&found, 0), "1.6000");
        assert_digits(wait(&found, 1), "8.000");
    }
}

/// Eq. 27, 29, 31 and 32 as the paper has them, with eq. 31's missing factor.
#[test]
fn the_closed_form_for_three_kinds_is_the_papers() {
    let (u, r) = (1.05f64, 0.7);
    let empty =
        (1.0 - u) * (1.0 - r) / ((1.0 - r) * (1.0 - u.powi(22)) + u.powi(21) * r * (1.0 - u));
    let high = empty * ((1.0 - u.powi(21)) / (1.0 - u) * 0.7 + u.powi(21) / (1.0 - r) * 0.35);
    let found = by(Some(Method::ClosedForm), &three_kinds(0.35, 39, 20)).unwrap();
    assert!((wait(&found, 0) / ((1.0 - empty) / (1.0 - high)) - 1.0).abs() < 1e-6);
}

/// Table 1, with its rate corrected. The last two are eq. 1's limit at a load of 1.
#[test]
fn fsb_gives_the_papers_thresholds_and_overflow() {
    let classes = String::from_iter(
        (1..=5).map(|n| format!("{{name: c{n}, dscp: {n}, deadline: {}us}}, ", 750 * n)),
    );
    let traffic =
        String::from_iter((1..=5).map(|n| format!("{{dscp: {n}, load: 0.2, size: 1500}}, ")));
    let port = "{name: wan, rate: 800Mbit, mtu: 1486, overhead: 0, policy: p}";
    let text = format!(
        "{{ports: [{port}], classes: [{classes}], policies: {{p: {{scheduler: fsb}}}}, traffic: [{traffic}]}}"
    );
    let found = by(None, &Config::parse(&text).unwrap()).unwrap();
    let expected =
        [(50, "1.26e-22"), (75, "7.84e-26"), (91, "4.72e-15"), (104, "6.3e-3"), (114, "4.4e-3")];
    for (class, (threshold, overflow)) in found.classes.iter().zip(expected) {
        assert_eq!(class.threshold, Some(threshold));
        assert_digits(class.overflow_probability.unwrap(), overflow);
    }
    assert_eq!(found.classes[1].nominal_delay_ns, Some(1_500_000));
}

#[test]
fn the_hybrids_guide_gaps_and_feasibility_are_the_papers() {
    let hybrid = |upper: &str| {
        let policy = format!("scheduler: hybrid, upper_time: {upper}, congestion: [4, 2, 2]");
        by(None, &config(&policy, &[(0.35, 0.0), (0.3, 0.0), (0.3, 0.0)], &["40000"]))
            .unwrap()
            .hybrid
            .unwrap()
    };
    // Packets of 40 us at a load of 0.95 (section 2.2).
    let found = hybrid("[400us, 400us, 600us]");
    assert_digits(found.md1_delay_ns.unwrap(), "380000");
    assert_eq!(
        Vec::from_iter(found.gaps.iter().map(|gap| (
            gap.mode,
            gap.upper_time_ns,
            gap.excess_factor
        ))),
        [(Some("I"), 0.0, 1.0), (Some("III"), 2e5, 0.0)]
    );
    assert!(found.feasible);
    assert_eq!(hybrid("379us").tightest.unwrap().classes.len(), 3);
    // Alone, the first class would wait 10.8 us.
    assert_eq!(hybrid("[10us, 1ms, 1ms]").tightest.unwrap().classes, ["c1"]);
}

#[test]
fn a_path_advertises_the_sum_of_u_and_the_greatest_c() {
    let text = "{ports: [{name: a, rate: 1G, policy: p}, {name: b, rate: 1G, policy: q}], classes: [{name: x, dscp: EF}, {name: y}],
        policies: {p: {scheduler: hybrid, upper_time: [1us, 5us], congestion: [4, 2]}, q: {scheduler: hybrid, upper_time: 2us, congestion: 3}},
        traffic: [{load: 0.5, size: 100, path: [a, b]}]}";
    let found =
        by(None, &Config::parse(text).unwrap()).unwrap().hybrid.unwrap().advertisements.remove(0);
    assert_eq!((found.upper_time_ns, found.congestion), (vec![3000, 7000], vec![4.0, 3.0]));
}

#[test]
fn mpp_shares_follow_the_busy_set_and_theorem_1_is_checked() {
    let ask = |p: &str, busy: &[&str]| {
        let config =
            config(&format!("scheduler: mpp, probability: {p}"), &[(0.2, 0.0); 4], &["100"]);
        let found = predict(
            &config,
            &ModelQuery {
                busy: busy.iter().map(|&name| name.to_owned()).collect(),
                ..ModelQuery::default()
            },
        )
        .unwrap();
        (
            Vec::from_iter(found.classes.iter().map(|class| class.share.unwrap())),
            found.ordering_holds.unwrap(),
        )
    };
    assert_eq!(ask("[0.6, 0.75, 1, 1]", &[]), (vec![0.6, 0.3, 0.1, 0.0], true));
    assert_eq!(ask("[0.6, 0.75, 1, 1]", &["c2", "c3", "c4"]).0, [0.0, 0.75, 0.25, 0.0]);
    assert!(!ask("[0.6, 0.6, 1, 1]", &[]).1 && !ask("[0.2, 0.6, 1, 1]", &[]).1);
}

#[test]
fn every_exact_model_agrees_with_the_simulator_on_random_configurations() {
    let mut random = Random::new(Seed(5));
    for round in 0..18 {
        let count = 2 + random.below(2) as usize;
        let mut list = |least: u64, most: u64| {
            Vec::from_iter((0..count).map(|_| least + random.below(most - least + 1)))
        };
        let (limits, excess, percents) = (list(2, 6), list(2, 8), list(15, 26));
        let (unlike, shared) = (
            &[EXPONENTIAL, "{exponential: 6000}", "{exponential: 14000}"][..],
            format!("shared: {{size: 9, excess: {excess:?}"),
        );
        let (policy, sizes, boost) = match round % 9 {
            0 => (format!("priority, limit: {limits:?}"), unlike, 1.6),
            1 => (format!("priority, preemptive: true, limit: {limits:?}"), unlike, 1.6),
            2 => (
                format!(
                    "dynamic-wfq, w: 0.{}, priority: {:?}, cycle: {}, limit: {limits:?}",
                    excess[0],
                    &[0.5, 0.3, 0.2][..count],
                    excess[1]
                ),
                unlike,
                1.6,
            ),
            3 => (format!("priority, {shared}}}"), &[EXPONENTIAL][..], 1.6),
            4 => (format!("priority, {shared}, cross: {limits:?}}}"), unlike, 1.6),
            5 => (format!("fifo, {shared}}}"), &[EXPONENTIAL][..], 1.6),
            6 => ("priority".to_owned(), &["8000", "{uniform: [100, 20000]}"][..], 1.0),
            7 => (
                format!("hybrid, upper_time: 0, congestion: {limits:?}"),
                &["8000", EXPONENTIAL][..],
                1.0,
            ),
            _ => (
                format!(
                    "hybrid, upper_time: {:?}",
                    Vec::from_iter(limits.iter().map(|n| format!("{n}s")))
                ),
                &["8000"][..],
                1.0,
            ),
        };
        // `cross` is exact only if lower classes have no excess.
        let has_excess = |class: usize| class == 0 || round % 9 != 4;
        let loads = Vec::from_iter(percents.iter().enumerate().map(|(class, &p)| {
            let thousandths = (p as f64 * 10.0 * boost).round();
            if has_excess(class) {
                (thousandths / 2000.0, thousandths / 2000.0)
            } else {
                (thousandths / 1000.0, 0.0)
            }
        }));
        let config = config(&format!("scheduler: {policy}"), &loads, sizes);
        let (predicted, runs) = (by(None, &config).unwrap(), runs(&config, 40_000));
        println!("{policy} at {loads:?}: {}", predicted.analysis);
        assert_eq!(predicted.assumptions_broken, [""; 0]);
        for (index, class) in predicted.classes.iter().enumerate() {
            let measured = |report: &crate::report::Report| report.ports[0].classes[index].clone();
            assert_agrees(&runs, class.delay_ns.mean.unwrap(), 0.08, |report| {
                measured(report).delay_ns.mean
            });
            assert_agrees(&runs, class.mean_sojourn_ns.unwrap(), 0.08, |report| {
                measured(report).mean_sojourn_ns.unwrap()
            });
            if let Some(loss) = class.loss.filter(|&loss| loss > 2e-3) {
                assert_agrees(&runs, loss, 0.3, |report| {
                    measured(report).dropped as f64 / measured(report).offered as f64
                });
            }
            if let Some(lengths) = &class.queue_lengths {
                assert_agrees(&runs, lengths[1], 0.08, |report| {
                    measured(report).queue_lengths.unwrap()[1]
                });
            }
        }
    }
}

#[test]
fn extreme_loads_give_limits_or_statements_and_never_nan() {
    let policies = [
        "fifo, limit: 400",
        "priority, limit: 12",
        "priority, preemptive: true, limit: 5",
        "priority, shared: {size: 400, excess: [300, 0]}",
        "dynamic-wfq, w: 0.4, priority: [0.7, 0.3], cycle: 4, limit: 4",
        "fsb, thresholds: [1, 400]",
        "hybrid, upper_time: [0, 1ms]",
        "mpp, probability: [0.6, 1]",
        "wfq, weights: [2, 1]",
        "edf, deadlines: 1ms",
    ];
    for loads in [
        [(0.0, 0.0); 2],
        [(0.5, 0.0); 2],
        [(0.1, 0.2), (0.7, 0.0)],
        [(1.0, 0.0), (0.0, 0.0)],
        [(0.0, 0.0), (0.0, 0.5)],
        [(900.0, 3.0); 2],
    ] {
        for (policy, size) in
            policies.iter().flat_map(|policy| [(policy, EXPONENTIAL), (policy, "100")])
        {
            let config = config(&format!("scheduler: {policy}"), &loads, &[size]);
            let others = [Method::Cobham, Method::ClosedForm, Method::Recurrence]
                .into_iter()
                .flat_map(|method| by(Some(method), &config));
            for found in others.chain([by(None, &config).unwrap()]) {
                let text = format!("{found:?}");
                assert!(
                    !text.contains("NaN") && !text.contains("inf"),
                    "{policy} at {loads:?}: {text}"
                );
            }
        }
    }
    // M/M/1/K at a load of 1 has all its K + 1 states alike.
    let found =
        by(None, &config("scheduler: fifo, limit: 8", &[(0.3, 0.0), (0.7, 0.0)], &[EXPONENTIAL]))
            .unwrap();
    assert_digits(found.loss.unwrap(), "0.100000");
    assert_digits(wait(&found, 0), "4.0000");
}

#[test]
fn broken_assumptions_are_named_and_a_vast_chain_is_refused() {
    let found =
        by(None, &config("scheduler: priority, limit: 5", &[(0.4, 0.0); 2], &[EXPONENTIAL, "500"]))
            .unwrap();
    assert_eq!(
        found.assumptions_broken,
        ["a class's wire sizes are exponential, but with traffic[2] they are not"]
    );
    let refusal =
        by(None, &config("scheduler: priority, limit: 999", &[(0.2, 0.0); 3], &[EXPONENTIAL]))
            .unwrap_err();
    assert!(refusal.contains("3.0e9 states") && refusal.contains("laneway sim"), "{refusal}");
}

/// Under preemption the top class is M/M/1/K by itself, whatever starves below it.
#[test]
fn chains_settle_under_gross_overload() {
    let losses = |load: f64, policy: &str| {
        let config = laneway_config::Config::parse(&format!(
            "ports: {{name: a, rate: 100Mbit, overhead: 0, min_frame: 0, policy: p}}\n\
             classes: [{{name: a, dscp: 1}}, {{name: b, dscp: 2}}, {{name: c, dscp: 3}}]\n\
             policies: {{p: {{{policy}}}}}\n\
             traffic: [{{dscp: 1, load: {load}, size: {{exponential: 2500}}}}, \
             {{dscp: 2, load: 0.27, size: {{exponential: 1250}}}}, {{dscp: 3, load: 5.26, size: {{exponential: 1250}}}}]"
        ))
        .unwrap();
        let prediction = predict(&config, &ModelQuery::default()).unwrap();
        Vec::from_iter(prediction.classes.iter().map(|class| class.loss.unwrap()))
    };
    for load in [5.0, 157.0f64] {
        let full = load.powi(5) * (load - 1.0) / (load.powi(6) - 1.0);
        let loss = losses(load, "scheduler: priority, preemptive: true, limit: 4")[0];
        assert!((loss - full).abs() < 1e-4, "{loss}, not {full}");

        let losses = losses(
            load,
            "scheduler: dynamic-wfq, w: 0.4, priority: [0.55, 0.35, 0.1], cycle: 5, limit: 6",
        );
        let carried: f64 =
            [load, 0.27, 5.26].iter().zip(losses).map(|(load, loss)| load * (1.0 - loss)).sum();
        assert!((carried - 1.0).abs() < 1e-2, "{carried}");
    }
}

/// Each class's mean wait over a long run, in service times.
fn simulated_waits(config: &Config, packets: u64) -> Vec<f64> {
    let outcome = sim::run(config, &Options::new(0, Stop::Packets(packets)), &|_| ()).unwrap();
    outcome.classes_at(0).iter().map(|class| class.delay.mean() / SERVICE).collect()
}

/// The paper's three modes at a load of 0.95, where the mean wait is ten service times and so near
/// the upper times; then upper times and congestion factors that pull opposite ways.
#[test]
fn the_hybrids_waits_are_within_their_stated_error_near_the_upper_times() {
    for (upper, congestion, loads) in [
        ("100us", "[4, 2, 1]", [0.31667; 3]),
        ("[25us, 100us, 150us]", "[4, 2, 1]", [0.31667; 3]),
        ("[25us, 100us, 150us]", "1", [0.31667; 3]),
        ("[10us, 40us, 90us]", "[1, 3, 8]", [0.4, 0.3, 0.2]),
        ("[0, 20us, 30us]", "[1, 5, 1]", [0.1, 0.3, 0.4]),
    ] {
        let policy = format!("scheduler: hybrid, upper_time: {upper}, congestion: {congestion}");
        let config = config(&policy, &loads.map(|load| (load, 0.0)), &["{uniform: [5000, 15000]}"]);
        let found = by(None, &config).unwrap();
        assert_eq!(found.accuracy.relative_error, Some(0.1));
        for (class, simulated) in simulated_waits(&config, 4_000_000).into_iter().enumerate() {
            let error = wait(&found, class) / simulated - 1.0;
            assert!(error.abs() < 0.1, "{policy}: class {class} is out by {error}");
        }
    }
}

#[test]
fn the_hybrid_gives_no_wait_that_it_cannot_keep_within_its_error() {
    let withheld = |keys: &str, loads: [f64; 3]| {
        let policy = format!("scheduler: hybrid, {keys}");
        let found = by(None, &config(&policy, &loads.map(|load| (load, 0.0)), &["10000"])).unwrap();
        assert!(found.notes.iter().any(|note| note.contains("laneway sim")));
        Vec::from_iter(found.classes.iter().map(|class| class.delay_ns.mean.is_none()))
    };
    // A sparse class with a long U lives on what the others leave, and the estimates part.
    let sparse = "upper_time: [0, 200us, 5us], congestion: [6.5, 5.4, 10.9]";
    assert!(withheld(sparse, [0.37, 0.02, 0.5])[1]);
    assert_eq!(withheld("upper_time: 50us, limit: 9", [0.3; 3]), [true; 3]);
}

/// The exact waits are the independent solver's.
#[test]
fn the_closed_form_states_its_distance_from_the_chain() {
    let found = by(Some(Method::ClosedForm), &three_kinds(0.35, 39, 20)).unwrap();
    let error =
        f64::max((wait(&found, 0) / 2.4488 - 1.0).abs(), (wait(&found, 1) / 33.222 - 1.0).abs());
    assert!(error > 0.05 && (found.accuracy.relative_error.unwrap() - error).abs() < 1e-4);
}

#[test]
fn small_packets_that_fill_their_queue_behind_large_ones_break_cobhams_assumption() {
    let cobham = |limit: u32| {
        let policy = format!("scheduler: priority, limit: {limit}");
        let config = config(&policy, &[(0.3, 0.0); 2], &["200", "15000"]);
        let found = by(None, &config).unwrap();
        (found.accuracy.kind, wait(&found, 0) / simulated_waits(&config, 1_000_000)[0] - 1.0)
    };
    let (short, long) = (cobham(14), cobham(500));
    assert!(short.0 == Kind::Unbounded && short.1 > 0.2, "{short:?}");
    assert!(long.0 == Kind::Exact && long.1.abs() < 0.03, "{long:?}");
}

#[test]
fn fsbs_overflow_and_mpps_shares_are_as_near_to_simulation_as_is_stated() {
    let run = |policy: &str, load: f64| {
        let config = config(policy, &[(load, 0.0); 3], &["10000"]);
        let outcome = sim::run(&config, &Options::new(0, Stop::Packets(600_000)), &|_| ()).unwrap();
        (by(None, &config).unwrap(), outcome.classes_at(0).to_vec())
    };
    for load in [0.32, 0.4] {
        let (found, measured) = run("scheduler: fsb, thresholds: [4, 9, 15]", load);
        let lost = measured.iter().map(|class| class.dropped).sum::<u64>() as f64 / 600_000.0;
        assert!((found.loss.unwrap() / lost - 1.0).abs() < 0.25);
        for (class, stats) in found.classes.iter().zip(measured) {
            let overflow = stats.events.unwrap().overflowed as f64 / stats.offered as f64;
            assert!((0.05..10.0).contains(&(class.overflow_probability.unwrap() / overflow)));
        }
    }
    for (transfer, kind, ratios) in
        [(0.0, Kind::Exact, 0.97..1.03), (0.1, Kind::Unbounded, 0.5..6.0)]
    {
        let policy =
            format!("scheduler: mpp, probability: [0.6, 0.75, 1], transfer: {transfer}, limit: 50");
        let (found, measured) = run(&policy, 2.0);
        let sent = measured.iter().map(|class| class.sent()).sum::<u64>() as f64;
        assert_eq!(found.accuracy.kind, kind);
        for (class, stats) in found.classes.iter().zip(measured) {
            assert!(ratios.contains(&(class.share.unwrap() * sent / stats.sent() as f64)));
        }
    }
}
