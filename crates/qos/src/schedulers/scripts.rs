//! Drawn scripts of arrivals and departures, for property tests.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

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
