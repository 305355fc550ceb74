//! A port's queueing from end to end: classify, admit, schedule, pace and count.

mod revision;

pub use revision::{Blueprint, Footprint, Revision};

use super::conditioner::Conditioner;
use super::engine::Engine;
use super::meter::Action;
use super::tree::Tree;
use super::vacations::VacationSchedule;
use super::{
    Class, ClassStats, Classes, Departure, Departures, Descriptor, FlowClassifier, LinkClock,
    MAX_CLASSES, Metadata, Offer, Packet, PacketInfo, Scheduler, TxQueueId,
};
use crate::DropReason;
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

/// What a port keeps for its classes, beside their queues.
struct Accounts {
    conditioner: Conditioner,
    deadlines: [Nanos; MAX_CLASSES],
    stats: Vec<ClassStats>,
    /// Scratch space: for each class, a tally.
    pending: [u64; MAX_CLASSES],
    may_remark: bool,
}

impl Accounts {
    fn new(classes: &Classes, flows: Option<FlowClassifier>, rules_choose: bool) -> Box<Self> {
        let deadline = |class| classes.get(class).and_then(|class: &Class| class.deadline);
        let mut actions =
            classes.iter().flat_map(|class| class.meter).flat_map(|meter| meter.actions);
        Box::new(Self {
            conditioner: Conditioner::new(classes, flows, rules_choose),
            deadlines: std::array::from_fn(|class| deadline(class).unwrap_or(Nanos::MAX)),
            stats: vec![ClassStats::default(); classes.len()],
            pending: [0; _],
            may_remark: actions.any(|action| matches!(action, Action::Remark(_))),
        })
    }
}

/// A scheduler from outside the crate. It holds its packets itself, in place of the engine.
struct Custom<H> {
    scheduler: Box<dyn Scheduler<H>>,
    waiting: usize,
}

/// A port's queues: its meters, its engine, its link clock and its classes' counts.
pub struct Output<H> {
    accounts: Box<Accounts>,
    engine: Engine<H>,
    custom: Option<Custom<H>>,
    clock: LinkClock,
    vacations: Option<VacationSchedule>,
    /// Scratch space.
    offers: Vec<Offer<H>>,
}

impl<H> Output<H> {
    /// Whether any packet that it releases may have been given a new codepoint, or a mark.
    #[inline]
    pub fn may_rewrite(&self) -> bool {
        self.accounts.may_remark | self.engine.has_marked
    }

    /// Puts a scheduler from outside the crate in place of the policy's, before any packet comes.
    pub fn set_scheduler(&mut self, scheduler: impl Scheduler<H> + 'static) {
        self.engine.tree = None;
        self.custom = Some(Custom { scheduler: Box::new(scheduler), waiting: 0 });
    }

    #[inline(always)]
    pub fn tree(&mut self) -> Option<&mut Tree> {
        self.engine.tree.as_deref_mut()
    }

    /// What has been dropped and counted. The owner must empty it after each offer and each release.
    #[inline(always)]
    pub fn dropped(&mut self) -> &mut Vec<Packet<H>> {
        &mut self.engine.dropped
    }

    /// Call this before offering packets that have waited elsewhere since they arrived.
    #[inline(always)]
    pub fn note_time(&mut self, now: Nanos) {
        self.engine.now = now;
    }

    /// Queues one packet.
    #[inline(always)]
    pub fn offer(&mut self, handle: H, arrival: Nanos, info: PacketInfo) -> EnqueueResult<H> {
        let meta = self.accounts.conditioner.treat(arrival, info);
        self.offers.push(Offer { handle, meta, flow: info.flow });
        self.enqueue(arrival, meta.is_policed());
        let dropped = self.dropped().pop().map(|packet| (packet.meta.drop_reason(), packet));
        EnqueueResult { meta, dropped: dropped.map(|(reason, packet)| (packet, reason)) }
    }

    /// Queues all of `arrivals`, which came together.
    #[inline(always)]
    pub fn offer_burst(
        &mut self,
        arrivals: &mut Vec<Descriptor<H>>,
        arrival: Nanos,
        tx_queue_id: TxQueueId,
    ) {
        let conditioner = &mut self.accounts.conditioner;
        let any_policed = conditioner.treat_all(arrivals, (arrival, tx_queue_id), &mut self.offers);
        self.enqueue(arrival, any_policed);
    }

    #[inline(always)]
    fn enqueue(&mut self, arrival: Nanos, any_policed: bool) {
        if any_policed {
            let policed = self.offers.extract_if(.., |offer| offer.meta.is_policed());
            policed.for_each(|offer| self.engine.refuse(offer, arrival));
        }
        match &mut self.custom {
            None => self.engine.enqueue_burst(&mut self.offers, arrival, &self.clock),
            Some(Custom { scheduler, waiting }) => {
                for offer in self.offers.drain(..) {
                    let dropped = scheduler.enqueue(offer.arriving_at(arrival));
                    *waiting += usize::from(dropped.is_none());
                    self.engine.dropped.extend(dropped);
                }
            }
        }
        self.count_drops();
    }

    #[inline(always)]
    fn count_drops(&mut self) {
        for Packet { meta, .. } in &self.engine.dropped {
            let stats = &mut self.accounts.stats[meta.origin()];
            stats.count_drop(meta.is_excess());
            stats.aqm_dropped += u64::from(meta.is_dropped_early());
        }
    }

    /// Takes back the count of a drop, for a packet whose arrival was not counted.
    pub fn disregard_drop(&mut self, packet: &Packet<H>) {
        let stats = &mut self.accounts.stats[packet.meta.origin()];
        stats.dropped -= 1;
        stats.aqm_dropped -= u64::from(packet.meta.is_dropped_early());
        stats.dropped_excess -= u64::from(packet.is_excess());
    }

    /// Adds to `out` the packets that are due by `now`, each chosen as of its own start.
    #[inline(always)]
    pub fn release(&mut self, now: Nanos, out: &mut Departures<H>) {
        self.clock.advance(now, self.waiting() == 0);
        if self.vacations.is_some() {
            self.release_between_vacations(now, out);
        } else if self.waiting() > 0 && self.clock.next_start(now).is_some() {
            self.dequeue(now, out.room(), out);
        }
        self.count_drops();
    }

    #[inline(always)]
    fn dequeue(&mut self, now: Nanos, most: usize, out: &mut Departures<H>) {
        let Some(Custom { scheduler, waiting }) = &mut self.custom else {
            return self.engine.dequeue_burst(now, &mut self.clock, most, out);
        };
        out.fill(most, || {
            let start = self.clock.next_start(now)?;
            let packet = scheduler.dequeue(start)?;
            self.clock.transmit(packet.bytes());
            *waiting -= 1;
            Some((packet, start))
        });
        if self.clock.next_start(now).is_none() {
            scheduler.prepare(self.clock.free_at());
        }
    }

    #[cold]
    fn release_between_vacations(&mut self, now: Nanos, out: &mut Departures<H>) {
        let Some(mut vacations) = self.vacations.take() else { return };
        vacations.hold(&mut self.clock);
        for _ in 0..out.room().min(self.waiting()) {
            vacations.hold(&mut self.clock);
            if self.clock.next_start(now).is_none() {
                break;
            }
            self.dequeue(now, 1, out);
            vacations.interrupt(&mut self.clock);
        }
        self.vacations = Some(vacations);
    }

    /// The earliest time at which a packet that waits may be sent, or a little before.
    #[inline(always)]
    pub fn next_due(&self) -> Nanos {
        self.engine.next_due().max(self.clock.free_at())
    }

    #[inline]
    pub fn clock(&mut self) -> &mut LinkClock {
        &mut self.clock
    }

    /// Counts released packets as sent, once the wire has taken them at `taken`. None can have
    /// started before that.
    #[inline(always)]
    pub fn record_sent(&mut self, departures: &[Departure], taken: Nanos) {
        if self.engine.has_marked {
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
            self.accounts.stats[departure.meta.origin()].marked += 1;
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
        let classes = self.accounts.stats.len().min(MAX_CLASSES);
        while let Some((first, last)) = overdue.first().zip(overdue.get(classes.min(FEW_CLASSES)))
            && first.arrival == last.arrival
        {
            overdue = tally(overdue, first.arrival, &mut self.accounts.pending);
            for class in 0..classes {
                let both = std::mem::take(&mut self.accounts.pending[class]);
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
        let stats = &mut self.accounts.stats[class];
        stats.sent_bytes += bytes;
        stats.deadline_missed += packets * u64::from(delay > self.accounts.deadlines[class]);
        stats.delay.record_many(delay, packets);
    }

    /// Whether a packet of `class` that waits this long counts as late.
    #[inline]
    pub fn is_late(&self, class: usize, delay: Nanos) -> bool {
        delay > self.accounts.deadlines[class]
    }

    /// Releases packets without regard to the clock, so that they can be discarded.
    #[cold]
    pub fn release_unpaced(&mut self, now: Nanos, out: &mut Departures<H>) {
        self.engine.discard(now, self.clock.framing(), out);
    }

    /// Counts released packets as dropped.
    #[cold]
    pub fn record_dropped(&mut self, departures: &[Departure]) {
        departures.iter().for_each(|departure| {
            self.accounts.stats[departure.meta.origin()].count_drop(departure.meta.is_excess())
        });
    }

    #[inline(always)]
    pub fn waiting(&self) -> usize {
        self.custom.as_ref().map_or(self.engine.waiting(), |custom| custom.waiting)
    }

    /// Trades the counts since the last call for `cleared` ones, one for each class.
    pub fn swap_stats(&mut self, cleared: &mut Vec<ClassStats>) {
        self.collect_events();
        let Accounts { conditioner, stats, .. } = &mut *self.accounts;
        conditioner.count_into(stats);
        self.engine.renumbering().count_into(stats);
        std::mem::swap(stats, cleared);
    }

    fn collect_events(&mut self) {
        for (class, stats) in self.accounts.stats.iter_mut().enumerate() {
            stats.events = self.engine.take_events(class);
        }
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
