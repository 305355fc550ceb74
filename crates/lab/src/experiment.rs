//! Experiments that take many runs: comparing policies, and planning one.

mod budget;
pub mod compare;
mod confirm;
pub mod plan;
mod proofs;
mod replay;

pub use budget::Budget;
use proofs::Proofs;

use crate::traffic::Demand;
use laneway_config::Config;

/// The configuration with every entry's rate multiplied. TCP has no rate of its own, and stays as it is.
pub fn at_load(config: &Config, factor: f64) -> Config {
    let scale = |demand: &mut Demand| match demand {
        Demand::Load(value) | Demand::BitsPerSecond(value) => *value *= factor,
    };
    let mut config = config.clone();
    for entry in config.traffic.iter_mut().filter(|entry| entry.tcp.is_none()) {
        scale(&mut entry.demand);
        entry.bucket.iter_mut().for_each(|bucket| scale(&mut bucket.rate));
    }
    config
}
