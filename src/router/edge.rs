//! The control thread's record of the rules and the subscribers that the lcores have.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use laneway_config::Config;
use laneway_packet::classify::{Classifier, Directory};
use laneway_qos::Footprint;
use laneway_qos::tree::{Census, Roster};

use crate::datapath::{Annotator, Rules};

/// What the rules have matched, and what the subscribers have sent.
#[derive(Clone, Debug, Default)]
pub struct EdgeCounts {
    /// Each rule's name and packets, in order.
    pub rules: Vec<(String, u64)>,
    /// For each port.
    pub subscribers: Vec<Option<Census>>,
}

impl EdgeCounts {
    /// What was counted after `earlier`.
    pub fn since(mut self, earlier: &Self) -> Self {
        let before: HashMap<_, _> =
            earlier.rules.iter().map(|(name, count)| (name, *count)).collect();
        for (name, count) in &mut self.rules {
            *count = count.saturating_sub(before.get(name).copied().unwrap_or(0));
        }
        for (census, before) in self.subscribers.iter_mut().zip(&earlier.subscribers) {
            census.iter_mut().zip(before).for_each(|(census, before)| census.subtract(before));
        }
        self
    }
}

/// The rules' counters, and each port's roster and memory.
#[derive(Default)]
pub struct Edge {
    /// For each port.
    pub rosters: Vec<Option<Roster>>,
    pub footprints: Vec<Footprint>,
    rules: Option<Arc<Classifier>>,
    /// Each lcore's counts.
    counts: Vec<Arc<[AtomicU64]>>,
    /// What the rules of each name had matched by the last reload.
    earlier: HashMap<String, u64>,
}

impl Edge {
    /// Gives each of so many `lcores` the rules of `classifier` and the rosters' subscribers, by way of `give`.
    pub fn distribute(
        &mut self,
        config: &Config,
        classifier: Option<Arc<Classifier>>,
        lcores: usize,
        mut give: impl FnMut(usize, Option<Box<Annotator>>),
    ) {
        let directories =
            Vec::from_iter(config.ports.iter().zip(&self.rosters).map(|(port, roster)| {
                let (subscribers, roster) = port.subscribers.as_ref().zip(roster.as_ref())?;
                Some(Arc::new(Directory::new(subscribers.by, roster.members(), roster.slots())))
            }));
        let is_needed = classifier.is_some() || directories.iter().any(Option::is_some);
        let mut counts = Vec::new();
        for lcore in 0..lcores {
            let rules = classifier.clone().map(Rules::new);
            counts.extend(rules.as_ref().map(|rules| rules.counts.clone()));
            give(
                lcore,
                is_needed.then(|| Box::new(Annotator { rules, directories: directories.clone() })),
            );
        }
        // Only now have the old counters stopped.
        self.earlier = self.rule_counts().into_iter().collect();
        (self.rules, self.counts) = (classifier, counts);
    }

    fn rule_counts(&self) -> Vec<(String, u64)> {
        let rules = self.rules.iter().flat_map(|classifier| &classifier.rules).enumerate();
        Vec::from_iter(rules.map(|(index, rule)| {
            let lately: u64 = self.counts.iter().map(|counts| counts[index].load(Relaxed)).sum();
            (rule.name.clone(), lately + self.earlier.get(&rule.name).unwrap_or(&0))
        }))
    }

    /// Since the start. Reading the subscribers' delays takes most of the time.
    pub fn counts(&self, with_delays: bool) -> EdgeCounts {
        let census = |roster: &Option<Roster>| Some(roster.as_ref()?.census(with_delays));
        EdgeCounts {
            rules: self.rule_counts(),
            subscribers: self.rosters.iter().map(census).collect(),
        }
    }
}
