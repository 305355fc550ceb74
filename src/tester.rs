//! The built-in traffic generator, and the probe that measures its frames when they come back.
//!
//! `traffic_plan` decides what to send and to which addresses. An lcore then calls its [`Tester`] in
//! its loop, so `generator` and `probe` allocate nothing, take no lock and log nothing.

mod generator;
mod probe;
mod traffic_plan;

use laneway_qos::units::Nanos;

pub use generator::{Generator, GeneratorRun, GeneratorStats};
pub use probe::{LatencyProbe, ProbeStats};
pub use traffic_plan::{PlanError, PortView, TrafficOptions, TrafficPlan};

use crate::dpdk::{Clock, Mbuf};

/// How long a generator that is behind gets to send the rest of its plan.
const GENERATOR_GRACE: Nanos = Nanos::from_millis(250);

/// One lcore's generator and probe. Mostly it has neither, and each call is then one test.
#[derive(Default)]
pub struct Tester {
    pub generator: Option<Generator>,
    pub probe: Option<Box<LatencyProbe>>,
}

impl Tester {
    /// Sends what is due by `now`.
    #[inline(always)]
    pub fn play(&mut self, now: Nanos) {
        self.generator.iter_mut().for_each(|generator| generator.play(now));
    }

    /// Measures and frees the stamped frames among those that were `received` at `port`.
    #[inline(always)]
    pub fn intercept(
        &mut self,
        port: usize,
        clock: &Clock,
        received: &mut Vec<Mbuf>,
        to_free: &mut Vec<Mbuf>,
    ) {
        if let Some(probe) = self.probe.as_mut().filter(|probe| probe.port == port) {
            probe.take(clock.now(), received, to_free);
            Mbuf::free_all(to_free);
        }
    }

    pub fn discard_returned(&mut self) {
        self.generator.iter_mut().for_each(Generator::discard_returned);
    }

    /// Whether it still has packets to send after the run's `end`, and time in which to send them.
    #[cold]
    pub fn is_behind(&mut self, now: Nanos, end: Nanos) -> bool {
        now < end + GENERATOR_GRACE
            && self.generator.as_mut().is_some_and(|generator| !generator.is_finished())
    }

    pub fn rests_until(&mut self, time: Nanos) -> bool {
        self.generator.as_mut().and_then(Generator::next_due).is_none_or(|due| due > time)
    }
}
