//! A port whose subscribers all have queues, so that a benchmark can time each step of a reload.

use std::time::{Duration, Instant};

use anyhow::Context;
use laneway_config::Config;
use laneway_qos::random::{Random, Seed};
use laneway_qos::tree::{Roster, flow_of, in_turns};
use laneway_qos::units::Nanos;
use laneway_qos::{
    Departures, Descriptor, Footprint, LONGEST_BURST, Output, Pacing, Revision, TxQueueId,
};

const PACING: Pacing = Pacing { horizon: Nanos::from_micros(10), catch_up: Nanos::from_millis(1) };

/// The first port of a configuration, as a router has it, but in virtual time and without buffers.
pub struct BusyTree {
    config: Config,
    /// Its handles are as large as a buffer's address, and like it never null.
    output: Output<std::num::NonZeroU64>,
    footprint: Footprint,
    roster: Roster,
    released: Departures<std::num::NonZeroU64>,
    random: Random,
    now: Nanos,
}

impl BusyTree {
    pub fn new(config: Config) -> anyhow::Result<Self> {
        let shaping = (&config.ports[0].require_link()?, PACING);
        let parts = config.queue_parts(0, shaping, None, Roster::MOST)?;
        let roster = parts.roster.context("the first port has no subscribers")?;
        let (output, footprint) =
            Output::revisable(parts.blueprint, parts.tree, roster.buffers, roster.buffers);
        roster.populate();
        let (released, random) = (Departures::new(LONGEST_BURST), Random::new(Seed(1)));
        Ok(Self { config, output, footprint, roster, released, random, now: Nanos::ZERO })
    }

    pub fn waiting(&self) -> usize {
        self.output.waiting()
    }

    /// One round of the lcore, 20 us after the last: a burst comes, and what is due leaves. Returns
    /// how long it took.
    pub fn round(&mut self) -> Duration {
        let (members, classes) = (self.roster.slots(), &self.config.classes);
        let mut draw = |count: usize| self.random.below(count as u64) as usize;
        let mut burst = Vec::from_iter((0..LONGEST_BURST).map(|_| {
            let dscp = classes[draw(classes.len())].dscp.first().copied().unwrap_or_default();
            let mut packet = Descriptor::new(std::num::NonZeroU64::MIN, 1514, 1500, dscp);
            packet.set_flow(flow_of(members[draw(members.len())], draw(4) as u32));
            packet
        }));
        self.now = self.now + Nanos::from_micros(20);
        let start = Instant::now();
        self.output.offer_burst(&mut burst, self.now, TxQueueId::SCHEDULER);
        self.output.dropped().clear();
        self.output.release(self.now, &mut self.released);
        self.output.dropped().clear();
        self.output.record_sent(&self.released.records, self.now);
        self.released.handles.clear();
        self.released.records.clear();
        start.elapsed()
    }

    /// Reloads it as the router would. Returns how long each step took, with the round after it.
    pub fn reload(&mut self, config: Config) -> anyhow::Result<Vec<Duration>> {
        let shaping = (&config.ports[0].require_link()?, PACING);
        let parts = config.queue_parts(0, shaping, Some(self.roster.clone()), 0)?;
        let roster = parts.roster.context("the first port has no subscribers")?;
        roster.populate();
        let kept = self.config.classes.places_in(&config.classes);
        let mut revision = Revision::new(parts.blueprint, None, &mut self.footprint, &kept, false);
        let (mut turns, mut steps) = (in_turns(parts.edits), Vec::new());
        while !revision.is_finished() {
            let (mut edits, start) = (turns.next(), Instant::now());
            match (&mut edits, self.output.tree()) {
                (Some(edits), Some(tree)) => tree.apply(edits, self.now),
                _ => self.output.revise(&mut revision, [].into_iter(), self.now),
            }
            steps.push(start.elapsed() + self.round());
        }
        (self.config, self.roster) = (config, roster);
        Ok(steps)
    }
}
