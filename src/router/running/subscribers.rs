//! Changing the ports' trees while they run.

use std::sync::Arc;

use super::Router;
use crate::classify::Classifier;
use crate::config::Config;
use crate::datapath::Request;
use crate::qos::tree::Edit;
use crate::router::edge::EdgeCounts;

/// An lcore makes so many edits between two rounds, in some tens of microseconds.
const EDITS_A_TURN: usize = 256;

impl Router {
    /// What the rules have matched and the subscribers have sent, since the start.
    pub fn edge_counts(&self, with_delays: bool) -> EdgeCounts {
        self.edge.counts(with_delays)
    }

    /// Gives the lcores `rules`, and the rosters' subscribers as `config` tells them apart.
    pub(super) fn send_markings(&mut self, config: &Config, rules: Option<Arc<Classifier>>) {
        let workers = &mut self.workers;
        self.edge.distribute(config, rules, workers.len(), |lcore, marking| {
            drop(workers[lcore].ask(Request::Marking(marking)))
        });
    }

    /// Has the lcore that schedules `port` make `edits`, a few between each two rounds.
    pub(super) fn edit_tree(&mut self, port: usize, edits: Vec<Edit>) {
        let worker = self.workers.iter_mut().find(|worker| worker.scheduled.contains(&port));
        let (Some(worker), mut edits) = (worker, edits.into_iter().peekable()) else { return };
        while edits.peek().is_some() {
            let mut cost = 0;
            let some = std::iter::from_fn(|| {
                let edit = edits.next_if(|_| cost < EDITS_A_TURN)?;
                cost += edit.cost();
                Some(edit)
            });
            if worker.ask(Request::Tree(port, some.collect())).is_none() {
                return;
            }
        }
    }
}
