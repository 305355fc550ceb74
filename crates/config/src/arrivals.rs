//! Reading a traffic entry's `arrivals`: the arrival model, and the keys that go with each.

use std::sync::Arc;

use laneway_qos::settings::{Node, Result, Table};
use laneway_qos::units::{Nanos, Ratio};

use crate::sources::{Arrivals, CongestionControl, Modulation, Spacing, Tcp};

pub(super) const KEYS: &[&str] =
    &["on", "off", "shape", "levels", "dwell", "next", "congestion", "rtt"];
const MAX_STATES: usize = 64;

const STEADY: &[&str] = &[];
const ON_OFF: &[&str] = &["on", "off"];
const PARETO: &[&str] = &["on", "off", "shape"];
const MARKOV: &[&str] = &["levels", "dwell", "next"];

const TCP: &[&str] = &["congestion", "rtt"];

const MODELS: &[(&str, (Spacing, &[&str]))] = &[
    ("poisson", (Spacing::Poisson, STEADY)),
    ("constant", (Spacing::Even, STEADY)),
    ("on-off", (Spacing::Even, ON_OFF)),
    ("idp", (Spacing::Even, ON_OFF)),
    ("ipp", (Spacing::Poisson, ON_OFF)),
    ("pareto", (Spacing::Even, PARETO)),
    ("mmpp", (Spacing::Poisson, MARKOV)),
    ("mmdp", (Spacing::Even, MARKOV)),
    ("tcp", (Spacing::Poisson, TCP)),
];

pub(super) fn read(table: &Table) -> Result<(Arrivals, Option<Tcp>)> {
    let (spacing, keys) =
        table.read("arrivals", |node| node.choice(MODELS))?.unwrap_or(MODELS[0].1);
    if let Some(stray) = KEYS.iter().find(|key| !keys.contains(key) && table.get(key).is_some()) {
        let takers = MODELS.iter().filter(|(_, (_, keys))| keys.contains(stray));
        let takers: Vec<&str> = takers.map(|(name, _)| *name).collect();
        let problem = format!(
            "these arrivals do not use this; remove it, or set `arrivals` to {}",
            takers.join(" or ")
        );
        return Err(table.place_of(stray).error(problem));
    }
    let modulation = match keys {
        STEADY | TCP => None,
        MARKOV => Some(read_markov(table)?),
        _ => {
            let dwells =
                [dwell(table.require("on", "10ms")?)?, dwell(table.require("off", "30ms")?)?];
            let shape = (keys == PARETO).then(|| read_shape(table.require("shape", "1.5")?));
            Modulation::new(&[1.0, 0.0], &dwells, &Modulation::in_turn(2), shape.transpose()?)
        }
    };
    let tcp = (keys == TCP).then(|| read_tcp(table)).transpose()?;
    Ok((Arrivals { spacing, modulation: modulation.map(Arc::new) }, tcp))
}

fn read_tcp(table: &Table) -> Result<Tcp> {
    let congestion = table.read("congestion", |node| node.choice(&CongestionControl::ALL))?;
    let rtt =
        table.require("rtt", "20ms")?.parse_in(Nanos::from_micros(1)..=Nanos::from_secs(10))?;
    Ok(Tcp { congestion: congestion.unwrap_or(CongestionControl::Cubic), rtt })
}

fn dwell(node: &Node) -> Result<Nanos> {
    node.parse_in(Nanos(1)..=Nanos::from_secs(86_400))
}

fn read_shape(node: &Node) -> Result<f64> {
    match node.parse::<Ratio>()? {
        shape if shape.at_most_one() => {
            Err(node.error("such periods have no mean; write a shape above 1"))
        }
        shape => Ok(shape.as_f64()),
    }
}

fn read_markov(table: &Table) -> Result<Modulation> {
    let number = |node: &Node| node.parse().map(Ratio::as_f64);
    let node = table.require("levels", "[1, 4]")?;
    let levels: Vec<f64> = node.items().iter().map(number).collect::<Result<_>>()?;
    let states = levels.len();
    if !(2..=MAX_STATES).contains(&states) || levels.iter().all(|&level| level == 0.0) {
        return Err(
            node.error(format!("list the relative rates of 2 to {MAX_STATES} states, not all 0"))
        );
    }
    let dwells = match table.require("dwell", "[30ms, 10ms]")? {
        node if node.items().len() == 1 => vec![dwell(&node.items()[0])?; states],
        node => per_state(node, states, dwell)?,
    };
    let next =
        table.read("next", |node| per_state(node, states, |row| per_state(row, states, number)))?;
    Modulation::new(&levels, &dwells, &next.unwrap_or(Modulation::in_turn(states)), None)
        .ok_or_else(|| {
            table
                .place_of("next")
                .error("some state is cut off; let each lead, in the end, to every other")
        })
}

fn per_state<T>(node: &Node, states: usize, read: impl Fn(&Node) -> Result<T>) -> Result<Vec<T>> {
    match node.items() {
        items if items.len() == states => items.iter().map(read).collect(),
        items => Err(node.error(format!(
            "there are {} values for {states} `levels`; give one for each",
            items.len()
        ))),
    }
}
