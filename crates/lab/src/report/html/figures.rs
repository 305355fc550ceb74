//! Choosing and drawing the charts for a set of results.

use crate::report::plot::{self, Axis, LineChart, Scale, Series};
use crate::report::{ClassReport, Results, Run, duration, percent};

/// One chart of the HTML report, drawn as SVG, with the section that it belongs in.
pub struct Figure {
    pub section: &'static str,
    /// The runs' load, for figures that show only one of several.
    pub load: Option<f64>,
    /// What makes its file's name; not yet safe for one.
    pub name: String,
    pub svg: String,
}

/// Without the zeros that `duration` keeps.
fn brief(text: String) -> String {
    let (number, unit) =
        text.split_at(text.find(|c: char| c.is_alphabetic() || c == '%').unwrap_or(text.len()));
    format!(
        "{}{}",
        if number.contains('.') {
            number.trim_end_matches('0').trim_end_matches('.')
        } else {
            number
        },
        unit.replace('u', "\u{b5}")
    )
}

const fn delay(label: &'static str) -> Axis {
    Axis { label, scale: Scale::Log, write: |nanos| brief(duration(nanos)) }
}

const PERCENTILE: Axis = Axis {
    label: "percentile",
    scale: Scale::Percentile,
    write: |quantile| brief(format!("{:.2}", quantile * 100.0)),
};
const LOAD: Axis = Axis {
    label: "load, as a multiple of the configuration's",
    scale: Scale::Linear { from_zero: false },
    write: |load| brief(format!("{load:.3}")),
};
const LOSS: Axis = Axis {
    label: "loss",
    scale: Scale::Linear { from_zero: true },
    write: |share| brief(percent(share)),
};
const TIME: Axis = Axis {
    label: "time",
    scale: Scale::Linear { from_zero: true },
    write: |nanos| if nanos > 0.0 { brief(duration(nanos)) } else { "0".to_owned() },
};

type Points = Vec<(f64, f64, f64)>;

fn by_percentile(class: &ClassReport) -> Points {
    let quantiles = (1..=48).map(|step| 1.0 - 10f64.powf(-f64::from(step) / 12.0));
    let delays = class.delay_ns;
    let known = [(0.5, delays.p50), (0.9, delays.p90), (0.99, delays.p99), (0.999, delays.p999)];
    let curve = match class.decoded_histogram() {
        Some(histogram) => {
            quantiles.map(|q| (q, histogram.value_at_quantile(q).min(delays.max))).collect()
        }
        None => known.to_vec(),
    };
    // A percentile that fewer than one packet lies beyond is only the maximum again.
    curve
        .into_iter()
        .filter(|(q, _)| (1.0 - q) * class.sent as f64 >= 0.999)
        .map(|(q, nanos)| (q, nanos as f64, 0.0))
        .collect()
}

fn over_time(class: &ClassReport) -> Points {
    class
        .windows
        .iter()
        .flatten()
        .filter_map(|window| Some((window.start_ns as f64, window.mean_delay_ns?, 0.0)))
        .collect()
}

pub fn all(results: &Results) -> Vec<Figure> {
    let (loads, policies, classes) = (results.loads(), results.policies(), results.class_names());
    let series = |run: &Run, points: Points| {
        let style = policies.iter().position(|&policy| policy == run.policy).unwrap_or(0);
        Series { name: run.policy.clone(), style, shadow: false, points }
    };
    let deadline = |name: &str| {
        Some((
            "deadline",
            results.runs.iter().find_map(|run| run.class(&results.port, name)?.deadline_ns)? as f64,
        ))
    };
    let mut figures = Vec::new();
    let mut chart = |section,
                     load: Option<f64>,
                     class: &str,
                     (x, y): (Axis, Axis),
                     limit,
                     series: Vec<Series>| {
        let at = load
            .filter(|_| loads.len() > 1)
            .map_or(String::new(), |load| format!(" at {load} \u{d7} the load"));
        if series.iter().any(|series| !series.points.is_empty()) {
            let title = format!(
                "{class}: {} by {}{at}",
                y.label,
                x.label.split(',').next().unwrap_or_default()
            );
            figures.push(Figure {
                section,
                load,
                name: title.clone(),
                svg: LineChart { title, x, y, series, limit }.svg(),
            });
        }
    };
    let each_policy = |runs: &[Run], load: f64, class: &str, points: fn(&ClassReport) -> Points| {
        let runs = runs.iter().filter(|run| run.load == load);
        Vec::from_iter(
            runs.filter_map(|run| Some(series(run, points(run.class(&results.port, class)?)))),
        )
    };
    let cases = || loads.iter().flat_map(|&load| classes.iter().map(move |&class| (load, class)));

    for (load, class) in cases() {
        chart(
            "Delay by percentile",
            Some(load),
            class,
            (PERCENTILE, delay("delay")),
            deadline(class),
            each_policy(&results.runs, load, class, by_percentile),
        );
    }
    for &class in classes.iter().filter(|_| loads.len() > 1) {
        let across = |figure: fn(&ClassReport) -> Option<Estimated>| {
            let of_policy = |policy: &&str| {
                let runs = || results.runs.iter().filter(|run| run.policy == *policy);
                let point = |run: &Run| {
                    figure(run.class(&results.port, class)?)
                        .map(|(y, spread)| (run.load, y, spread.map_or(0.0, |e| e.half_width)))
                };
                let mut points = Vec::from_iter(runs().filter_map(point));
                points.sort_by(|a, b| a.0.total_cmp(&b.0));
                Some(series(runs().next()?, points))
            };
            Vec::from_iter(policies.iter().filter_map(of_policy))
        };
        let p99 = across(|c| {
            (c.sent > 0).then(|| {
                (c.delay_ns.p99 as f64, c.confidence.and_then(|confidence| confidence.p99_delay_ns))
            })
        });
        let loss = across(|c| {
            (c.offered > 0).then(|| {
                (
                    c.dropped as f64 / c.offered as f64,
                    c.confidence.and_then(|confidence| confidence.loss),
                )
            })
        });
        let most = results
            .runs
            .iter()
            .find_map(|run| run.class(&results.port, class)?.max_loss)
            .map(|most| ("max_loss", most));
        chart(
            "Delay and loss against load",
            None,
            class,
            (LOAD, delay("p99 delay")),
            deadline(class),
            p99,
        );
        chart("Delay and loss against load", None, class, (LOAD, LOSS), most, loss);
        if is_managed(results, class) {
            let early = across(|c| Some((c.aqm_dropped as f64 / c.offered.max(1) as f64, None)));
            let marks = across(|c| Some((c.marked as f64 / c.offered.max(1) as f64, None)));
            for (label, series) in [("early drops", early), ("marks", marks)] {
                let axes = (LOAD, Axis { label, ..LOSS });
                chart("Delay and loss against load", None, class, axes, None, series);
            }
        }
    }
    for (load, class) in cases() {
        chart(
            "Delay over time",
            Some(load),
            class,
            (TIME, delay("mean delay")),
            deadline(class),
            each_policy(&results.runs, load, class, over_time),
        );
    }
    for (load, class) in cases().filter(|_| !results.simulated.is_empty()) {
        let shadows = each_policy(&results.simulated, load, class, by_percentile).into_iter();
        let shadows = shadows.map(|series| Series {
            name: format!("{}, simulated", series.name),
            shadow: true,
            ..series
        });
        let both = each_policy(&results.runs, load, class, by_percentile)
            .into_iter()
            .zip(shadows)
            .flat_map(|(live, simulated)| [live, simulated]);
        chart(
            "Live beside simulated",
            Some(load),
            class,
            (PERCENTILE, delay("live and simulated delay")),
            None,
            both.collect(),
        );
    }

    let place = figures
        .iter()
        .position(|figure| matches!(figure.section, "Delay over time" | "Live beside simulated"))
        .unwrap_or(figures.len());
    let signals = cases().filter(|(_, class)| is_managed(results, class));
    let signals = signals.map(|(load, class)| congestion_signals(results, load, class));
    let throughputs = loads.iter().map(|&load| throughput(results, load, &classes));
    figures.splice(place..place, throughputs.chain(signals));
    figures
}

fn is_managed(results: &Results, class: &str) -> bool {
    results
        .runs
        .iter()
        .filter_map(|run| run.class(&results.port, class))
        .any(|own| own.is_managed())
}

/// How each policy told a class's senders of congestion.
fn congestion_signals(results: &Results, load: f64, class: &str) -> Figure {
    let shares = |class: &ClassReport| {
        let counts =
            [class.marked, class.aqm_dropped, class.dropped.saturating_sub(class.aqm_dropped)];
        counts.map(|count| count as f64 / (class.marked + class.dropped).max(1) as f64).to_vec()
    };
    let runs = results.at_load(load);
    let rows =
        runs.filter_map(|run| Some((&*run.policy, shares(run.class(&results.port, class)?))));
    let title = format!("{class}: marks and drops at {load} \u{d7} the load");
    let parts = ["marked", "dropped early", "other drops"];
    Figure {
        section: "Marks and drops",
        load: Some(load),
        svg: plot::shares(&title, &parts, &Vec::from_iter(rows)),
        name: title,
    }
}

fn throughput(results: &Results, load: f64, classes: &[&str]) -> Figure {
    let shares = |run: &Run| {
        let bytes = Vec::from_iter(classes.iter().map(|name| {
            run.class(&results.port, name).map_or(0.0, |class| class.sent_bytes as f64)
        }));
        Vec::from_iter(bytes.iter().map(|own| own / bytes.iter().sum::<f64>().max(1.0)))
    };
    let rows = Vec::from_iter(results.at_load(load).map(|run| (run.policy.as_str(), shares(run))));
    let title = format!("Share of the bytes sent at {load} \u{d7} the load");
    Figure {
        section: "Throughput shares",
        load: None,
        svg: plot::shares(&title, classes, &rows),
        name: title,
    }
}

/// A value, and its spread over the replications.
type Estimated = (f64, Option<crate::sim::Estimate>);
