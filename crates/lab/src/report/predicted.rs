//! The report of `laneway model`, as JSON and as text.

use std::fmt;

use serde::Serialize;

use super::{Table, VERSION, duration};
use crate::model::{Prediction, PredictionForClass};

/// What `laneway model` prints.
#[derive(Serialize)]
pub struct ModelReport {
    version: u32,
    ports: [Prediction; 1],
}

impl From<Prediction> for ModelReport {
    fn from(prediction: Prediction) -> Self {
        Self { version: VERSION, ports: [prediction] }
    }
}

/// Four significant digits.
fn chance(value: f64) -> String {
    match value {
        0.0 => "0".to_owned(),
        ..1e-3 => format!("{value:.3e}"),
        _ => format!("{value:.*}", (3.0 - value.log10().floor()).max(0.0) as usize),
    }
}

type Column = (&'static str, fn(&PredictionForClass) -> Option<String>);

const COLUMNS: &[Column] = &[
    ("class", |class| Some(class.name.clone())),
    ("load", |class| Some(chance(class.load))),
    ("loss", |class| class.loss.map(chance)),
    ("of excess", |class| {
        class.loss_excess.filter(|_| class.loss_excess != class.loss_committed).map(chance)
    }),
    ("mean wait", |class| class.delay_ns.mean.map(duration)),
    ("worst wait", |class| class.delay_ns.bound.map(|nanos| duration(nanos as f64))),
    ("sojourn", |class| class.mean_sojourn_ns.map(duration)),
    ("threshold", |class| class.threshold.map(|threshold| threshold.to_string())),
    ("nominal delay", |class| class.nominal_delay_ns.map(|nanos| duration(nanos as f64))),
    ("overflow", |class| class.overflow_probability.map(chance)),
    ("group", |class| class.group.map(|group| group.to_string())),
    ("tickets", |class| class.tickets.map(|tickets| tickets.to_string())),
    ("share", |class| class.share.map(chance)),
];

impl fmt::Display for ModelReport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [port] = &self.ports;
        writeln!(f, "{} at a load of {}, by {}", port.name, chance(port.load), port.analysis)?;
        let columns = Vec::from_iter(
            COLUMNS
                .iter()
                .filter(|(_, cell)| port.classes.iter().any(|class| cell(class).is_some())),
        );
        let mut table = Table::new(&Vec::from_iter(columns.iter().map(|(title, _)| *title)), 1);
        port.classes.iter().for_each(|class| {
            table.row(columns.iter().map(|(_, cell)| cell(class).unwrap_or("-".to_owned())))
        });
        write!(f, "{table}")?;
        if let Some((throughput, loss)) = port.throughput.zip(port.loss) {
            writeln!(
                f,
                "throughput {} of the link, loss {} in all",
                chance(throughput),
                chance(loss)
            )?;
        }
        if let Some(wait) = port.fifo_delay_ns {
            writeln!(
                f,
                "the mean wait, weighted by load, is {} under any scheduler",
                duration(wait)
            )?;
        }
        if let Some(holds) = port.ordering_holds {
            writeln!(f, "Theorem 1's ordering {}", if holds { "holds" } else { "does not hold" })?;
        }
        write_hybrid(f, port)?;
        write_premises(f, port)?;
        port.notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))?;
        writeln!(f, "accuracy: {}", port.accuracy.statement)?;
        if port.assumptions_broken.is_empty() {
            return writeln!(f, "The configuration meets its assumptions.");
        }
        writeln!(f, "It assumes that:")?;
        port.assumptions_broken.iter().try_for_each(|broken| writeln!(f, "  - {broken}"))
    }
}

fn write_premises(f: &mut fmt::Formatter, port: &Prediction) -> fmt::Result {
    let Some(premises) = port.bounds else { return Ok(()) };
    let rests_on = match premises.any_traffic {
        true => "any traffic within the MTU, from the meters and limits",
        false => "the file's `traffic` alone, from its sizes and buckets and the meters and limits",
    };
    writeln!(f, "the worst wait is proved for {rests_on}")?;
    let horizon = duration(premises.horizon_ns as f64);
    writeln!(
        f,
        "it holds for every packet that is sent; live, add the port's `horizon` of {horizon}"
    )
}

fn write_hybrid(f: &mut fmt::Formatter, port: &Prediction) -> fmt::Result {
    let Some(hybrid) = &port.hybrid else { return Ok(()) };
    match &hybrid.tightest {
        None => writeln!(f, "the upper times are feasible as mean delays (eq. 6, 7)")?,
        Some(set) => {
            let least = set.least_ns.map_or("they overload the link".to_owned(), |least| {
                format!("the least is {}", duration(least))
            });
            writeln!(
                f,
                "the upper times are not feasible: {} ask for {} on average, and {least}",
                set.classes.join(", "),
                duration(set.asked_ns)
            )?;
        }
    }
    hybrid
        .md1_delay_ns
        .iter()
        .try_for_each(|&guide| writeln!(f, "the M/D/1 guide for U is {}", duration(guide)))?;
    for gap in &hybrid.gaps {
        let (mode, sign) = (
            gap.mode.map_or(String::new(), |mode| format!(" (mode {mode})")),
            if gap.upper_time_ns < 0.0 { "-" } else { "" },
        );
        let time = duration(gap.upper_time_ns.abs());
        writeln!(
            f,
            "under congestion, {} - {higher} = {sign}{time} + {:.3} x {higher}'s excess{mode}",
            gap.lower,
            gap.excess_factor,
            higher = gap.higher
        )?;
    }
    hybrid.advertisements.iter().try_for_each(|path| {
        let times = Vec::from_iter(path.upper_time_ns.iter().map(|&nanos| duration(nanos as f64)));
        writeln!(
            f,
            "path {} advertises U = {} and C = {:?}",
            path.ports.join(" > "),
            times.join(", "),
            path.congestion
        )
    })
}
