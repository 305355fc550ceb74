//! Converting the output of `ip -json route` into the lines that `ip route` would have printed.

use std::fmt::{self, Write};

use serde::de::{Deserialize, Deserializer, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::Checked;

/// One line for each route. There may be several lists, as when both IP versions were saved.
pub fn to_lines(json: &str) -> Checked<String> {
    let lists = serde_json::Deserializer::from_str(json).into_iter::<Lines>();
    lists.map(|list| list.map(|lines| lines.0)).collect::<Result<_, _>>().map_err(|error| {
        format!("this is not what `ip -json route` prints ({error}); save that, or the output of `ip route`")
    })
}

/// JSON routes as lines of text. They are converted one at a time, since a tree of a million would
/// take gigabytes.
struct Lines(String);

impl<'de> Deserialize<'de> for Lines {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(Self(String::new()))
    }
}

impl<'de> Visitor<'de> for Lines {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list of routes")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut routes: A) -> Result<Self, A::Error> {
        while let Some(route) = routes.next_element::<Map<String, Value>>()? {
            let to = route.get("dst").ok_or_else(|| serde::de::Error::missing_field("dst"))?;
            route.get("type").into_iter().chain([to]).for_each(|value| self.write(value));
            self.write_fields(&route);
            self.0.push('\n');
        }
        Ok(self)
    }
}

impl Lines {
    fn write_fields(&mut self, fields: &Map<String, Value>) {
        for (key, value) in fields {
            match key.as_str() {
                "type" | "dst" | "nh_info" | "flow" | "nexthops" => continue,
                "flags" | "metrics" | "family" | "host" => {}
                "gateway" => self.word("via"),
                "protocol" => self.word("proto"),
                "prefsrc" => self.word("src"),
                "congestion" => self.word("congctl"),
                key => self.word(key),
            }
            self.write(value);
        }
        for hop in fields.get("nexthops").and_then(Value::as_array).into_iter().flatten() {
            self.word("nexthop");
            self.write(hop);
        }
    }

    fn write(&mut self, value: &Value) {
        match value {
            Value::Null => {}
            Value::String(text) => self.word(text),
            Value::Array(items) => items.iter().for_each(|item| self.write(item)),
            Value::Object(fields) => self.write_fields(fields),
            other => _ = write!(self.0, "{other} "),
        }
    }

    fn word(&mut self, word: &str) {
        self.0.push_str(word);
        self.0.push(' ');
    }
}
