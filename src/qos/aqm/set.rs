//! The AQMs of all of a policy's classes, behind the calls that stand around a scheduler's own.

use super::AqmPolicy;
use super::common::Action;
use super::queue::{ManagedQueue, Queued};
use crate::qos::{ClassSet, Link, MAX_CLASSES, Packet, PacketInfo, Policy};
use crate::random::Seed;
use crate::settings::Result;
use crate::units::Nanos;

/// The running AQMs of a policy's classes.
pub struct Aqms<H> {
    instances: Box<[ManagedQueue<H>]>,
    /// For each class, an index into `instances`, or one past them if it has no AQM.
    of_class: [u8; MAX_CLASSES],
    /// The instances that have had a packet since they were last found at rest.
    active: ClassSet,
}

impl<H> Aqms<H> {
    pub fn new(policy: &Policy, aqm: &AqmPolicy, link: &Link, seed: Seed) -> Result<Self> {
        let (mut instances, mut of_class) = (Vec::new(), [u8::MAX; MAX_CLASSES]);
        for (class, own) in aqm.instances() {
            of_class[class] = instances.len() as u8;
            let limit = policy.class_capacity(class, link)?;
            instances.push(ManagedQueue::new(own, link, limit, seed.part(1 + class))?);
        }
        if aqm.in_common {
            of_class.fill(0);
        }
        Ok(Self { instances: instances.into(), of_class, active: ClassSet::EMPTY })
    }

    /// Starts fetching what [`admit`](Self::admit) will need for a packet of this class and flow.
    #[inline(always)]
    pub fn prefetch(&self, class: usize, flow: u32) {
        self.instances.get(usize::from(self.of_class[class])).inspect(|queue| queue.prefetch(flow));
    }

    #[inline(always)]
    pub fn admit(
        &mut self,
        packet: Packet<H>,
        info: PacketInfo,
    ) -> std::result::Result<Queued<H>, Packet<H>> {
        let index = usize::from(self.of_class[packet.class()]);
        let Some(queue) = self.instances.get_mut(index) else { return Ok(packet.map(Some)) };
        self.active.insert(index);
        queue.admit(packet, info)
    }

    /// The instance that let `packet` in, if one did.
    #[inline(always)]
    fn of(&mut self, packet: &Queued<H>) -> Option<&mut ManagedQueue<H>> {
        let index = usize::from(self.of_class[packet.class()]);
        self.instances.get_mut(index).filter(|_| packet.meta.is_managed())
    }

    #[inline(always)]
    pub fn overflow(&mut self, refused: Queued<H>) -> Option<Packet<H>> {
        match self.of(&refused) {
            Some(queue) => queue.overflow(refused),
            None => refused.transpose(),
        }
    }

    #[inline(always)]
    pub fn depart(&mut self, chosen: Queued<H>, now: Nanos) -> Option<(Packet<H>, Action)> {
        match self.of(&chosen) {
            Some(queue) => queue.depart(chosen, now),
            None => Some((chosen.transpose()?, Action::Pass)),
        }
    }

    pub fn are_at_rest(&mut self, now: Nanos) -> bool {
        for index in self.active {
            self.active.remove_if(index, self.instances[index].is_at_rest(now));
        }
        self.active.is_empty()
    }
}
