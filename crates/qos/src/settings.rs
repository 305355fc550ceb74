//! A tree of settings that remembers where each was written, whatever format it came from.
//!
//! Scalars stay text until someone asks for a type, so `010` may be a name and `0.1` is exact.
//! Each part of the router reads its own keys, and every error names its line and key.

mod scalar;

use std::fmt;

pub use scalar::FromText;

/// A setting's line and key path, for error messages. All places compare equal, since a setting
/// that has only moved is unchanged.
#[derive(Clone, Debug, Default, Eq)]
pub struct Place {
    /// Counted from 1; 0 where there is no line to name.
    pub line: u64,
    /// Such as `ports[1].rate`.
    pub path: String,
}

impl PartialEq for Place {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Place {
    /// An error here. `problem` gives the cause and then the cure.
    pub fn error(&self, problem: impl Into<String>) -> SettingError {
        SettingError { place: self.clone(), problem: crate::text::abridged(problem.into()) }
    }
}

/// The error for a setting that cannot be used: where it is, and what is wrong.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct SettingError {
    pub place: Place,
    pub problem: String,
}

impl fmt::Display for SettingError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.place.line > 0 {
            write!(f, "line {}: ", self.place.line)?;
        }
        if !self.place.path.is_empty() {
            write!(f, "{}: ", self.place.path)?;
        }
        f.write_str(&self.problem)
    }
}

/// The result of reading a setting.
pub type Result<T> = std::result::Result<T, SettingError>;

/// One setting in the tree: its value, and where it was written.
#[derive(Clone, Debug)]
pub struct Node {
    pub place: Place,
    pub value: Value,
}

/// What a [`Node`] holds: nothing, a scalar as text, a list or a map.
#[derive(Clone, Debug)]
pub enum Value {
    Empty,
    Text(String),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

impl Node {
    pub fn error(&self, problem: impl Into<String>) -> SettingError {
        self.place.error(problem)
    }

    pub fn text(&self) -> Result<&str> {
        match &self.value {
            Value::Text(text) => Ok(text),
            Value::Empty => Err(self.error("the value is missing; write one, or remove the key")),
            Value::List(_) => Err(self.error("this is a list; write a single value")),
            Value::Map(_) => Err(self.error("this has keys of its own; write a single value")),
        }
    }

    pub fn parse<T: FromText>(&self) -> Result<T> {
        T::from_text(self.text()?.trim()).map_err(|problem| self.error(problem))
    }

    /// Parses a value that must lie in `range`.
    pub fn parse_in<T>(&self, range: std::ops::RangeInclusive<T>) -> Result<T>
    where
        T: FromText + PartialOrd + fmt::Display,
    {
        let value = self.parse()?;
        if range.contains(&value) {
            return Ok(value);
        }
        let (least, most) = range.into_inner();
        Err(self.error(format!("{value} is out of range; write a value from {least} to {most}")))
    }

    /// Picks the entry of `choices` that this names, in any case.
    pub fn choice<T: Clone>(&self, choices: &[(&str, T)]) -> Result<T> {
        let text = self.text()?;
        let found = choices.iter().find(|(n, _)| n.eq_ignore_ascii_case(text));
        found.map(|(_, value)| value.clone()).ok_or_else(|| {
            let cure = suggest(text, choices.iter().map(|(name, _)| *name));
            self.error(format!("`{text}` is unknown; {cure}"))
        })
    }

    /// The items of a list. A lone value counts as a list of one.
    pub fn items(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            Value::Empty => &[],
            _ => std::slice::from_ref(self),
        }
    }

    /// The entries of a map whose keys the user chooses.
    pub fn entries(&self) -> Result<&[(String, Node)]> {
        match &self.value {
            Value::Map(entries) => Ok(entries),
            Value::Empty => Ok(&[]),
            _ => Err(self.error("keys are expected here; write `key: value` pairs")),
        }
    }

    /// A map that may hold only `keys`.
    pub fn table(&self, keys: &[&str]) -> Result<Table<'_>> {
        let table = self.open_table()?;
        match table.entries.iter().find(|(k, _)| !keys.contains(&&**k)) {
            Some((key, node)) => {
                let cure = suggest(key, keys.iter().copied());
                Err(node.error(format!("unknown key `{key}`; {cure}")))
            }
            None => Ok(table),
        }
    }

    /// A map whose keys are not yet checked, for when one of them decides the others.
    pub fn open_table(&self) -> Result<Table<'_>> {
        Ok(Table { place: &self.place, entries: self.entries()? })
    }
}

/// A map of settings.
#[derive(Clone, Copy, Debug)]
pub struct Table<'a> {
    pub place: &'a Place,
    entries: &'a [(String, Node)],
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<&'a Node> {
        let entry = self.entries.iter().find(|(k, _)| k == key);
        entry.map(|(_, node)| node)
    }

    /// `example` is a value to show if the key is missing.
    pub fn require(&self, key: &str, example: &str) -> Result<&'a Node> {
        self.get(key).ok_or_else(|| {
            let problem = format!("`{key}` is missing; add it, as in `{key}: {example}`");
            self.place.error(problem)
        })
    }

    /// Applies `read` to the key's value, if the key is there.
    pub fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(&'a Node) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub fn parse<T: FromText>(&self, key: &str) -> Result<Option<T>> {
        self.read(key, Node::parse)
    }

    /// The items under `key`; none if it is missing.
    pub fn items(&self, key: &str) -> &'a [Node] {
        self.get(key).map_or(&[], Node::items)
    }

    /// Where `key` stands, or where the table does if it is missing.
    pub fn place_of(&self, key: &str) -> &'a Place {
        self.get(key).map_or(self.place, |node| &node.place)
    }

    /// Refuses two keys that exclude each other.
    pub fn at_most_one_of(&self, first: &str, second: &str) -> Result<()> {
        match (self.get(first), self.get(second)) {
            (Some(_), Some(node)) => {
                Err(node.error(format!("`{first}` and `{second}` exclude each other; keep one")))
            }
            _ => Ok(()),
        }
    }
}

/// The cure for an unknown word: the nearest known one, or all of them.
pub fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let word = word.to_lowercase();
    let nearest = known
        .iter()
        .map(|name| (strsim::jaro_winkler(&word, &name.to_lowercase()), name))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((likeness, name)) if likeness > 0.82 => format!("did you mean `{name}`?"),
        Some(_) => format!("use one of: {}", known.join(", ")),
        None => "there is none to choose from".to_owned(),
    }
}

/// UTF-16, if text that has no byte-order mark begins as that would.
pub fn unmarked_encoding(start: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    match start {
        [0, 1..=255, ..] => Some(encoding_rs::UTF_16BE),
        [1..=255, 0, ..] => Some(encoding_rs::UTF_16LE),
        _ => None,
    }
}
