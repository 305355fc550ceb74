//! Giving the slow path the frames that cannot be forwarded as they are.

use std::sync::Arc;

use laneway_packet::{DropCounts, DropReason};
use laneway_qos::ChosenClass;
use laneway_qos::ring::Producer;
use laneway_qos::units::Nanos;

use super::Exception;
use crate::dpdk::Mbuf;
use crate::route::{LinkId, Peers, PuntQueue};

/// A frame for the slow path, without its tags.
pub struct Punt {
    pub mbuf: Mbuf,
    pub link: LinkId,
    pub reason: DropReason,
    pub arrival: Nanos,
    pub class: ChosenClass,
}

/// An lcore's rings to the slow path, one for each [`PuntQueue`].
pub struct PuntRings {
    pub rings: Vec<Producer<Punt>>,
    /// Set if Linux takes the router's own traffic.
    pub peers: Option<Arc<Peers>>,
}

impl PuntRings {
    /// Each of `exceptions` goes to the slow path, or else is counted and added to `to_free`. With
    /// `has_chosen_classes`, rules have given each one a class.
    #[inline(never)]
    pub fn punt_or_drop(
        &mut self,
        exceptions: &mut Vec<Exception>,
        (arrival, has_chosen_classes): (Nanos, bool),
        drops: &mut DropCounts,
        to_free: &mut Vec<Mbuf>,
    ) {
        for Exception { mbuf, link, reason } in exceptions.drain(..) {
            let class = ChosenClass(if has_chosen_classes { mbuf.chosen_class() } else { 0 });
            let punt_queue = match &self.peers {
                None => PuntQueue::of(reason, mbuf.frame()),
                Some(peers) => PuntQueue::with_linux(reason, mbuf.frame(), peers),
            };
            let (mbuf, reason) = match punt_queue {
                None => (mbuf, reason),
                Some(punt_queue) => {
                    match self.rings[punt_queue as usize].push(Punt {
                        mbuf,
                        link,
                        reason,
                        arrival,
                        class,
                    }) {
                        Ok(()) => continue,
                        Err(punt) => (punt.mbuf, punt_queue.overflow(reason)),
                    }
                }
            };
            drops.count(reason, 1);
            to_free.push(mbuf);
        }
    }
}
