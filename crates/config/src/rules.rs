//! Reading the `rules` list, which sets the DSCP or the class of packets as they arrive, or drops them.

use std::sync::Arc;

use foldhash::HashSet;
use laneway_packet::classify::{Action, Classifier, MAX_RULES, Rule};
use laneway_qos::settings::{Node, Result, Table, suggest};
use laneway_qos::{ChosenClass, Classes};

use super::addresses::prefix;
use super::classes::codepoints;
use super::routing::find_link;
use crate::topology::Topology;

const KEYS: &[&str] = &[
    "name",
    "in",
    "dscp",
    "protocol",
    "source",
    "destination",
    "source_port",
    "destination_port",
    "set_dscp",
    "class",
    "drop",
];

pub(super) fn read(
    root: &Table,
    topology: &Topology,
    classes: &Classes,
) -> Result<Option<Arc<Classifier>>> {
    if let Some(extra) = root.items("rules").get(MAX_RULES) {
        return Err(extra.error(format!(
            "there may be {MAX_RULES} rules at most; give one rule a list of prefixes or ports"
        )));
    }
    let (mut rules, mut names) = (Vec::new(), HashSet::default());
    for (node, number) in root.items("rules").iter().zip(1..) {
        let rule = read_rule(&node.table(KEYS)?, number, topology, classes)?;
        if !names.insert(rule.name.clone()) {
            return Err(node.error(format!("the name `{}` is used twice; rename one", rule.name)));
        }
        rules.push(rule);
    }
    let classifier = (!rules.is_empty()).then(|| Classifier::new(rules)).transpose();
    Ok(classifier.map_err(|error| root.place_of("rules").error(error.to_string()))?.map(Arc::new))
}

fn read_rule(table: &Table, number: usize, topology: &Topology, classes: &Classes) -> Result<Rule> {
    let link =
        |node: &Node| find_link(node.text()?, topology).map_err(|problem| node.error(problem));
    let class = |node: &Node| {
        let (name, names) = (node.text()?, || classes.iter().map(|class| class.name.as_str()));
        let unknown =
            || node.error(format!("there is no class `{name}`; {}", suggest(name, names())));
        names().position(|known| known == name).map(ChosenClass::new).ok_or_else(unknown)
    };
    let action = Action {
        set_dscp: table.parse("set_dscp")?,
        class: table.read("class", class)?.unwrap_or_default(),
        drops: table.parse("drop")?.unwrap_or(false),
    };
    if action.drops {
        ["set_dscp", "class"].iter().try_for_each(|key| table.at_most_one_of(key, "drop"))?;
    }
    Ok(Rule {
        name: table.parse("name")?.unwrap_or_else(|| format!("rule-{number}")),
        place: table.place.clone(),
        inputs: list(table, "in", link)?,
        dscps: list(table, "dscp", codepoints)?.concat(),
        protocols: list(table, "protocol", Node::parse)?,
        ports: [
            list(table, "source_port", Node::parse)?,
            list(table, "destination_port", Node::parse)?,
        ],
        addresses: [list(table, "source", prefix)?, list(table, "destination", prefix)?],
        action,
    })
}

fn list<T>(table: &Table, key: &str, read: impl Fn(&Node) -> Result<T>) -> Result<Vec<T>> {
    // An empty list from a script that found nothing must not turn into "anything".
    match table.get(key).filter(|node| node.items().is_empty()) {
        Some(node) => {
            Err(node
                .error("this lists nothing; list something, or remove the key to match anything"))
        }
        None => table.items(key).iter().map(read).collect(),
    }
}
