//! The links and directions that a capture holds, and choosing among them.

use laneway_qos::text::abridged;

use super::super::{Direction, Selection};
use super::records::Interface;

/// More are counted with the last, so that a damaged file cannot fill the memory.
const MOST_LINKS: usize = 1024;
const MOST_LISTED: usize = 12;

struct Link {
    /// The file's own number for its interface, and Linux's within a capture of `any`.
    key: (usize, Option<u32>),
    name: String,
    is_wanted: bool,
    /// The records that have no direction, that came in, and that went out.
    records: [u64; 3],
}

/// The links that a capture's records have been seen on, and the user's selection among them.
pub struct Links {
    selection: Selection,
    all: Vec<Link>,
}

impl Links {
    pub fn new(selection: Selection) -> Self {
        Self { selection, all: Vec::new() }
    }

    /// Counts a record, and gives its link's index if it is one of those that were asked for.
    pub fn admit(
        &mut self,
        interfaces: &[Interface],
        key: (usize, Option<u32>),
        direction: Option<Direction>,
    ) -> Option<u16> {
        let known = self.all.iter().position(|link| link.key == key);
        let index = known.unwrap_or_else(|| {
            let number = key.1.map_or(interfaces[key.0].number.to_string(), |own| own.to_string());
            let name =
                interfaces[key.0].name.clone().filter(|name| key.1.is_none() && !name.is_empty());
            let wanted = self.selection.interface.as_ref();
            let is_wanted =
                wanted.is_none_or(|wanted| *wanted == number || Some(wanted) == name.as_ref());
            self.all.truncate(MOST_LINKS - 1);
            self.all.push(Link { key, name: name.unwrap_or(number), is_wanted, records: [0; 3] });
            self.all.len() - 1
        });
        self.all[index].records[direction.map_or(0, |own| 1 + own as usize)] += 1;
        (self.all[index].is_wanted && self.wants(direction)).then_some(index as u16)
    }

    fn wants(&self, direction: Option<Direction>) -> bool {
        self.selection.direction.is_none_or(|wanted| Some(wanted) == direction)
    }

    /// Each link and direction that has records, with how many. Files that were joined repeat names.
    fn choices(&self, only_wanted: bool) -> Vec<(&str, Option<Direction>, u64)> {
        let mut choices: Vec<(&str, _, u64)> = Vec::new();
        for link in self.all.iter().filter(|link| link.is_wanted || !only_wanted) {
            let each =
                [None, Some(Direction::In), Some(Direction::Out)].into_iter().zip(link.records);
            for (direction, count) in
                each.filter(|&(own, count)| count > 0 && (self.wants(own) || !only_wanted))
            {
                match choices.iter_mut().find(|known| (known.0, known.1) == (&link.name, direction))
                {
                    Some(known) => known.2 += count,
                    None => choices.push((&link.name, direction, count)),
                }
            }
        }
        choices
    }

    fn listed(&self, choices: &[(&str, Option<Direction>, u64)]) -> String {
        let options = |&(name, direction, count): &(&str, Option<Direction>, u64)| {
            let name = abridged(name.escape_debug().to_string());
            let interface =
                (self.all.len() > 1 || direction.is_none()).then(|| format!("--interface {name}"));
            let direction =
                direction.map(|own| format!("--direction {}", ["in", "out"][own as usize]));
            format!(
                "`{}` ({count} packets)",
                Vec::from_iter(interface.into_iter().chain(direction)).join(" ")
            )
        };
        let more =
            (choices.len() > MOST_LISTED).then(|| format!("{} more", choices.len() - MOST_LISTED));
        Vec::from_iter(choices.iter().take(MOST_LISTED).map(options).chain(more)).join(", ")
    }

    /// The ways to choose, if what was asked for is more than one queue would see.
    pub fn ambiguity(&self) -> Option<String> {
        Some(self.choices(true))
            .filter(|choices| choices.len() > 1)
            .map(|choices| self.listed(&choices))
    }

    /// Fails if there were records, and none was asked for.
    pub fn check_selection(&self) -> Result<(), String> {
        let all = self.choices(false);
        if all.is_empty() || !self.choices(true).is_empty() {
            Ok(())
        } else if self.selection.direction.is_some() && all.iter().all(|choice| choice.1.is_none())
        {
            Err("it does not say which way its packets went; leave --direction out, or capture with `tcpdump -Q`".to_owned())
        } else {
            Err(format!(
                "no packet is of that interface and direction; the choices are {}",
                self.listed(&all)
            ))
        }
    }
}
