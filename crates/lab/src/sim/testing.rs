//! A trace, and the simulator's answer to it, for tests to compare with.

use laneway_config::Config;
use laneway_qos::Dscp;
use laneway_qos::random::{Random, Seed};
use laneway_qos::units::Nanos;

use super::observer::{Observer, PacketTransit};
use super::{Network, Options, Outcome, Stop};
use crate::traffic::Arrival;

/// When each packet started, if it did.
#[derive(Default)]
pub struct Starts(pub Vec<Option<Nanos>>);

impl Observer for Starts {
    fn settled(&mut self, transit: &PacketTransit, start: Option<Nanos>) {
        self.0.resize(self.0.len().max(transit.id as usize + 1), None);
        self.0[transit.id as usize] = start;
    }
}

/// Bursts, ties, and pauses, at a load of about 1 on 8 Gbit/s.
pub fn bursty_trace(seed: u64, packets: usize, largest: u64) -> Vec<Arrival> {
    let (mut random, mut time) = (Random::new(Seed(seed)), Nanos::ZERO);
    let arrival = |_| {
        time = time + Nanos(random.below(4) / 3 * random.below(4 * largest));
        let dscp = Dscp::new([10, 12, 18, 26, 30][random.below(5) as usize]).unwrap();
        Arrival {
            matched: Arrival::UNMATCHED,
            ecn: Default::default(),
            time,
            bytes: 1 + random.below(largest) as u32,
            dscp,
            entry: 0,
            flow: random.below(4) as u32,
        }
    };
    (0..packets).map(arrival).collect()
}

pub fn replay(config: &Config, trace: &[Arrival]) -> Starts {
    replay_with_outcome(config, trace).0
}

pub fn replay_with_outcome(config: &Config, trace: &[Arrival]) -> (Starts, Outcome) {
    let mut starts = Starts::default();
    let network = Network::new(config, &Options::new(0, Stop::Packets(u64::MAX))).unwrap();
    let outcome = network.run(trace.iter().copied(), &|_| (), &mut starts);
    (starts, outcome)
}
