//! The simulator: the router's own outputs, driven by discrete events in virtual time.

mod lengths;
mod matching;
mod network;
mod node;
mod observer;
mod packet_log;
mod replications;
mod tcp;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
pub mod tests;
mod token;
mod windows;

pub use lengths::Lengths;
pub use matching::{TraceMatcher, fold_rules, folded_dscp};
pub use network::Network;
pub use observer::While;
pub use packet_log::PacketLog;
pub use replications::{Estimate, Replicated, ReplicationSamples, replicate};
pub use tcp::TcpOutcome;
pub use token::Token;
pub use windows::{Window, Windows};

use crate::traffic::{SizeRange, Stream, TrafficMix};
use laneway_config::Config;
use laneway_packet::DropCounts;
use laneway_qos::settings::{self, Place};
use laneway_qos::tree::Census;
use laneway_qos::units::Nanos;
use laneway_qos::{ClassStats, DelayStats, Link};

/// When arrivals stop, counted from the end of the warm-up. The queues then run until empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    After(Nanos),
    Packets(u64),
}

/// The settings of one simulation: where traffic goes, when it stops, and what is measured.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The port for traffic that has no `path`.
    pub target: usize,
    pub stop: Stop,
    /// Packets that come before this are queued but not counted.
    pub warmup: Nanos,
    pub window: Option<Nanos>,
    pub queue_lengths: bool,
}

impl Options {
    pub fn new(target: usize, stop: Stop) -> Self {
        Self { target, stop, warmup: Nanos::ZERO, window: None, queue_lengths: false }
    }
}

/// The results of one simulation.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// From the end of the warm-up to the last bit sent.
    pub elapsed: Nanos,
    pub drops: DropCounts,
    /// Only the ports that traffic is sent through.
    pub ports: Vec<PortOutcome>,
    /// Only paths of several ports.
    pub paths: Vec<PathOutcome>,
    /// For each traffic entry that is TCP.
    pub tcp: Vec<TcpOutcome>,
    /// The packets that each rule matched.
    pub rules: Vec<u64>,
}

/// A simulation's results at one port.
#[derive(Clone, Debug)]
pub struct PortOutcome {
    pub port: usize,
    pub link: Link,
    pub classes: Vec<ClassStats>,
    /// For each class, the sum of the times from arrival to the last bit.
    pub sojourns: Vec<u128>,
    pub windows: Option<Windows>,
    /// For each class, and then for all together.
    pub lengths: Vec<Lengths>,
    pub subscribers: Option<Census>,
}

/// A simulation's end-to-end results along a path of several ports.
#[derive(Clone, Debug)]
pub struct PathOutcome {
    pub ports: Vec<usize>,
    /// By the class at the first port. A delay is the sum of the waits at every port.
    pub classes: Vec<ClassStats>,
    /// From the first arrival to the last bit's reaching the far end.
    pub transits: Vec<DelayStats>,
    pub windows: Option<Windows>,
}

impl Outcome {
    /// Empty if no traffic is sent through `port`.
    pub fn classes_at(&self, port: usize) -> &[ClassStats] {
        self.ports
            .iter()
            .find(|outcome| outcome.port == port)
            .map_or(&[], |outcome| &outcome.classes)
    }

    /// The port's classes over time, if that was asked for.
    pub fn take_windows_at(&mut self, port: usize) -> Option<Windows> {
        self.ports.iter_mut().find(|outcome| outcome.port == port)?.windows.take()
    }

    /// Pools another replication into this one. Windows stay those of this one.
    fn add(&mut self, other: &Self) {
        fn add_each<T>(ours: &mut [T], theirs: &[T], add: impl Fn(&mut T, &T)) {
            ours.iter_mut().zip(theirs).for_each(|(ours, theirs)| add(ours, theirs));
        }
        self.elapsed = self.elapsed + other.elapsed;
        self.drops.add(&other.drops);
        add_each(&mut self.tcp, &other.tcp, TcpOutcome::add);
        add_each(&mut self.rules, &other.rules, |sum, more| *sum += more);
        add_each(&mut self.ports, &other.ports, |ours, theirs| {
            add_each(&mut ours.classes, &theirs.classes, ClassStats::add);
            add_each(&mut ours.sojourns, &theirs.sojourns, |sum, more| *sum += more);
            add_each(&mut ours.lengths, &theirs.lengths, Lengths::add);
            add_each(ours.subscribers.as_mut_slice(), theirs.subscribers.as_slice(), Census::add);
        });
        add_each(&mut self.paths, &other.paths, |ours, theirs| {
            add_each(&mut ours.classes, &theirs.classes, ClassStats::add);
            add_each(&mut ours.transits, &theirs.transits, DelayStats::add);
        });
    }
}

/// The configuration's traffic, with each entry's sizes clamped to its `range`.
pub fn traffic(
    config: &Config,
    target: usize,
    range: impl Fn(usize) -> SizeRange,
) -> settings::Result<Stream> {
    Ok(mix(config, target, range)?.stream(config.seed))
}

/// The same, ready to be drawn from any seed.
pub fn mix(
    config: &Config,
    target: usize,
    range: impl Fn(usize) -> SizeRange,
) -> settings::Result<TrafficMix> {
    if config.traffic.is_empty() {
        let problem = "there is no traffic; add `traffic: [{dscp: EF, load: 0.5, size: 500}]`";
        return Err(Place::default().error(problem));
    }
    let link =
        |entry: &crate::traffic::Entry| config.ports[entry.first_port(target)].require_link();
    let links: Vec<Link> = config.traffic.iter().map(link).collect::<settings::Result<_>>()?;
    Ok(TrafficMix::new(&config.traffic, |entry| (links[entry], range(entry))))
}

/// One run of the configuration's own traffic, with sizes as drawn.
#[cfg(test)]
pub fn run(
    config: &Config,
    options: &Options,
    progress: &dyn Fn(f64),
) -> settings::Result<Outcome> {
    let stream = traffic(config, options.target, |_| crate::traffic::ANY_SIZE)?;
    Ok(Network::new(config, options)?.run(stream, progress, &mut ()))
}
