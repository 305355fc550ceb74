//! A port's scheduler, with or without AQMs, or its tree of subscribers. The choice is made once a
//! burst, so that a port pays nothing for what it does not have.

use super::aqm::{AqmPolicy, ManagedQueues};
use super::conditioner::Conditioner;
use super::intake::Intake;
use super::schedulers::BurstScheduler;
use super::tree::{Slot, Tree};
use super::{
    BufferEvents, BurstDrops, Departures, Descriptor, Link, LinkClock, Packet, PacketInfo, Policy,
    TxQueueId,
};
use crate::packet::DropReason;
use crate::random::Seed;
use crate::settings::Result;
use crate::units::Nanos;

/// Where a port's packets wait.
pub enum PortQueues<H> {
    Plain(Box<dyn BurstScheduler<H>>, Intake<H>),
    Managed(Box<ManagedQueues<H>>),
    Tree(Box<Tree<H>>),
}

impl<H: Send + 'static> PortQueues<H> {
    pub fn new(policy: &Policy, aqm: &AqmPolicy, link: &Link, seed: Seed) -> Result<Self> {
        Ok(match aqm.is_empty() {
            true => Self::Plain(policy.build(link, seed)?, Intake::new()),
            false => Self::Managed(Box::new(ManagedQueues::new(policy, aqm, link, seed)?)),
        })
    }

    /// Queues one packet unless its meter drops it, and returns the one that is dropped, if any.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        packet: Packet<H>,
        info: PacketInfo,
    ) -> Option<(Packet<H>, DropReason)> {
        match self {
            Self::Tree(tree) => tree.enqueue(packet, info),
            _ if packet.meta.is_policed() => Some((packet, DropReason::Meter)),
            Self::Plain(scheduler, _) => Some((scheduler.enqueue(packet)?, DropReason::QueueFull)),
            Self::Managed(queues) => queues.enqueue(packet, info),
        }
    }

    /// Classifies and queues a burst. `is_empty` says that nothing waits yet.
    #[inline(always)]
    pub fn enqueue_burst(
        &mut self,
        conditioner: &mut Conditioner,
        (clock, is_empty): (&LinkClock, bool),
        arrivals: &mut Vec<Descriptor<H>>,
        from: (Nanos, TxQueueId),
        dropped: &mut Vec<Packet<H>>,
    ) -> BurstDrops {
        match self {
            Self::Plain(scheduler, intake) => {
                let earlier = dropped.len();
                let by_meters =
                    intake.enqueue(conditioner, &mut **scheduler, arrivals, from, dropped);
                BurstDrops { by_meters, by_queues: dropped.len() - earlier - by_meters }
            }
            Self::Managed(queues) => {
                if is_empty {
                    queues.note_empty();
                }
                queues.enqueue_burst(conditioner, clock, arrivals, from, dropped)
            }
            Self::Tree(tree) => tree.enqueue_burst(conditioner, clock, arrivals, from, dropped),
        }
    }

    /// Adds to `out` up to `most` packets that are due by `now`. Returns whether any is marked.
    #[inline(always)]
    pub fn dequeue_burst(
        &mut self,
        now: Nanos,
        clock: &mut LinkClock,
        most: usize,
        out: &mut Departures<H>,
    ) -> bool {
        match self {
            Self::Plain(scheduler, _) => {
                scheduler.dequeue_burst(now, clock, most, out);
                false
            }
            Self::Managed(queues) => queues.dequeue_burst(now, clock, most, out),
            Self::Tree(tree) => tree.dequeue_burst(now, clock, most, out),
        }
    }

    /// What the AQMs have dropped and the owner has yet to take; `None` if there is nothing.
    #[inline(always)]
    pub fn early_drops(&mut self) -> Option<&mut Vec<Packet<H>>> {
        match self {
            Self::Managed(queues) if !queues.early_drops.is_empty() => {
                Some(&mut queues.early_drops)
            }
            Self::Tree(tree) if !tree.early_drops.is_empty() => Some(&mut tree.early_drops),
            _ => None,
        }
    }

    /// Gives up the next packet, whatever the link clock and the AQMs would say.
    pub fn drain_one(&mut self, now: Nanos) -> Option<Packet<H>> {
        match self {
            Self::Plain(scheduler, _) => scheduler.dequeue(now),
            Self::Managed(queues) => queues.drain_one(now),
            Self::Tree(tree) => tree.discard_one(now),
        }
    }

    /// The same, for a packet that is to move to other queues. It comes with its subscriber.
    pub fn move_one(&mut self, now: Nanos) -> Option<(Packet<H>, Option<Slot>)> {
        match self {
            Self::Tree(tree) => tree.drain_one(now).map(|(packet, slot)| (packet, Some(slot))),
            _ => Some((self.drain_one(now)?, None)),
        }
    }

    /// Queues a packet that waited under another policy. Returns a packet if there is no room.
    pub fn adopt(&mut self, packet: Packet<H>, subscriber: Option<Slot>) -> Option<Packet<H>> {
        match self {
            Self::Plain(scheduler, _) => scheduler.enqueue(packet),
            Self::Managed(queues) => queues.adopt(packet),
            Self::Tree(tree) => tree.adopt(packet, subscriber),
        }
    }

    pub fn take_events(&mut self, class: usize) -> Option<BufferEvents> {
        match self {
            Self::Plain(scheduler, _) => scheduler.take_events(class),
            Self::Managed(queues) => queues.take_events(class),
            Self::Tree(_) => None,
        }
    }
}
