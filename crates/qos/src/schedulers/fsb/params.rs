//! FSB's parameters, and the paper's equations between thresholds and delays.

use super::{Buffers, Counters};
use crate::params::{MAX_WAITING, deadlines, packets, per_class, positive_fraction};
use crate::schedulers::Discipline;
use crate::settings::{Node, Place, Result, Table, Value};
use crate::units::{Nanos, Ratio};
use crate::{Buffer, Classes, FlowSpec, Link};

/// The parameters of Fractional Service Buffers.
#[derive(Clone, Debug, PartialEq)]
pub struct Fsb {
    pub thresholds: Thresholds,
    /// For each class below the first.
    pub eta: Vec<Ratio>,
    /// The first stage, which classifies by flow in place of the DSCP.
    pub flows: Option<FlowSpec>,
}

/// FSB's thresholds K_i: given in packets, or worked out from the classes' deadlines.
#[derive(Clone, Debug, PartialEq)]
pub enum Thresholds {
    Given(Vec<u32>),
    /// These depend on the port, so a fault in them shows late and needs its place.
    FromDeadlines(Classes, Place),
}

impl Fsb {
    /// K: as given, or by eq. 13 and 14 with the running sum rounded down.
    pub fn thresholds(&self, link: &Link) -> Result<Vec<u32>> {
        let (classes, place) = match &self.thresholds {
            Thresholds::Given(thresholds) => return Ok(thresholds.clone()),
            Thresholds::FromDeadlines(classes, place) => (classes, place),
        };
        let slot = largest_packet_nanos(link);
        let mut thresholds: Vec<u32> = Vec::new();
        let (mut previous, mut sum) = (Nanos::ZERO, 0.0);
        for (class, share) in classes.iter().zip(self.shares()) {
            let deadline = class.deadline.unwrap_or_default();
            sum += deadline.since(previous).0 as f64 * share / slot;
            previous = deadline;
            // A sum that is exactly whole must not be rounded down by an error in its last bit.
            let threshold = (sum * (1.0 + 1e-12)).floor();
            let name = &class.name;
            if threshold > f64::from(MAX_WAITING) {
                return Err(place.error(format!(
                    "at {}, the deadline of `{name}` would queue more than {MAX_WAITING} packets; \
                     shorten it, or give `thresholds`",
                    link.rate
                )));
            }
            let above = thresholds.last().copied().unwrap_or(0);
            if threshold as u32 <= above {
                return Err(place.error(format!(
                    "at {}, the deadline of `{name}` leaves no room for a packet beyond the {above} \
                     of the classes above it; lengthen it by {}, or give `thresholds`",
                    link.rate,
                    Nanos(((f64::from(above + 1) - sum) * slot / share - 1e-6).ceil() as u64),
                )));
            }
            thresholds.push(threshold as u32);
        }
        Ok(thresholds)
    }

    /// Eq. 9 and 10. The paper calls them worst cases; only class 0's is one.
    pub fn nominal_delays(&self, link: &Link) -> Result<Vec<Nanos>> {
        let (mut above, mut slots) = (0, 0.0);
        let delay = |(threshold, share): (u32, f64)| {
            slots += f64::from(threshold - above) / share;
            above = threshold;
            Nanos((slots * largest_packet_nanos(link)).round() as u64)
        };
        Ok(self.thresholds(link)?.into_iter().zip(self.shares()).map(delay).collect())
    }

    /// The share of the link at which each buffer nominally drains.
    fn shares(&self) -> impl Iterator<Item = f64> {
        let lower = self.eta.iter().map(|eta| eta.as_f64() / (1.0 + eta.as_f64()));
        std::iter::once(1.0).chain(lower)
    }
}

/// The paper's X_max / C.
fn largest_packet_nanos(link: &Link) -> f64 {
    link.framing.wire_bytes(link.max_frame) as f64 * 8e9 / link.rate.bits_per_second() as f64
}

impl Discipline for Fsb {
    const KEYS: &[&str] = &["thresholds", "m", "eta", "flows"];

    type Rule = Buffers;

    fn read(table: &Table, classes: &Classes) -> Result<Self> {
        table.at_most_one_of("m", "eta")?;
        let thresholds = match table.get("thresholds") {
            Some(node) => Thresholds::Given(read_thresholds(node, classes.len())?),
            None => {
                let deadlines = deadlines(table, "thresholds", classes)?;
                if let Some(pair) = deadlines.windows(2).position(|pair| pair[0] >= pair[1]) {
                    return Err(table.place.error(format!(
                        "the deadline of `{}` is no longer than that of `{}` above it; \
                         make the deadlines rise from class to class, or give `thresholds`",
                        classes[pair + 1].name,
                        classes[pair].name
                    )));
                }
                Thresholds::FromDeadlines(classes.clone(), table.place.clone())
            }
        };
        let eta = match table.get("eta") {
            Some(node) => read_eta(node, classes.len() - 1)?,
            None => {
                let m = table.read("m", |node| node.parse_in(1..=1_000_000u32))?;
                let eta = |j| Ratio::new(1, u128::from(m.unwrap_or(1)) * j as u128);
                (1..classes.len()).filter_map(eta).collect()
            }
        };
        Ok(Self { thresholds, eta, flows: table.read("flows", read_flows)? })
    }

    fn buffer(&self) -> Option<&Buffer> {
        None
    }

    fn capacity(&self, link: &Link) -> Result<usize> {
        Ok(self.thresholds(link)?.last().map_or(0, |&k| k as usize))
    }

    fn rule(&self, link: &Link) -> Result<Buffers> {
        Ok(Buffers::new(&self.thresholds(link)?, &self.eta, &self.nominal_delays(link)?))
    }
}

fn read_thresholds(node: &Node, classes: usize) -> Result<Vec<u32>> {
    let thresholds = per_class(node, classes, packets)?;
    match thresholds.windows(2).find(|pair| pair[0] >= pair[1]) {
        Some(pair) => Err(node.error(format!(
            "{} follows {}, but each threshold counts the buffers above it too; \
             make them strictly increasing",
            pair[1], pair[0]
        ))),
        None => Ok(thresholds),
    }
}

fn read_eta(node: &Node, lower_classes: usize) -> Result<Vec<Ratio>> {
    match &node.value {
        Value::List(items) if items.len() != lower_classes => Err(node.error(format!(
            "the list has {} values; give one for each of the {lower_classes} classes below the first",
            items.len()
        ))),
        _ => per_class(node, lower_classes, |node| positive_fraction(node).map(countable)),
    }
}

/// Rounds an eta such as 0.3333333333333333 to nine decimal places.
fn countable(eta: Ratio) -> Ratio {
    if eta.denominator() <= Counters::FINEST {
        return eta;
    }
    let parts = (eta.as_f64() * Counters::FINEST as f64).round().max(1.0);
    Ratio::new(parts as u128, Counters::FINEST.into()).unwrap_or(eta)
}

fn read_flows(node: &Node) -> Result<FlowSpec> {
    let table = node.table(&["rate", "burst", "table"])?;
    Ok(FlowSpec {
        rate: table.require("rate", "1Mbit")?.parse()?,
        burst: table.require("burst", "16KiB")?.parse()?,
        table: table.read("table", |node| node.parse_in(4..=1 << 24))?.unwrap_or(16_384),
    })
}
