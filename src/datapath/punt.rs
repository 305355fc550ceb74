//! Giving the slow path the frames that cannot be forwarded as they are.

use super::Exception;
use crate::dpdk::Mbuf;
use crate::packet::{DropCounts, DropReason};
use crate::ring::Producer;
use crate::route::{Lane, LinkId};
use crate::units::Nanos;

/// A frame for the slow path, without its tags.
pub struct Punt {
    pub mbuf: Mbuf,
    pub link: LinkId,
    pub reason: DropReason,
    pub arrival: Nanos,
}

/// An lcore's rings to the slow path, one for each [`Lane`].
pub struct Punts(pub Vec<Producer<Punt>>);

impl Punts {
    /// Each of `exceptions` goes to the slow path, or else is counted and added to `garbage`.
    #[inline(never)]
    pub fn sort_out(
        &mut self,
        exceptions: &mut Vec<Exception>,
        arrival: Nanos,
        drops: &mut DropCounts,
        garbage: &mut Vec<Mbuf>,
    ) {
        for Exception { mbuf, link, reason } in exceptions.drain(..) {
            let (mbuf, reason) = match Lane::of(reason, mbuf.frame()) {
                None => (mbuf, reason),
                Some(lane) => {
                    match self.0[lane as usize].push(Punt { mbuf, link, reason, arrival }) {
                        Ok(()) => continue,
                        Err(punt) => (punt.mbuf, lane.overflow(reason)),
                    }
                }
            };
            drops.count(reason, 1);
            garbage.push(mbuf);
        }
    }
}
