//! Changing the ports' trees while they run.

use std::sync::Arc;

use super::Router;
use crate::classify::Classifier;
use crate::config::Config;
use crate::datapath::Request;
use crate::dpdk::Mbuf;
use crate::qos::tree::Edit;
use crate::router::edge::EdgeCounts;

/// An lcore makes so many edits between two rounds, in some tens of microseconds.
const EDITS_A_TURN: usize = 512;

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

    /// Makes more schedulers for the subscribers that have queues.
    pub(super) fn tend_subscribers(&mut self) {
        for port in 0..self.ports.len() {
            let Some(roster) = &mut self.edge.rosters[port] else { continue };
            let (edits, missed) = (roster.top_up(), roster.packets_without_policy());
            let is_worse = std::mem::replace(&mut self.ports[port].without_policy, missed) < missed;
            if is_worse
                && roster.lacks_memory()
                && !std::mem::replace(&mut self.warned_of_memory, true)
            {
                log::warn!(
                    "port {}: more subscribers have queues than there is memory for schedulers, so some \
                     get a plain queue; raise `subscribers.memory`, or lower their policy's limits",
                    self.config.ports[port].name
                );
            }
            self.edit_tree(port, edits);
        }
    }

    pub(super) fn edit_tree(&mut self, port: usize, edits: Vec<Edit<Mbuf>>) {
        let worker = self.workers.iter_mut().find(|worker| worker.scheduled.contains(&port));
        let Some((worker, roster)) = worker.zip(self.edge.rosters[port].as_mut()) else { return };
        let mut edits = edits.into_iter().peekable();
        while edits.peek().is_some() {
            match worker.ask(Request::Tree(port, edits.by_ref().take(EDITS_A_TURN).collect())) {
                Some(Request::Tree(_, applied)) => roster.note_applied(&applied),
                _ => return,
            }
        }
    }
}
