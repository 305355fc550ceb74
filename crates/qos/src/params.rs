//! Reading the kinds of parameter that schedulers and AQMs share.

use crate::Classes;
use crate::settings::{Node, Result, Table, Value};
use crate::units::{Nanos, Ratio};

/// The most packets that may wait at one port: over a second of 10G at the smallest frame.
pub const MAX_WAITING: u32 = 1 << 24;

/// A list with one item for each class, or one value for them all.
pub fn per_class<T: Clone>(
    node: &Node,
    classes: usize,
    read: impl Fn(&Node) -> Result<T>,
) -> Result<Vec<T>> {
    match &node.value {
        Value::List(items) if items.len() == classes => items.iter().map(read).collect(),
        Value::List(items) => Err(node.error(format!(
            "the list has {} values for {classes} classes; give one for each class, in order",
            items.len()
        ))),
        _ => Ok(vec![read(node)?; classes]),
    }
}

/// A number of packets.
pub fn packets(node: &Node) -> Result<u32> {
    node.parse_in(1..=MAX_WAITING)
}

pub fn positive(node: &Node) -> Result<Ratio> {
    match node.parse()? {
        Ratio::ZERO => Err(node.error("0 would shut this out; write a number above 0")),
        ratio => Ok(ratio),
    }
}

/// A number from 0 to 1.
pub fn fraction(node: &Node) -> Result<Ratio> {
    let ratio: Ratio = node.parse()?;
    if ratio.at_most_one() {
        Ok(ratio)
    } else {
        Err(node.error(format!("{ratio} is above 1; write a fraction, such as 0.25 or 25%")))
    }
}

/// A number above 0 and at most 1.
pub fn positive_fraction(node: &Node) -> Result<Ratio> {
    positive(node).and_then(|_| fraction(node))
}

/// One positive number for each class, as the least integers in the same proportions.
pub fn proportions(node: &Node, classes: usize) -> Result<Vec<u64>> {
    Ratio::as_integers(&per_class(node, classes, positive)?)
        .ok_or_else(|| node.error("these numbers have too many digits between them; round them"))
}

/// The times under `key`, or else every class's deadline.
pub fn deadlines(table: &Table, key: &str, classes: &Classes) -> Result<Vec<Nanos>> {
    if let Some(node) = table.get(key) {
        return per_class(node, classes.len(), Node::parse);
    }
    let missing = |name: &str| {
        table.place.error(format!(
            "`{key}` is missing, and class `{name}` has no deadline to derive it from; \
             add `{key}`, or give every class a `deadline`"
        ))
    };
    classes.iter().map(|class| class.deadline.ok_or_else(|| missing(&class.name))).collect()
}
