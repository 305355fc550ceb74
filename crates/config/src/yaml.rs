//! Parsing YAML into a tree of settings. Nothing else in the crate sees YAML.

use std::borrow::Cow;
use std::fmt;

use laneway_qos::settings::{Node, Place, Result, Value, unmarked_encoding};
use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_saphyr::Spanned;

/// Keys, values, lists and maps, with those that aliases repeat. A route takes five.
const MAX_VALUES: usize = 1_000_000;
const MAX_DEPTH: usize = 64;
const MAX_ALIASES: usize = 200_000;
/// Of all keys and values together, once aliases are expanded.
const MAX_TEXT_BYTES: usize = 64 << 20;
/// Every value keeps its own path, so a long one is cut short.
const LONGEST_PATH: usize = 200;

/// Parses one document.
pub fn parse(text: &str) -> Result<Node> {
    let options = serde_saphyr::options! {
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_nodes: MAX_VALUES,
            max_events: 4 * MAX_VALUES,
            max_recorded_anchor_events: 4 * MAX_VALUES,
            max_depth: MAX_DEPTH,
            max_aliases: MAX_ALIASES,
            max_anchors: MAX_ALIASES,
            max_merge_keys: MAX_ALIASES,
            max_total_scalar_bytes: MAX_TEXT_BYTES,
            // A thousand routes may well share one gateway's anchor.
            enforce_alias_anchor_ratio: false,
        },
        strict_booleans: true,
        non_finite_float_policy: serde_saphyr::options::NonFiniteFloatPolicy::AsString,
    };
    // Text pasted from a web page has no-break spaces where YAML needs plain ones.
    let text = &text.replace('\u{a0}', " ");
    match serde_saphyr::from_str_with_options::<Spanned<Raw>>(text, options) {
        Ok(root) => Ok(to_node(root, String::new(), text)),
        Err(error) => Err(syntax_error(&error, text)),
    }
}

/// Decodes a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let encoding = unmarked_encoding(bytes).unwrap_or(encoding_rs::UTF_8);
    let (text, encoding, damaged) = encoding.decode(bytes);
    if !damaged || encoding != encoding_rs::UTF_8 {
        return text;
    }
    // Legacy code pages mostly agree on these two. Other bytes become U+FFFD, which is harmless in
    // a comment and refused in a value.
    let legacy = |byte: &u8| match byte {
        0xa0 | 0xb5 => char::from(*byte),
        _ => char::REPLACEMENT_CHARACTER,
    };
    let chunks = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).utf8_chunks();
    chunks
        .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().map(legacy)))
        .collect()
}

/// The limit that the file has passed, and the cure.
fn limit_passed(error: &serde_saphyr::Error) -> Option<String> {
    use serde_saphyr::Error::{AliasReplayLimitExceeded, AliasReplayStackDepthExceeded};
    use serde_saphyr::budget::BudgetBreach::*;
    let too_deep = || {
        format!("it is nested more than {MAX_DEPTH} deep; look for a bracket that is not closed")
    };
    Some(match (error.budget_breach(), error.original_error()) {
        (Some(Depth { .. }), _) | (_, AliasReplayStackDepthExceeded { .. }) => too_deep(),
        // The scanner, which reads ahead through brackets, has only these words for it.
        _ if error.to_string().starts_with("recursion limit exceeded") => too_deep(),
        (Some(Aliases { .. } | Anchors { .. } | MergeKeys { .. }), _) => {
            format!("it has more than {MAX_ALIASES} aliases or anchors; write the values out")
        }
        (Some(ScalarBytes { .. } | RecordedAnchorBytes { .. }), _) => {
            format!("its aliases expand to more than {} MiB; use fewer", MAX_TEXT_BYTES >> 20)
        }
        (Some(_), _) | (_, AliasReplayLimitExceeded { .. }) => format!(
            "it has more than {MAX_VALUES} values, counting those that aliases repeat; \
             put the routes in a `file`, or use fewer aliases"
        ),
        _ => return None,
    })
}

fn syntax_error(error: &serde_saphyr::Error, text: &str) -> laneway_qos::settings::SettingError {
    let line = error.location().map_or(0, |location| location.line());
    if let Some(problem) = limit_passed(error) {
        return Place { line, path: String::new() }.error(problem);
    }
    // The parser blames the line on which it was still reading a value.
    let indented_by_tab = |source: &str| source.trim_start_matches(' ').starts_with('\t');
    let mut nearby = (1..).zip(text.lines()).skip((line as usize).saturating_sub(1)).take(2);
    let tab = nearby.find(|(_, source)| indented_by_tab(source)).map(|(line, _)| line);
    let message = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
    let cure = if message.contains("duplicate") {
        "keep one of the two"
    } else if tab.is_some() {
        "indent with spaces, not tabs"
    } else {
        "check the indentation, brackets and quotes on this line and the one before"
    };
    let path = String::new();
    Place { line: tab.unwrap_or(line), path }
        .error(format!("this is not usable YAML ({message}); {cure}"))
}

enum Raw {
    Empty,
    Text(String),
    /// A number or a switch. Its spelling is taken from the source, since `1.10` is not `1.1`.
    Typed,
    List(Vec<Spanned<Raw>>),
    Map(Vec<(Spanned<String>, Spanned<Raw>)>),
}

fn to_node(raw: Spanned<Raw>, mut path: String, source: &str) -> Node {
    if let Some((end, _)) = path.char_indices().nth(LONGEST_PATH) {
        path = format!("{}...", &path[..end]);
    }
    let value = match raw.value {
        Raw::Empty => Value::Empty,
        Raw::Text(text) => Value::Text(text),
        Raw::Typed => {
            let span = raw.defined.span();
            let start = span.byte_offset().unwrap_or(0) as usize;
            let spelling = source.get(start..start + span.byte_len().unwrap_or(0) as usize);
            Value::Text(spelling.unwrap_or_default().to_owned())
        }
        Raw::List(items) => {
            let item = |(index, item)| to_node(item, format!("{path}[{index}]"), source);
            Value::List(items.into_iter().enumerate().map(item).collect())
        }
        Raw::Map(entries) => {
            let entry = |(key, value): (Spanned<String>, _)| {
                let dot = if path.is_empty() { "" } else { "." };
                let mut node = to_node(value, format!("{path}{dot}{}", key.value), source);
                node.place.line = key.defined.line();
                (key.value, node)
            };
            Value::Map(entries.into_iter().map(entry).collect())
        }
    };
    let line = raw.referenced.line();
    Node { place: Place { line, path }, value }
}

impl<'de> Deserialize<'de> for Raw {
    fn deserialize<D: Deserializer<'de>>(input: D) -> std::result::Result<Self, D::Error> {
        input.deserialize_any(RawVisitor)
    }
}

struct RawVisitor;

macro_rules! visit_typed {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E>(self, _: $type) -> std::result::Result<Raw, E> {
            Ok(Raw::Typed)
        }
    )*};
}

impl<'de> Visitor<'de> for RawVisitor {
    type Value = Raw;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value, a list or a map")
    }

    visit_typed!(visit_bool: bool, visit_f64: f64);
    visit_typed!(visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128);

    fn visit_unit<E>(self) -> std::result::Result<Raw, E> {
        Ok(Raw::Empty)
    }

    fn visit_str<E>(self, text: &str) -> std::result::Result<Raw, E> {
        Ok(Raw::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> std::result::Result<Raw, A::Error> {
        let items = std::iter::from_fn(|| list.next_element().transpose());
        items.collect::<std::result::Result<_, _>>().map(Raw::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> std::result::Result<Raw, A::Error> {
        let entries = std::iter::from_fn(|| map.next_entry().transpose());
        entries.collect::<std::result::Result<_, _>>().map(Raw::Map)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scalars_keep_their_spelling_and_their_line() {
        let root = parse("# \u{b5}\na: &x [010, 1.10, 0x2e, true, no]\nb:\n  c: *x\n").unwrap();
        let b = root.open_table().unwrap().get("b").unwrap();
        let c = b.open_table().unwrap().get("c").unwrap();
        let spellings: Vec<_> = c.items().iter().map(|n| n.text().unwrap()).collect();
        assert_eq!(spellings, ["010", "1.10", "0x2e", "true", "no"]);
        assert_eq!((b.place.line, c.place.line), (3, 4));
        assert_eq!(c.items()[1].place.path, "b.c[1]");
    }

    #[test]
    fn a_repeated_key_is_named_with_its_line() {
        let error = parse("a: 1\nb: 2\na: 3\n").unwrap_err();
        assert_eq!(error.place.line, 3);
        assert!(error.problem.contains("keep one"), "{error}");
    }
}
