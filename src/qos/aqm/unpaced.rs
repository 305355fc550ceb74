//! A whole policy that is served a packet at a time, by something other than a link clock.

use super::AqmPolicy;
use super::common::Action;
use super::set::Aqms;
use crate::packet::DropReason;
use crate::qos::schedulers::BurstScheduler;
use crate::qos::{Buffer, Link, Packet, PacketInfo, Policy};
use crate::random::Seed;
use crate::settings::Result;
use crate::units::{Bytes, Nanos};

/// How long after its last drop or mark an AQM may still go by it. CoDel does for 16 intervals.
const MEMORY_OF_SIGNALS: Nanos = Nanos::from_secs(2);

/// A scheduler with its AQMs, as a subscriber has them. Unlike a port's, it has no room for bursts.
pub struct PolicyQueue<H> {
    scheduler: Box<dyn BurstScheduler<Option<H>>>,
    aqms: Aqms<H>,
    signalled_at: Option<Nanos>,
}

impl PolicyQueue<()> {
    /// The most memory that one takes.
    pub fn memory(policy: &Policy, aqm: &AqmPolicy, link: &Link, classes: usize) -> Result<Bytes> {
        // Every scheduler has fixed arrays for 64 classes, and a record for each place. Where classes
        // share a buffer, each has places for all of it.
        let places = match policy.buffer() {
            Some(buffer @ Buffer::Shared(_)) => classes * buffer.capacity(),
            _ => policy.capacity(link)?,
        };
        Ok(Bytes((12 << 10) + 48 * places as u64 + aqm.memory(policy, link)?.0))
    }
}

impl<H: Send + 'static> PolicyQueue<H> {
    pub fn new(policy: &Policy, aqm: &AqmPolicy, link: &Link, seed: Seed) -> Result<Self> {
        let (scheduler, aqms) = (policy.build(link, seed)?, Aqms::new(policy, aqm, link, seed)?);
        Ok(Self { scheduler, aqms, signalled_at: None })
    }

    /// Returns the packet that is dropped, if any.
    #[inline]
    pub fn enqueue(
        &mut self,
        packet: Packet<H>,
        info: PacketInfo,
    ) -> Option<(Packet<H>, DropReason)> {
        let refused = match self.aqms.admit(packet, info) {
            Ok(queued) => self.scheduler.enqueue(queued)?,
            Err(dropped) => return Some((dropped, DropReason::Aqm)),
        };
        Some((self.aqms.overflow(refused)?, DropReason::QueueFull))
    }

    /// See [`Scheduler::prefetch`](crate::qos::Scheduler::prefetch).
    #[inline]
    pub fn prefetch(&self, step: usize, arriving: Option<usize>) {
        self.scheduler.prefetch(step, arriving);
    }

    /// Queues a packet that has waited elsewhere, out of the AQMs' sight. Returns one if there is no room.
    #[inline]
    pub fn adopt(&mut self, packet: Packet<H>) -> Option<Packet<H>> {
        let refused = self.scheduler.enqueue(packet.map(Some))?;
        self.aqms.overflow(refused)
    }

    /// The next packet, and whether an AQM drops it.
    #[inline]
    pub fn dequeue(&mut self, now: Nanos) -> Option<(Packet<H>, bool)> {
        let chosen = self.scheduler.dequeue(now)?;
        let (class, charged) = (chosen.class(), chosen.bytes());
        let (mut packet, action) = self.aqms.depart(chosen, now)?;
        let sent = (action != Action::Drop).then_some(packet.bytes());
        if sent != Some(charged) {
            self.scheduler.refund(class, charged, sent);
        }
        if action != Action::Pass {
            self.signalled_at = Some(now);
        }
        packet.meta = packet.meta.marked_if(action == Action::Mark);
        Some((packet, sent.is_none()))
    }

    /// Gives up the next packet whatever its AQM thinks of it, to be moved or discarded.
    pub fn drain_one(&mut self, now: Nanos) -> Option<Packet<H>> {
        let chosen = self.scheduler.dequeue(now)?;
        let (packet, _) = self.aqms.depart(chosen, now)?;
        Some(Packet { meta: packet.meta.unmanaged(), ..packet })
    }

    /// Whether, being empty, it holds nothing against the next packet, and so may serve another owner.
    #[inline]
    pub fn is_at_rest(&mut self, now: Nanos) -> bool {
        self.signalled_at.is_none_or(|at| now > at + MEMORY_OF_SIGNALS)
            && self.aqms.are_at_rest(now)
    }
}
