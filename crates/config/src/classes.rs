//! Reading the `classes` list, which defines the DiffServ classes.

use laneway_qos::params::fraction;
use laneway_qos::settings::{Node, Result};
use laneway_qos::units::Ratio;
use laneway_qos::{Class, Classes, Dscp, MAX_CLASSES};

use super::{meter, unique_name};

const KEYS: &[&str] = &["name", "dscp", "deadline", "max_late", "max_loss", "meter"];

/// `mtu` is the largest of any port.
pub fn read(nodes: &[Node], mtu: u16) -> Result<Classes> {
    if let Some(extra) = nodes.get(MAX_CLASSES) {
        return Err(extra.error(format!("there may be {MAX_CLASSES} classes at most; merge some")));
    }
    let mut classes: Vec<Class> = Vec::new();
    for node in nodes {
        let table = node.table(KEYS)?;
        let name = unique_name(&table, "voice", classes.iter().map(|class| &*class.name))?;
        let mut dscp = Vec::new();
        for item in table.items("dscp") {
            for codepoint in codepoints(item)? {
                if let Some(other) = classes.iter().find(|class| class.dscp.contains(&codepoint)) {
                    return Err(item.error(format!(
                        "{codepoint} (DSCP {}) is in both `{}` and `{name}`; remove it from one",
                        codepoint.value(),
                        other.name
                    )));
                }
                dscp.push(codepoint);
            }
        }
        let class = Class {
            name,
            dscp,
            meter: table.read("meter", |node| meter::read(node, mtu))?,
            deadline: table.parse("deadline")?,
            max_late: table.read("max_late", fraction)?.map(Ratio::as_f64),
            max_loss: table.read("max_loss", fraction)?.map(Ratio::as_f64),
        };
        if class.max_late.is_some() && class.deadline.is_none() {
            return Err(table
                .place_of("max_late")
                .error("nothing is late without a `deadline`; add one"));
        }
        classes.push(class);
    }
    Ok(Classes::new(classes))
}

pub(super) fn codepoints(node: &Node) -> Result<Vec<Dscp>> {
    match Dscp::af_group(node.text()?) {
        Some(group) => Ok(group.into()),
        None => Ok(vec![node.parse()?]),
    }
}
