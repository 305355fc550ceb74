//! Changing the ports' trees while they run.

use std::sync::Arc;

use laneway_config::Config;
use laneway_packet::classify::Classifier;
use laneway_qos::tree::{Edit, in_turns};

use super::Router;
use crate::datapath::Request;
use crate::router::edge::EdgeCounts;

impl Router {
    /// What the rules have matched and the subscribers have sent, since the start.
    pub fn edge_counts(&self, with_delays: bool) -> EdgeCounts {
        self.edge.counts(with_delays)
    }

    /// Gives the lcores `rules`, and the rosters' subscribers as `config` tells them apart.
    pub(super) fn send_annotators(&mut self, config: &Config, rules: Option<Arc<Classifier>>) {
        let workers = &mut self.workers;
        self.edge.distribute(config, rules, workers.len(), |lcore, annotator| {
            drop(workers[lcore].ask(Request::Annotator(annotator)))
        });
    }

    /// Has the lcore that schedules `port` make `edits`, a few between each two rounds.
    pub(super) fn edit_tree(&mut self, port: usize, edits: Vec<Edit>) {
        let worker = self.workers.iter_mut().find(|worker| worker.scheduled.contains(&port));
        let Some(worker) = worker else { return };
        in_turns(edits).try_for_each(|turn| worker.ask(Request::Tree(port, turn)).map(drop));
    }
}
