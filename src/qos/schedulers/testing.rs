//! Fixtures for testing schedulers. Class n has DSCP n, and a packet's handle is its number.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{Discipline, Policy, Scheduler};
use crate::config::yaml;
use crate::qos::{
    Blueprint, Class, Classes, Descriptor, Dscp, Engine, Framing, Link, Output, Pacing, Packet,
    Plans,
};
use crate::random::Seed;
use crate::units::{BitRate, Nanos};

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

pub fn params<D: Discipline>(classes: &Classes, text: &str) -> crate::settings::Result<D> {
    D::read(&yaml::parse(text)?.table(D::KEYS)?, classes)
}

pub fn policy(count: usize, text: &str) -> Policy {
    Policy::read(&yaml::parse(text).unwrap(), &classes(count)).unwrap()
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
    let mut packet = Packet::new(id, Nanos(arrival), BYTES, dscp(class));
    packet.meta = packet.meta.classified(class, false);
    packet
}

pub fn descriptor(id: u64, class: usize) -> Descriptor<u64> {
    Descriptor::new(id, BYTES as u16, BYTES as u16 - 14, dscp(class))
}

pub fn offer(output: &mut Output<u64>, id: u64, class: usize, arrival: u64) {
    output.offer(id, Nanos(arrival), descriptor(id, class).info());
}

/// One event in a test's script: a packet arrives in a class, or one departs.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Arrive(usize),
    Depart,
}

/// Scripts that range from light load to heavy overload.
pub fn steps(classes: usize) -> impl Strategy<Value = Vec<Step>> {
    (1..6u32).prop_flat_map(move |pressure| {
        let step =
            prop_oneof![pressure => (0..classes).prop_map(Step::Arrive), 2 => Just(Step::Depart)];
        prop::collection::vec(step, 0..400)
    })
}

pub fn seeded() -> Config {
    Config {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
