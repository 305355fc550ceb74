//! Reading LibreQoS's network.json, which has the nodes.

use foldhash::HashMap;
use laneway_qos::settings::{FromText, Node, Place, Result};
use laneway_qos::tree::Share;

use super::draft::{Draft, in_file};
use super::mbps;
use crate::yaml;

/// For each virtual node, the nearest real one above it; `None` for the port.
pub type StandIns = HashMap<String, Option<String>>;

/// Adds the nodes that shape to `drafts`.
pub fn read(file: &str, text: &str, is_upload: bool, drafts: &mut Vec<Draft>) -> Result<StandIns> {
    // A failed export must not lift every node's limit.
    if text.trim().is_empty() {
        return Err(in_file(file, 0, "it is empty; write `{}` for a network with no nodes"));
    }
    let key = if is_upload { "uploadBandwidthMbps" } else { "downloadBandwidthMbps" };
    let mut reader =
        Reader { file, key, drafts, stand_ins: StandIns::default(), lines: HashMap::default() };
    // JSON is YAML, and that reader knows its lines.
    let read = yaml::parse(text).and_then(|root| reader.add_children(&root, None));
    read.map_err(|error| in_file(file, error.place.line, error.problem.replace("YAML", "JSON")))?;
    Ok(reader.stand_ins)
}

struct Reader<'a> {
    file: &'a str,
    /// That of the rate in the direction that is wanted.
    key: &'a str,
    drafts: &'a mut Vec<Draft>,
    stand_ins: StandIns,
    /// Where each name stands.
    lines: HashMap<String, u64>,
}

impl Reader<'_> {
    fn add_children(&mut self, children: &Node, parent: Option<&String>) -> Result<()> {
        // Some programs write no children as an empty list.
        if children.items().is_empty() {
            return Ok(());
        }
        children.entries()?.iter().try_for_each(|(name, node)| self.add(name, node, parent))
    }

    fn add(&mut self, name: &str, node: &Node, parent: Option<&String>) -> Result<()> {
        let name = String::from_text(name.trim()).map_err(|problem| node.error(problem))?;
        let (table, key, line) = (node.open_table()?, self.key, node.place.line);
        if let Some(first) = self.lines.insert(name.clone(), line) {
            return Err(
                node.error(format!("the name `{name}` is also on line {first}; rename one"))
            );
        }
        let says = |key, word: &str| {
            table
                .get(key)
                .is_some_and(|own| own.text().is_ok_and(|own| own.eq_ignore_ascii_case(word)))
        };
        let is_virtual = says("virtual", "true") || says("type", "virtual");
        if is_virtual {
            self.stand_ins.insert(name.clone(), parent.cloned());
        } else {
            let rate = table
                .get(key)
                .ok_or_else(|| node.error(format!("`{name}` has no `{key}`; add it")))?;
            let max = mbps::parse(rate.text()?, false)
                .and_then(|max| {
                    max.ok_or(format!(
                        "`{name}` could send nothing; give it a rate, or make it `virtual`"
                    ))
                })
                .map_err(|problem| rate.error(problem))?;
            let place = Place { line, path: self.file.to_owned() };
            let mut draft =
                Draft::new(name.clone(), place, Share { max: Some(max), ..Share::UNLIMITED }, None);
            (draft.parent, draft.is_imported) = (parent.cloned(), true);
            self.drafts.push(draft);
        }
        let parent = if is_virtual { parent } else { Some(&name) };
        table.get("children").map_or(Ok(()), |children| self.add_children(children, parent))
    }
}
