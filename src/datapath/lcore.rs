//! The forwarding loop that each lcore runs. In one round it polls its RX queues, routes what came,
//! and then sends what is due on each port.

mod requests;
mod shutdown;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub use requests::{Mailbox, Request};
pub use shutdown::Shutdown;

use super::busy::BusyTimer;
use super::forward::note_flows;
use super::handoff::HandoffSender;
use super::{Annotator, BURST, Counts, Egress, Forwarder, Mirror, PuntRings};
use crate::dpdk::{self, Clock, Mbuf, RxQueue, TxQueue};
use crate::route::{Ingress, Reader};
use crate::tester::Tester;
use laneway_packet::{DropReason, ip};
use laneway_qos::Descriptor;
use laneway_qos::ring::Consumer;
use laneway_qos::units::Nanos;

/// An lcore that has had nothing to do for this long may sleep between polls.
const IDLE_AFTER: Nanos = Nanos::from_millis(10);
/// Rings that other threads fill now and then are looked at this often, not in every round.
const HOUSEKEEPING_INTERVAL: Nanos = Nanos::from_micros(20);

/// Many drivers give no more than this in one poll, however many frames wait.
const FULL_RX_BURST: usize = 32;

/// A round that found nothing to do ends with this many pauses: a fraction of a microsecond.
const IDLE_PAUSES: usize = 8;

/// An RX queue that this lcore polls.
pub struct RxInput {
    pub port: usize,
    pub queue: RxQueue,
    /// Whether senders may have left their checksums unfinished.
    pub from_kernel: bool,
}

/// The flags of a port that every lcore reads. They seldom change.
#[derive(Debug, Default)]
pub struct SharedPort {
    pub up: AtomicBool,
    /// Whether its policy classifies by flow.
    pub needs_flows: AtomicBool,
    /// Whether its scheduler holds packets, so that the lcores that will send them stay awake.
    backlogged: AtomicBool,
}

/// A port that this lcore alone schedules.
pub struct ScheduledPort {
    pub port: usize,
    pub egress: Egress<Mbuf, TxQueue>,
    /// Packets from the slow path that are queued like any other, each with its arrival time.
    pub injected: Consumer<(Descriptor<Mbuf>, Nanos)>,
    /// ARP and neighbour discovery from the slow path, which bypass the queues.
    pub urgent: Consumer<Mbuf>,
}

/// A port as a destination for this lcore's packets: its flags, and the way to its scheduler.
pub struct OutputPort {
    pub shared: Arc<SharedPort>,
    pub scheduler: SchedulerLink,
}

/// How an lcore reaches a port's scheduler: in its own loop, or by rings to another lcore.
pub enum SchedulerLink {
    /// This lcore schedules the port. The index is into [`Lcore::scheduled`].
    Local(usize),
    /// Another lcore schedules the port.
    Remote(Box<HandoffSender<Mbuf, TxQueue>>),
    /// This lcore receives nothing, and so has nothing for the port.
    Unused,
}

/// What [`Lcore::finish_round`] found, which decides whether the lcore may pause or sleep.
#[derive(Default)]
struct Round {
    worked: bool,
    /// Whether any packet went a step further. Waiting for the link or a TX queue is no step.
    moved: bool,
    /// Whether packets still wait.
    backlogged: bool,
}

/// One forwarding thread: its queues, the ports that it schedules, and its counts.
pub struct Lcore {
    pub cpu: usize,
    pub inputs: Vec<RxInput>,
    pub scheduled: Vec<ScheduledPort>,
    /// For each port.
    pub output_ports: Vec<OutputPort>,
    pub tester: Tester,
    /// `None` if there are neither rules nor subscribers.
    pub annotator: Option<Box<Annotator>>,
    /// How long to sleep between polls when idle; zero never to sleep.
    pub idle_sleep: Nanos,
    table: Reader,
    /// For each port.
    ingress: Arc<[Ingress]>,
    punts: PuntRings,
    mailbox: Mailbox,
    mirror: Option<Mirror>,
    /// Drops and port totals. Each class's counters are in its port's `Output`.
    counts: Counts,
    busy: BusyTimer,
    housekeeping_due: Nanos,
    forwarder: Forwarder,
    received: Vec<Mbuf>,
    to_free: Vec<Mbuf>,
}

impl Lcore {
    pub fn new(
        cpu: usize,
        table: Reader,
        ingress: Arc<[Ingress]>,
        punts: PuntRings,
        mailbox: Mailbox,
    ) -> Self {
        Self {
            cpu,
            inputs: Vec::new(),
            scheduled: Vec::new(),
            output_ports: Vec::new(),
            tester: Tester::default(),
            annotator: None,
            idle_sleep: Nanos::ZERO,
            table,
            punts,
            mailbox,
            mirror: None,
            counts: Counts::new(std::iter::repeat_n(0, ingress.len())),
            busy: BusyTimer::default(),
            housekeeping_due: Nanos::ZERO,
            forwarder: Forwarder::new(ingress.len()),
            ingress,
            received: Vec::with_capacity(dpdk::BURST),
            to_free: Vec::with_capacity(BURST),
        }
    }

    /// Forwards until told to stop or out of time, then drains the queues.
    pub fn run(&mut self, clock: Clock, shutdown: &Shutdown) {
        let mut now = clock.now();
        let mut last_busy = now;
        while !shutdown.is_stopped()
            && (now < shutdown.until || self.tester.is_behind(now, shutdown.until))
        {
            self.tester.play(now);
            let mut arrival = None;
            for input in 0..self.inputs.len() {
                arrival = arrival.or(self.receive(input, &clock));
            }
            now = clock.now();
            let Round { worked, moved, backlogged } = self.finish_round(now, &clock);
            self.busy.note(arrival, now, arrival.is_some() || moved);
            if arrival.is_some() || worked {
                last_busy = now;
                continue;
            }
            // Polling flat out would slow a core's other thread, and any lcore that writes what it polls.
            (0..IDLE_PAUSES).for_each(|_| std::hint::spin_loop());
            if backlogged {
                last_busy = now;
            } else if self.idle_sleep > Nanos::ZERO && now > last_busy + IDLE_AFTER {
                self.sleep_if_idle(now);
            }
        }
        self.drain(&clock, shutdown);
    }

    #[cold]
    fn sleep_if_idle(&mut self, now: Nanos) {
        let wakes_by = now + self.idle_sleep + IDLE_AFTER;
        let may_get_orders = |output_port: &OutputPort| {
            matches!(&output_port.scheduler, SchedulerLink::Remote(home) if home.transmits())
                && output_port.shared.backlogged.load(Relaxed)
        };
        if self.tester.rests_until(wakes_by) && !self.output_ports.iter().any(may_get_orders) {
            std::thread::sleep(self.idle_sleep.into());
        }
    }

    /// Prefetches the positions of the rings from other lcores. Reading such a ring takes two cache
    /// misses, the position and then the items, so each is begun a step ahead.
    #[inline]
    fn prefetch_positions(&self) {
        self.scheduled.iter().for_each(|port| port.egress.prefetch_positions());
        for output_port in &self.output_ports {
            if let SchedulerLink::Remote(home) = &output_port.scheduler {
                home.prefetch_positions();
            }
        }
    }

    #[inline]
    fn prefetch_items(&mut self) {
        self.scheduled.iter_mut().for_each(|port| port.egress.prefetch());
        for output_port in &mut self.output_ports {
            if let SchedulerLink::Remote(home) = &mut output_port.scheduler {
                home.prefetch();
            }
        }
    }

    /// Polls one queue, and again while it seems to have more. Returns when anything came.
    #[inline(never)]
    fn receive(&mut self, input: usize, clock: &Clock) -> Option<Nanos> {
        let mut count = self.inputs[input].queue.receive(&mut self.received);
        if count == 0 {
            return None;
        }
        let (arrival, mut total) = (clock.now(), count);
        while count > 0 {
            if count >= FULL_RX_BURST {
                self.prefetch_items();
            }
            self.forward(input, arrival, clock);
            if count >= FULL_RX_BURST {
                self.prefetch_positions();
            }
            let again = count >= FULL_RX_BURST && total + dpdk::BURST <= BURST;
            count = if again { self.inputs[input].queue.receive(&mut self.received) } else { 0 };
            total += count;
        }
        self.enqueue_routed(arrival);
        Some(arrival)
    }

    /// Routes the burst in `received`, and punts or drops the frames that cannot be forwarded.
    #[inline]
    fn forward(&mut self, input: usize, now: Nanos, clock: &Clock) {
        let (RxInput { port, from_kernel, .. }, count) = (&self.inputs[input], self.received.len());
        let (port, from_kernel) = (*port, *from_kernel);
        self.counts.ports[port].rx_packets += count as u64;
        if let Some(mirror) = &mut self.mirror {
            mirror.copy(port, false, now, &self.received);
        }
        self.tester.intercept(port, clock, &mut self.received, &mut self.to_free);
        if from_kernel {
            let finished =
                self.received.iter_mut().filter_map(|mbuf| ip::finish_checksum(mbuf.frame_mut()));
            self.counts.ports[port].unfinished_checksums += finished.count() as u64;
        }
        if let Some(rules) = self.annotator.as_ref().and_then(|annotator| annotator.rules.as_ref())
        {
            rules.apply(&self.ingress[port], &mut self.received, &mut self.to_free);
            self.counts.drops.count(DropReason::Rule, self.to_free.len());
            Mbuf::free_all(&mut self.to_free);
        }

        self.forwarder.forward(self.table.lookup(), &self.ingress[port], &mut self.received);
        if !self.forwarder.exceptions.is_empty() {
            let exceptions = &mut self.forwarder.exceptions;
            let has_chosen_classes =
                self.annotator.as_ref().is_some_and(|annotator| annotator.has_chosen_classes());
            self.punts.punt_or_drop(
                exceptions,
                (now, has_chosen_classes),
                &mut self.counts.drops,
                &mut self.to_free,
            );
            Mbuf::free_all(&mut self.to_free);
        }
    }

    /// Gives each port's scheduler the packets that were routed to it.
    #[inline]
    fn enqueue_routed(&mut self, arrival: Nanos) {
        let drops = &mut self.counts.drops;
        for (port, (packets, output_port)) in
            self.forwarder.routed.iter_mut().zip(&mut self.output_ports).enumerate()
        {
            if packets.is_empty() {
                continue;
            }
            if output_port.shared.needs_flows.load(Relaxed) {
                note_flows(packets);
            }
            if let Some(annotator) = &self.annotator {
                annotator.annotate(port, packets);
            }
            match &mut output_port.scheduler {
                SchedulerLink::Local(index) => {
                    self.scheduled[*index].egress.offer(packets, arrival, drops)
                }
                SchedulerLink::Remote(home) => home.hand_over(packets, arrival),
                SchedulerLink::Unused => {}
            }
            if !packets.is_empty() {
                drops.count(DropReason::HandoffFull, packets.len());
                self.to_free.extend(packets.drain(..).map(|packet| packet.handle));
                Mbuf::free_all(&mut self.to_free);
            }
        }
    }

    /// The second half of a round: runs this lcore's schedulers, and carries out others' orders.
    #[inline(never)]
    fn finish_round(&mut self, now: Nanos, clock: &Clock) -> Round {
        if now >= self.housekeeping_due {
            self.do_housekeeping(now);
        }
        let (mirror, mut round) = (&mut self.mirror, Round::default());
        let mut copy = |port, frames: &[Mbuf]| {
            mirror.iter_mut().for_each(|mirror| mirror.copy(port, true, now, frames))
        };
        for (port, OutputPort { shared, scheduler }) in self.output_ports.iter_mut().enumerate() {
            let (up, mirror) = (shared.up.load(Relaxed), |frames: &[Mbuf]| copy(port, frames));
            match scheduler {
                SchedulerLink::Local(index) => {
                    let egress = &mut self.scheduled[*index].egress;
                    let waiting = egress.output.waiting();
                    let sent =
                        egress.run((now, || clock.now()), up, &mut self.counts.drops, mirror);
                    self.counts.ports[port].tx_packets += sent as u64;
                    round.worked |= sent > 0;
                    round.moved |= sent > 0 || egress.output.waiting() != waiting;
                    for (receiver, _) in &mut egress.receivers {
                        round.moved |= std::mem::take(&mut receiver.has_taken);
                    }
                    round.backlogged |= !egress.is_empty();
                }
                SchedulerLink::Remote(home) => {
                    let refused = home.refused();
                    let worked = home.carry_out_orders(|| clock.now(), up, mirror);
                    round.worked |= worked;
                    round.moved |= worked && (refused == 0 || home.refused() != refused);
                }
                SchedulerLink::Unused => {}
            }
        }
        round
    }

    /// The work that need not be done in every round, such as requests and the slow path's packets.
    #[inline(never)]
    fn do_housekeeping(&mut self, now: Nanos) {
        self.housekeeping_due = now + HOUSEKEEPING_INTERVAL;
        self.table.begin_round();
        self.tester.discard_returned();
        self.answer_request(now);
        for ScheduledPort { port, egress, injected, urgent } in &mut self.scheduled {
            egress.tx_queue().keep_alive();
            urgent.pop_into(&mut egress.urgent);
            let one = &mut self.forwarder.routed[*port];
            for (packet, arrival) in std::iter::from_fn(|| injected.pop()).take(BURST) {
                one.push(packet);
                self.annotator.iter().for_each(|annotator| annotator.note_subscribers(*port, one));
                egress.offer(one, arrival, &mut self.counts.drops);
            }
            // Reading first keeps the cache line shared.
            let (flag, backlogged) =
                (&self.output_ports[*port].shared.backlogged, egress.output.waiting() > 0);
            if flag.load(Relaxed) != backlogged {
                flag.store(backlogged, Relaxed);
            }
        }
    }
}
