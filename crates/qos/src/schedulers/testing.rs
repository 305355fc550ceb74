//! Fixtures for testing schedulers. Class n has DSCP n, and a packet's handle is its number.

#[cfg(test)]
pub use super::scripts::*;
use super::{Discipline, Policy, Scheduler};
use crate::random::Seed;
use crate::settings::{Node, Place, Value};
use crate::units::{BitRate, Nanos};
use crate::{
    Blueprint, Class, Classes, Descriptor, Dscp, Engine, Framing, Link, Metadata, Output, Pacing,
    Packet, Plans,
};

pub const BYTES: u32 = 125;
/// The time that [`BYTES`] take on [`LINK`].
pub const SLOT: u64 = 1000;
pub const LINK: Link = Link {
    rate: BitRate::new(1_000_000_000).unwrap(),
    framing: Framing { overhead: 0, min_frame: 0, ..Framing::ETHERNET },
    max_frame: BYTES,
    vacations: None,
};

pub fn classes(count: usize) -> Classes {
    let class = |n| Class { name: format!("c{n}"), dscp: vec![dscp(n)], ..Class::default() };
    Classes::new((0..count).map(class).collect())
}

fn dscp(class: usize) -> Dscp {
    Dscp::new(class as u8).unwrap()
}

/// Reads `{key: value, key: [value, ...]}`, since this crate knows no YAML.
fn settings(text: &str) -> Node {
    fn items(text: &str) -> impl Iterator<Item = &str> {
        let mut depth = 0;
        let is_separator = move |c| {
            depth += i32::from("[{".contains(c)) - i32::from("]}".contains(c));
            depth == 0 && c == ','
        };
        text[1..text.len() - 1].split(is_separator).filter(|item| !item.trim().is_empty())
    }
    let text = text.trim();
    let entry = |(key, value): (&str, &str)| (key.trim().to_owned(), settings(value));
    let value = match text.chars().next() {
        Some('{') => {
            Value::Map(items(text).map(|own| entry(own.split_once(':').unwrap())).collect())
        }
        Some('[') => Value::List(items(text).map(settings).collect()),
        _ => Value::Text(text.trim_matches('"').to_owned()),
    };
    Node { place: Place::default(), value }
}

pub fn params<D: Discipline>(classes: &Classes, text: &str) -> crate::settings::Result<D> {
    D::read(&settings(text).table(D::KEYS)?, classes)
}

pub fn policy(count: usize, text: &str) -> Policy {
    Policy::read(&settings(text), &classes(count)).unwrap()
}

pub fn engine(count: usize, text: &str) -> Engine<u64> {
    Engine::lone(&policy(count, text), &LINK, count, Seed(1)).unwrap()
}

pub fn scheduler(count: usize, text: &str) -> Box<dyn Scheduler<u64>> {
    Box::new(engine(count, text))
}

pub fn blueprint(count: usize, text: &str, pacing: Pacing) -> Blueprint {
    let (policy, link, seed) = (policy(count, text), LINK, Seed(1));
    let plans = Plans::lone((&policy, &Default::default()), &link, count, seed).unwrap();
    let (classes, flows) = (classes(count), policy.flow_classifier(&link).unwrap());
    Blueprint { classes, flows, rules_choose: false, link, pacing, seed, plans, leaves: 1 }
}

pub fn output(count: usize, text: &str, pacing: Pacing) -> Output<u64> {
    Output::new(blueprint(count, text, pacing), None)
}

pub fn packet(id: u64, class: usize, arrival: u64) -> Packet<u64> {
    let meta = Metadata::new(BYTES, dscp(class)).classified(class, false);
    Packet { handle: id, arrival: Nanos(arrival), meta }
}

pub fn descriptor(id: u64, class: usize) -> Descriptor<u64> {
    Descriptor::new(id, BYTES as u16, BYTES as u16 - 14, dscp(class))
}

pub fn offer(output: &mut Output<u64>, id: u64, class: usize, arrival: u64) {
    output.offer(id, Nanos(arrival), descriptor(id, class).info());
}
