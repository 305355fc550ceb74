//! A port's queueing from end to end: classify, admit, schedule, pace and count.

use super::Metadata;
use super::aqm::AqmPolicy;
use super::conditioner::Conditioner;
use super::intake::Intake;
use super::meter::Action;
use super::port_queues::PortQueues;
use super::tree::Tree;
use super::vacations::VacationSchedule;
use super::{
    BurstDrops, Class, ClassStats, Classes, Departure, Departures, Descriptor, Link, LinkClock,
    MAX_CLASSES, Pacing, Packet, PacketInfo, Policy, Scheduler, TxQueueId,
};
use crate::packet::DropReason;
use crate::random::Seed;
use crate::settings;
use crate::units::Nanos;

/// In a tally, packets are counted above bytes.
const ONE_PACKET: u64 = 1 << 48;
/// A run of more packets than this is worth tallying, however many classes there are.
const FEW_CLASSES: usize = 16;

/// The result of offering one packet to an [`Output`]: how it was classified, and any drop.
#[derive(Debug)]
pub struct EnqueueResult<H> {
    pub meta: Metadata,
    /// The arrival itself or another packet, and why it was dropped.
    pub dropped: Option<(Packet<H>, DropReason)>,
}

/// A port's queues: its meters, its scheduler, its link clock and its classes' counts.
pub struct Output<H> {
    classes: Classes,
    deadlines: [Nanos; MAX_CLASSES],
    conditioner: Box<Conditioner>,
    queues: PortQueues<H>,
    clock: LinkClock,
    vacations: Option<VacationSchedule>,
    stats: Vec<ClassStats>,
    /// Scratch space: for each class, a tally.
    pending: [u64; MAX_CLASSES],
    /// The packets in `queues`, with any early drops that have not been taken.
    waiting: usize,
    may_remark: bool,
    /// Set at the first mark of congestion, so that until then nobody looks for one.
    may_mark: bool,
}

impl<H: Send + 'static> Output<H> {
    /// Fails if the policy cannot be fitted to this link. `rules_choose` says that packets may come
    /// with a [class of their own](PacketInfo::class).
    pub fn new(
        classes: &Classes,
        (policy, aqm): (&Policy, &AqmPolicy),
        link: &Link,
        pacing: Pacing,
        seed: Seed,
        rules_choose: bool,
    ) -> settings::Result<Self> {
        let deadline = |class| classes.get(class).and_then(|class: &Class| class.deadline);
        let mut actions =
            classes.iter().flat_map(|class| class.meter).flat_map(|meter| meter.actions);
        Ok(Self {
            classes: classes.clone(),
            deadlines: std::array::from_fn(|class| deadline(class).unwrap_or(Nanos::MAX)),
            conditioner: Box::new(Conditioner::new(
                classes,
                policy.flow_classifier(link)?,
                rules_choose,
            )),
            queues: PortQueues::new(policy, aqm, link, seed)?,
            clock: LinkClock::new(link, pacing),
            vacations: link.vacations.map(|means| VacationSchedule::new(means, seed.part(0))),
            stats: vec![ClassStats::default(); classes.len()],
            pending: [0; _],
            waiting: 0,
            may_remark: actions.any(|action| matches!(action, Action::Remark(_))),
            may_mark: false,
        })
    }

    /// Whether any packet that it releases may have been given a new codepoint, or a mark.
    #[inline]
    pub fn may_rewrite(&self) -> bool {
        self.may_remark | self.may_mark
    }

    /// Puts a scheduler from outside the crate in place of the policy's, before any packet comes.
    pub fn set_scheduler(&mut self, scheduler: impl Scheduler<H> + 'static) {
        self.queues = PortQueues::Plain(Box::new(scheduler), Intake::new());
    }

    /// Puts a tree of subscribers in place of the policy's scheduler, before any packet comes.
    pub fn set_tree(&mut self, tree: Tree<H>) {
        self.queues = PortQueues::Tree(Box::new(tree));
    }

    #[inline(always)]
    pub fn tree(&mut self) -> Option<&mut Tree<H>> {
        if let PortQueues::Tree(tree) = &mut self.queues { Some(tree) } else { None }
    }

    /// Queues one packet.
    #[inline(always)]
    pub fn offer(&mut self, handle: H, arrival: Nanos, info: PacketInfo) -> EnqueueResult<H> {
        let meta = self.conditioner.treat(arrival, info);
        let packet = Packet { handle, arrival, meta };
        let dropped = self.queues.enqueue(packet, info);
        match &dropped {
            Some((packet, reason)) => {
                self.stats[packet.meta.origin()].count_drop_for(*reason, packet.is_excess());
            }
            None => self.waiting += 1,
        }
        EnqueueResult { meta, dropped }
    }

    /// Queues all of `arrivals`, which came together. Each may add one packet, itself or another,
    /// to `dropped`. Call [`take_early_drops`](Self::take_early_drops) after it.
    #[inline(always)]
    pub fn offer_burst(
        &mut self,
        arrivals: &mut Vec<Descriptor<H>>,
        arrival: Nanos,
        tx_queue_id: TxQueueId,
        dropped: &mut Vec<Packet<H>>,
    ) -> BurstDrops {
        let (earlier, wire) = (dropped.len(), (&self.clock, self.waiting == 0));
        self.waiting += arrivals.len();
        let from = (arrival, tx_queue_id);
        let drops = self.queues.enqueue_burst(&mut self.conditioner, wire, arrivals, from, dropped);
        self.waiting -= dropped.len() - earlier;
        for packet in &dropped[earlier..] {
            self.stats[packet.meta.origin()].count_drop(packet.is_excess());
        }
        drops
    }

    /// Moves to `dropped` what the AQMs dropped in the last burst that was offered or released, and
    /// returns how many. They are no more than a burst.
    #[inline(always)]
    pub fn take_early_drops(&mut self, dropped: &mut Vec<Packet<H>>) -> usize {
        let Some(early) = self.queues.early_drops() else { return 0 };
        for packet in early.iter() {
            self.stats[packet.meta.origin()].count_drop_for(DropReason::Aqm, packet.is_excess());
        }
        let count = early.len();
        dropped.append(early);
        self.waiting -= count;
        count
    }

    /// Takes back the count of a drop, for a packet whose arrival was not counted.
    pub fn disregard_drop(&mut self, packet: &Packet<H>, reason: DropReason) {
        let stats = &mut self.stats[packet.meta.origin()];
        stats.dropped -= 1;
        stats.aqm_dropped -= u64::from(reason == DropReason::Aqm);
        stats.dropped_excess -= u64::from(packet.is_excess());
    }

    /// Adds to `out` the packets that are due by `now`, each chosen as of its own start. Call
    /// [`take_early_drops`](Self::take_early_drops) after it.
    #[inline(always)]
    pub fn release(&mut self, now: Nanos, out: &mut Departures<H>) {
        self.clock.advance(now, self.waiting == 0);
        let earlier = out.records.len();
        if self.vacations.is_some() {
            self.release_between_vacations(now, out);
        } else if self.waiting > 0 && self.clock.next_start(now).is_some() {
            self.may_mark |= self.queues.dequeue_burst(now, &mut self.clock, out.room(), out);
        }
        self.waiting -= out.records.len() - earlier;
    }

    /// [`release`](Self::release) for one packet, by the scheduler's plain `dequeue` alone.
    #[cfg(test)]
    pub fn release_one_by_one(&mut self, now: Nanos, out: &mut Departures<H>) {
        self.clock.advance(now, self.waiting == 0);
        out.fill(1, || {
            let start = self.clock.next_start(now)?;
            let packet = self.queues.drain_one(start)?;
            self.clock.transmit(packet.bytes());
            self.waiting -= 1;
            Some((packet, start))
        });
    }

    #[cold]
    fn release_between_vacations(&mut self, now: Nanos, out: &mut Departures<H>) {
        let Some(vacations) = &mut self.vacations else { return };
        vacations.hold(&mut self.clock);
        for _ in 0..out.room().min(self.waiting) {
            vacations.hold(&mut self.clock);
            if self.clock.next_start(now).is_none() {
                return;
            }
            self.may_mark |= self.queues.dequeue_burst(now, &mut self.clock, 1, out);
            vacations.interrupt(&mut self.clock);
        }
    }

    #[inline]
    pub fn clock(&mut self) -> &mut LinkClock {
        &mut self.clock
    }

    /// Counts released packets as sent, once the wire has taken them at `taken`. None can have
    /// started before that.
    #[inline(always)]
    pub fn record_sent(&mut self, departures: &[Departure], taken: Nanos) {
        if self.may_mark {
            self.count_marks(departures);
        }
        match departures {
            [one] => self.count_one(one, taken),
            _ => self.record_burst(departures, taken),
        }
    }

    #[inline(never)]
    fn count_marks(&mut self, departures: &[Departure]) {
        for departure in departures.iter().filter(|departure| departure.meta.is_marked()) {
            self.stats[departure.meta.origin()].marked += 1;
        }
    }

    /// When the CPU is the bottleneck a burst arrives and leaves together, so its delays are equal,
    /// and each class needs only one update.
    #[inline(never)]
    fn record_burst(&mut self, departures: &[Departure], taken: Nanos) {
        // Starts never fall, so those that were due by `taken` come first.
        let due = match departures.last() {
            Some(last) if last.start <= taken => departures.len(),
            _ => departures.partition_point(|departure| departure.start <= taken),
        };
        let (mut overdue, later) = departures.split_at(due);
        let classes = self.stats.len().min(MAX_CLASSES);
        while let Some((first, last)) = overdue.first().zip(overdue.get(classes.min(FEW_CLASSES)))
            && first.arrival == last.arrival
        {
            overdue = tally(overdue, first.arrival, &mut self.pending);
            for class in 0..classes {
                let both = std::mem::take(&mut self.pending[class]);
                if both != 0 {
                    let delay = taken.since(first.arrival);
                    self.count_sent(class, delay, both / ONE_PACKET, both % ONE_PACKET);
                }
            }
        }
        for departures in [overdue, later] {
            departures.iter().for_each(|departure| self.count_one(departure, taken));
        }
    }

    #[inline(always)]
    fn count_one(&mut self, &Departure { arrival, start, meta }: &Departure, taken: Nanos) {
        self.count_sent(meta.origin(), start.max(taken).since(arrival), 1, meta.bytes().into());
    }

    #[inline(always)]
    fn count_sent(&mut self, class: usize, delay: Nanos, packets: u64, bytes: u64) {
        let stats = &mut self.stats[class];
        stats.sent_bytes += bytes;
        stats.deadline_missed += packets * u64::from(delay > self.deadlines[class]);
        stats.delay.record_many(delay, packets);
    }

    /// Whether a packet of `class` that waits this long counts as late.
    #[inline]
    pub fn is_late(&self, class: usize, delay: Nanos) -> bool {
        delay > self.deadlines[class]
    }

    /// Releases packets without regard to the clock, so that they can be discarded.
    #[cold]
    pub fn release_unpaced(&mut self, now: Nanos, out: &mut Departures<H>) {
        let room = out.room();
        out.fill(room, || Some((self.queues.drain_one(now)?, now)));
        self.waiting -= room - out.room();
    }

    /// Counts released packets as dropped.
    #[cold]
    pub fn record_dropped(&mut self, departures: &[Departure]) {
        departures.iter().for_each(|departure| {
            self.stats[departure.meta.origin()].count_drop(departure.meta.is_excess())
        });
    }

    /// Takes over the wire and every packet of `old`, those `released` too, and returns how many
    /// did not fit. `renumbered` gives, for each of its classes, that of the same name here.
    #[cold]
    pub fn take_over<'a>(
        &mut self,
        old: &mut Self,
        renumbered: &[Option<usize>],
        released: impl Iterator<Item = &'a mut Departure>,
        now: Nanos,
    ) -> usize {
        self.clock.advance(old.clock.free_at(), true);
        self.may_remark |= old.may_remark;
        self.may_mark |= old.may_mark;
        let was_chosen = self.conditioner.may_choose_class();
        let reclassify = |meta: Metadata, stats: &mut [ClassStats]| {
            let kept = renumbered[meta.class()].filter(|_| was_chosen);
            let class = kept.unwrap_or(self.classes.classify(meta.dscp()));
            // A packet whose class is gone arrives again, in the class that it now belongs to.
            let origin = renumbered[meta.origin()].unwrap_or_else(|| {
                stats[class].count_offer(meta.is_excess());
                class
            });
            meta.classified(origin, false).requeued(class, meta.is_excess())
        };
        released.for_each(|record| record.meta = reclassify(record.meta, &mut self.stats));
        let mut lost = 0;
        while let Some((mut packet, subscriber)) = old.queues.move_one(now) {
            packet.meta = reclassify(packet.meta, &mut self.stats);
            self.may_mark |= packet.meta.is_marked();
            match self.queues.adopt(packet, subscriber) {
                Some(dropped) => {
                    self.stats[dropped.meta.origin()].count_drop(dropped.is_excess());
                    lost += 1;
                }
                None => self.waiting += 1,
            }
        }
        old.waiting = 0;
        lost
    }

    /// The packets in the scheduler.
    #[inline]
    pub fn waiting(&self) -> usize {
        self.waiting
    }

    /// Trades the counts since the last call for `cleared` ones, one for each class.
    pub fn swap_stats(&mut self, cleared: &mut Vec<ClassStats>) {
        self.conditioner.count_into(&mut self.stats);
        for (class, stats) in self.stats.iter_mut().enumerate() {
            stats.events = self.queues.take_events(class);
        }
        std::mem::swap(&mut self.stats, cleared);
    }
}

/// Tallies by class the first of `departures`, as long as they have this `arrival`. Returns the rest.
#[inline(never)]
fn tally<'a>(
    mut departures: &'a [Departure],
    arrival: Nanos,
    tallies: &mut [u64; MAX_CLASSES],
) -> &'a [Departure] {
    let mut count = |meta: Metadata| tallies[meta.origin()] += ONE_PACKET | u64::from(meta.bytes());
    while let Some((four, rest)) = departures.split_first_chunk::<4>()
        && four.iter().all(|departure| departure.arrival == arrival)
    {
        four.iter().for_each(|departure| count(departure.meta));
        departures = rest;
    }
    while let [first, rest @ ..] = departures
        && first.arrival == arrival
    {
        count(first.meta);
        departures = rest;
    }
    departures
}
