//! Writing a configuration back with one more policy, in use at one port.

use laneway_qos::settings::{self, Node, Value};
use serde_json::{Map, Value as Json};

use super::yaml;

/// The new text, and whether it is the old one with only that change, comments and all.
pub fn with_policy(
    text: &str,
    port: usize,
    name: &str,
    parameters: &Json,
) -> settings::Result<(String, bool)> {
    let root = yaml::parse(text)?;
    let mut wanted = plain(&root);
    wanted["policies"][name] = plain(&yaml::parse(&parameters.to_string())?);
    let ports = &mut wanted["ports"];
    (if ports.is_array() { &mut ports[port] } else { ports })["policy"] = name.into();

    // Editing YAML as text can go wrong in many ways, so the result is read back and compared.
    let edited = edit(text, &root, port, name, &flow(parameters));
    Ok(match edited.filter(|edited| yaml::parse(edited).is_ok_and(|read| plain(&read) == wanted)) {
        Some(edited) => (edited, true),
        None => (String::from_iter(wanted.as_object().into_iter().flatten().map(section)), false),
    })
}

fn edit(text: &str, root: &Node, port: usize, name: &str, parameters: &str) -> Option<String> {
    let ending = if text.contains("\r\n") { "\r\n" } else { "\n" };
    let mut lines: Vec<String> = text.lines().map(str::to_owned).collect();
    let index = |node: &Node| (node.place.line as usize).checked_sub(1);
    let root = root.open_table().ok()?;

    let port = root.items("ports").get(port)?.open_table().ok()?;
    if let Some(old) = port.get("policy") {
        let line = lines.get_mut(index(old)?)?;
        let key = line.find("policy:")? + "policy:".len();
        let value = key + line[key..].find(old.text().ok()?)?;
        line.replace_range(value..value + old.text().ok()?.len(), name);
    } else {
        let line = lines.get_mut(index(port.get("name")?)?)?;
        let key = line.find("name:")?;
        let between = if line[..key].contains('{') {
            ", ".to_owned()
        } else {
            format!("{ending}{:key$}", "")
        };
        line.insert_str(key, &format!("policy: {name}{between}"));
    }

    match root.get("policies") {
        None => lines.push(format!("{ending}policies:{ending}  {name}: {parameters}")),
        Some(policies) => {
            let first =
                policies.entries().ok()?.first().and_then(|(_, first)| lines.get(index(first)?));
            let indent = first.map_or(2, |line| line.len() - line.trim_start().len());
            let line = lines.get_mut(index(policies)?)?;
            let key = line.find("policies:")? + "policies:".len();
            match line[key..].trim_start().starts_with('{') {
                true => line.insert_str(
                    key + line[key..].find('{')? + 1,
                    &format!("{name}: {parameters}, "),
                ),
                false => line.push_str(&format!("{ending}{:indent$}{name}: {parameters}", "")),
            }
        }
    }
    Some(lines.join(ending) + ending)
}

/// The settings without their places, and with every scalar as text.
fn plain(node: &Node) -> Json {
    match &node.value {
        Value::Empty => Json::Null,
        Value::Text(text) => text.as_str().into(),
        Value::List(items) => items.iter().map(plain).collect(),
        Value::Map(entries) => entries
            .iter()
            .map(|(key, value)| (key.clone(), plain(value)))
            .collect::<Map<_, _>>()
            .into(),
    }
}

fn section((key, value): (&String, &Json)) -> String {
    let lines = match value {
        Json::Array(items) if !items.is_empty() => {
            Vec::from_iter(items.iter().map(|item| format!("\n  - {}", flow(item))))
        }
        Json::Object(entries) if !entries.is_empty() => {
            entries.iter().map(|entry| format!("\n  {}", pair(entry))).collect()
        }
        _ => vec![format!(" {}", flow(value))],
    };
    format!("{key}:{}\n", lines.concat())
}

/// On one line, as people write YAML.
pub fn flow(value: &Json) -> String {
    let bare = |text: &str| {
        text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c))
    };
    match value {
        Json::String(text) if bare(text) && !text.eq_ignore_ascii_case("null") => text.clone(),
        Json::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(flow)).join(", ")),
        Json::Object(entries) => {
            format!("{{{}}}", Vec::from_iter(entries.iter().map(pair)).join(", "))
        }
        other => other.to_string(),
    }
}

fn pair((key, value): (&String, &Json)) -> String {
    format!("{}: {}", flow(&key.as_str().into()), flow(value))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    #[test]
    fn any_layout_gets_the_policy_and_usual_ones_keep_their_comments() {
        let parameters = serde_json::json!({"scheduler": "priority", "limit": [7]});
        for (text, kept) in [
            (
                "ports:\n  - name: a\n  - name: b # wan\n    policy: 'p'\npolicies: # all\n    p: {scheduler: fifo}\n",
                true,
            ),
            ("ports:\r\n- {name: a}\r\n- name: b # wan\r\n", true),
            (
                "policies: {p: {scheduler: fifo}}\nports:\n  - {name: a}\n  - {rate: 1G, name: b} # wan",
                true,
            ),
            (
                "ports: [{name: a, policy: p}, {name: b, policy: p}] # wan\npolicies: {p: {scheduler: fifo}, 'x: y': {scheduler: fifo}}",
                false,
            ),
            (
                "{\"ports\": [{\"name\": \"a\", \"mac\": \"02:00:00:00:00:01\"}, {\"name\": \"b\"}]}",
                false,
            ),
        ] {
            let (written, same) = with_policy(text, 1, "new", &parameters).unwrap();
            let (before, after) = (Config::parse(text).unwrap(), Config::parse(&written).unwrap());
            assert_eq!((same, written.contains("# wan")), (kept, kept), "{written}");
            assert_eq!(
                (after.policy_name(&after.ports[1]), after.policy(&after.ports[1]).scheduler()),
                (Some("new"), "priority")
            );
            assert_eq!(after.policy_name(&after.ports[0]), before.policy_name(&before.ports[0]));
            assert_eq!(
                (after.policies.len(), after.ports[0].mac),
                (before.policies.len() + 1, before.ports[0].mac)
            );
        }
    }
}
