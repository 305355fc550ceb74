//! Taking a burst of arrivals through the conditioner and into a scheduler.

use super::conditioner::Conditioner;
use super::departures::LONGEST_BURST;
use super::schedulers::BurstScheduler;
use super::{Descriptor, Packet, TxQueueId};
use crate::packet::{DropCounts, DropReason};
use crate::ring::convert_all;
use crate::units::Nanos;

/// How many packets of a burst were dropped, and by what.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BurstDrops {
    pub by_meters: usize,
    pub by_queues: usize,
}

impl BurstDrops {
    #[inline]
    pub fn count_in(self, drops: &mut DropCounts) {
        drops.count(DropReason::Meter, self.by_meters);
        drops.count(DropReason::QueueFull, self.by_queues);
    }
}

/// Scratch space for a burst that has passed its meters.
pub struct Intake<H>(Vec<Packet<H>>);

impl<H> Intake<H> {
    pub fn new() -> Self {
        Self(Vec::with_capacity(LONGEST_BURST))
    }

    /// Queues all of `arrivals`. Each may add one packet, itself or another, to `dropped`. Returns how
    /// many of those a meter dropped.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        conditioner: &mut Conditioner,
        scheduler: &mut dyn BurstScheduler<H>,
        arrivals: &mut Vec<Descriptor<H>>,
        (arrival, tx_queue): (Nanos, TxQueueId),
        dropped: &mut Vec<Packet<H>>,
    ) -> usize {
        if conditioner.is_by_dscp_alone() {
            scheduler.classify_burst(conditioner, arrivals, arrival, tx_queue, dropped);
            return 0;
        }
        let earlier = dropped.len();
        condition(conditioner, arrivals, arrival, tx_queue, &mut self.0, dropped);
        let by_meters = dropped.len() - earlier;
        scheduler.enqueue_burst(&mut self.0, dropped);
        by_meters
    }
}

/// Moves each of `arrivals` to `passed` or to `policed`.
#[inline(never)]
fn condition<H>(
    conditioner: &mut Conditioner,
    arrivals: &mut Vec<Descriptor<H>>,
    arrival: Nanos,
    tx_queue_id: TxQueueId,
    passed: &mut Vec<Packet<H>>,
    policed: &mut Vec<Packet<H>>,
) {
    if conditioner.keeps_no_state() {
        return convert_all(
            arrivals,
            passed,
            #[inline(always)]
            |_, descriptor| {
                let meta =
                    conditioner.classify_by_rule(descriptor.info()).with_tx_queue(tx_queue_id);
                Packet { handle: descriptor.handle, arrival, meta }
            },
        );
    }
    conditioner.begin_burst(arrival, arrivals.len());
    let mut any_policed = false;
    convert_all(
        arrivals,
        passed,
        #[inline(always)]
        |_, descriptor| {
            let meta = conditioner.condition(arrival, descriptor.info()).with_tx_queue(tx_queue_id);
            any_policed |= meta.is_policed();
            Packet { handle: descriptor.handle, arrival, meta }
        },
    );
    if any_policed {
        policed.extend(passed.extract_if(.., |packet| packet.meta.is_policed()));
    }
}
