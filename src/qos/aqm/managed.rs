//! Any scheduler with the classes' AQMs around it. The scheduler still decides which class is served
//! and which has no room; the AQM decides which packet that is, and whether it is sent.

use super::AqmPolicy;
use super::common::Action;
use super::queue::Queued;
use super::set::Aqms;
use crate::packet::DropReason;
use crate::qos::conditioner::Conditioner;
use crate::qos::departures::LONGEST_BURST;
use crate::qos::intake::Intake;
use crate::qos::schedulers::BurstScheduler;
use crate::qos::{
    BufferEvents, BurstDrops, Departure, Departures, Descriptor, Link, LinkClock, Packet,
    PacketInfo, Policy, TxQueueId,
};
use crate::random::Seed;
use crate::ring::{convert_all, drain_each};
use crate::settings::Result;
use crate::units::Nanos;

/// A port's scheduler, and the AQM of each class that has one.
pub struct ManagedQueues<H> {
    scheduler: Box<dyn BurstScheduler<Option<H>>>,
    aqms: Aqms<H>,
    /// Whether the scheduler holds tickets, whose sizes are not those of the packets sent for them.
    has_tickets: bool,
    /// The largest frame that may be waiting, and that the link carries.
    largest: u32,
    max_frame: u32,
    /// About the wire bytes that wait, if all of them have bypassed the AQMs.
    bypassed: Option<u64>,
    /// What the AQMs have dropped since the owner last emptied it. It never holds more than a burst.
    pub early_drops: Vec<Packet<H>>,
    // Scratch space.
    descriptors: Vec<Descriptor<Option<H>>>,
    intake: Intake<Option<H>>,
    admitted: Vec<Queued<H>>,
    refused: Vec<Queued<H>>,
    chosen: Departures<Option<H>>,
}

impl<H: Send + 'static> ManagedQueues<H> {
    pub fn new(policy: &Policy, aqm: &AqmPolicy, link: &Link, seed: Seed) -> Result<Self> {
        Ok(Self {
            scheduler: policy.build(link, seed)?,
            aqms: Aqms::new(policy, aqm, link, seed)?,
            has_tickets: aqm.instances().any(|(_, own)| own.reorders()),
            largest: 0,
            max_frame: link.max_frame,
            bypassed: None,
            early_drops: Vec::with_capacity(LONGEST_BURST),
            descriptors: Vec::with_capacity(LONGEST_BURST),
            intake: Intake::new(),
            admitted: Vec::with_capacity(LONGEST_BURST),
            refused: Vec::with_capacity(LONGEST_BURST),
            chosen: Departures::new(LONGEST_BURST),
        })
    }

    /// Queues one packet, and returns the one that is dropped, if any.
    pub fn enqueue(
        &mut self,
        packet: Packet<H>,
        info: PacketInfo,
    ) -> Option<(Packet<H>, DropReason)> {
        (self.bypassed, self.largest) = (None, self.largest.max(packet.bytes()));
        let refused = match self.aqms.admit(packet, info) {
            Ok(queued) => self.scheduler.enqueue(queued)?,
            Err(dropped) => return Some((dropped, DropReason::Aqm)),
        };
        Some((self.aqms.overflow(refused)?, DropReason::QueueFull))
    }

    /// Call this when nothing waits.
    #[inline]
    pub fn note_empty(&mut self) {
        (self.bypassed, self.largest) = (Some(0), 0);
    }

    /// Queues a burst that came at `arrival`. Those that an AQM drops go to `early_drops`, which must
    /// be empty, and all others that are dropped to `dropped`.
    #[inline(never)]
    pub fn enqueue_burst(
        &mut self,
        conditioner: &mut Conditioner,
        clock: &LinkClock,
        arrivals: &mut Vec<Descriptor<H>>,
        (arrival, tx_queue): (Nanos, TxQueueId),
        dropped: &mut Vec<Packet<H>>,
    ) -> BurstDrops {
        let sizes = arrivals.iter().map(|packet| packet.info().frame_bytes);
        let waiting = self.bypassed;
        let with_burst = |waiting| waiting + clock.framing().unpadded_wire_bytes(sizes.clone());
        self.bypassed = (waiting.map(with_burst))
            .filter(|&bytes| bytes <= clock.credit(arrival) && self.aqms.are_at_rest(arrival));
        if self.has_tickets && self.bypassed.is_none() {
            // What has bypassed the AQMs was not measured, but no frame of it is larger than all.
            let unmeasured = waiting.map_or(0, |bytes| bytes.min(self.max_frame.into()) as u32);
            self.largest = sizes.fold(self.largest.max(unmeasured), u32::max);
        }

        let earlier = dropped.len();
        let mut by_meters = 0;
        if self.bypassed.is_some() {
            // The wire can take all that waits at once, so there is no queue to manage.
            convert_all(arrivals, &mut self.descriptors, |_, packet| packet.map(Some));
            let (scheduler, arrivals) = (&mut *self.scheduler, &mut self.descriptors);
            let from = (arrival, tx_queue);
            by_meters =
                self.intake.enqueue(conditioner, scheduler, arrivals, from, &mut self.refused);
        } else {
            if self.has_tickets {
                // One at a time, each packet would wait for its own cache miss.
                for info in arrivals.iter().map(Descriptor::info) {
                    self.aqms.prefetch(conditioner.usual_class(info.dscp), info.flow);
                }
            }
            conditioner.begin_burst(arrival, arrivals.len());
            drain_each(
                arrivals,
                #[inline(always)]
                |_, descriptor| {
                    let info = descriptor.info();
                    let meta = conditioner.treat(arrival, info).with_tx_queue(tx_queue);
                    let packet = Packet { handle: descriptor.handle, arrival, meta };
                    if meta.is_policed() {
                        by_meters += 1;
                        return dropped.push(packet);
                    }
                    match self.aqms.admit(packet, info) {
                        Ok(queued) => self.admitted.push(queued),
                        Err(packet) => self.early_drops.push(packet),
                    }
                },
            );
            self.scheduler.enqueue_burst(&mut self.admitted, &mut self.refused);
        }
        drain_each(&mut self.refused, |_, refused| dropped.extend(self.aqms.overflow(refused)));
        BurstDrops { by_meters, by_queues: dropped.len() - earlier - by_meters }
    }

    /// Adds to `out` up to `most` packets that are due by `now`, and charges `clock` for them. It
    /// stops early if `early_drops` fills. Returns whether any of them is marked.
    #[inline(never)]
    pub fn dequeue_burst(
        &mut self,
        now: Nanos,
        clock: &mut LinkClock,
        mut most: usize,
        out: &mut Departures<H>,
    ) -> bool {
        if self.bypassed.is_some() {
            self.scheduler.dequeue_burst(now, clock, most.min(LONGEST_BURST), &mut self.chosen);
            out.append_present(&mut self.chosen);
            return false;
        }
        let mut any_marked = false;
        while clock.next_start(now).is_some() {
            let mut count = most.min(LONGEST_BURST - self.early_drops.len());
            if self.has_tickets {
                // No more than can start in time, even if each stands for a largest frame.
                let fitting = clock.credit(now) / clock.framing().wire_bytes(self.largest.max(1));
                count = count.min(fitting as usize + 1);
            }
            // The wire is charged below, for what is really sent.
            self.scheduler.dequeue_burst(now, &mut clock.clone(), count, &mut self.chosen);
            if self.chosen.records.is_empty() {
                break;
            }
            let room = out.room();
            any_marked |= self.judge_chosen(now, clock, out);
            most -= room - out.room();
        }
        any_marked
    }

    /// Sends or drops a packet for each that the scheduler chose. Returns whether any is marked.
    #[inline(always)]
    fn judge_chosen(&mut self, now: Nanos, clock: &mut LinkClock, out: &mut Departures<H>) -> bool {
        let Self { scheduler, aqms, early_drops, chosen, .. } = self;
        let (mut wire, mut any_marked) = (clock.clone(), false);
        let (count, mut turns) =
            (chosen.records.len(), chosen.handles.drain(..).zip(&chosen.records));
        out.fill(
            count,
            #[inline(always)]
            || loop {
                let (handle, &Departure { arrival, meta, .. }) = turns.next()?;
                let start = wire.free_at().max(now);
                let (mut packet, action) = aqms.depart(Packet { handle, arrival, meta }, start)?;
                if action == Action::Drop {
                    scheduler.refund(meta.class(), meta.bytes(), None);
                    early_drops.push(packet);
                    continue;
                } else if packet.bytes() != meta.bytes() {
                    scheduler.refund(meta.class(), meta.bytes(), Some(packet.bytes()));
                }
                packet.meta = packet.meta.marked_if(action == Action::Mark);
                any_marked |= packet.meta.is_marked();
                wire.transmit(packet.bytes());
                return Some((packet, start));
            },
        );
        drop(turns);
        chosen.records.clear();
        *clock = wire;
        any_marked
    }

    /// Gives up the next packet whatever its AQM thinks of it, to be moved or discarded.
    pub fn drain_one(&mut self, now: Nanos) -> Option<Packet<H>> {
        let chosen = self.scheduler.dequeue(now)?;
        let (packet, _) = self.aqms.depart(chosen, now)?;
        Some(Packet { meta: packet.meta.unmanaged(), ..packet })
    }

    /// Queues a packet that waited under another policy, ahead of all that the AQMs will let in and
    /// out of their sight. Returns a packet if there is no room.
    pub fn adopt(&mut self, packet: Packet<H>) -> Option<Packet<H>> {
        (self.bypassed, self.largest) = (None, self.largest.max(packet.bytes()));
        let refused = self.scheduler.enqueue(packet.map(Some))?;
        self.aqms.overflow(refused)
    }

    pub fn take_events(&mut self, class: usize) -> Option<BufferEvents> {
        self.scheduler.take_events(class)
    }
}
