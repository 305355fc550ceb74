//! The thread that runs the router's own [`IpStack`], behind bounded rings.

use std::sync::atomic::Ordering;
use std::sync::{Arc, MutexGuard};
use std::time::Duration;

use laneway_packet::DropReason;
use laneway_qos::ring::{Consumer, Producer};
use laneway_qos::units::Nanos;
use laneway_qos::{ChosenClass, Descriptor};

use super::fair_mutex::FairMutex;
use crate::datapath::{PUNT_RING, Punt, Shutdown, descriptor_of};
use crate::dpdk::{Clock, Mbuf, Pool};
use crate::linux::Exchange;
use crate::route::{IpStack, Outgoing, PuntQueue};

/// After every pass, however busy: a flood may not take a whole CPU.
const PAUSE: Duration = Duration::from_micros(300);
const IDLE_PAUSE: Duration = Duration::from_millis(2);
const IDLE_AFTER: Nanos = Nanos::from_secs(1);
const TICK: Nanos = Nanos::from_millis(100);
/// The most of Linux's frames that go ahead of a port's classes in one pass.
const LINUX_BURST: usize = 16;

/// The rings by which the slow path sends frames to the lcore that schedules a port.
pub struct Injector {
    pub pool: Pool,
    pub queued: Producer<(Descriptor<Mbuf>, Nanos)>,
    pub urgent: Producer<Mbuf>,
}

/// The slow path's state: the [`IpStack`], and its rings from and to the lcores.
pub struct SlowPath {
    pub stack: IpStack,
    /// Set if Linux takes the router's own traffic.
    pub linux: Option<Exchange>,
    pub punt_queues: Vec<(PuntQueue, Consumer<Punt>)>,
    pub injectors: Vec<Injector>,
    ticked_at: Nanos,
}

/// The [`SlowPath`] behind a fair lock, shared by its own thread and those that change routes.
#[derive(Clone)]
pub struct SharedSlowPath(Arc<FairMutex<SlowPath>>);

impl SlowPath {
    pub fn new(mut stack: IpStack, linux: Option<Exchange>) -> Self {
        stack.is_beside_linux = linux.is_some();
        Self {
            stack,
            linux,
            punt_queues: Vec::new(),
            injectors: Vec::new(),
            ticked_at: Nanos::ZERO,
        }
    }

    /// Returns whether any packet came.
    fn pass(&mut self, now: Nanos, punts: &mut Vec<Punt>) -> bool {
        let mut busy = false;
        for index in 0..self.punt_queues.len() {
            let (queue, ring) = &mut self.punt_queues[index];
            busy |= ring.pop_into(punts) > 0;
            for Punt { mbuf, link, reason, arrival, class } in punts.drain(..) {
                match self.linux.as_mut().filter(|_| queue.is_for_router()) {
                    Some(linux) => linux.receive(
                        &mut self.stack,
                        (*queue, link, reason),
                        mbuf.frame(),
                        arrival,
                    ),
                    None => {
                        self.stack.receive_in_class(link, mbuf.frame(), (reason, class), arrival)
                    }
                }
            }
            self.inject();
        }
        busy |= self.send_for_linux(now);
        if now >= self.ticked_at + TICK {
            self.ticked_at = now;
            self.stack.tick(now);
            self.inject();
        }
        busy
    }

    /// Returns whether Linux has sent anything, or still has frames waiting.
    fn send_for_linux(&mut self, now: Nanos) -> bool {
        let Some(linux) = &mut self.linux else { return false };
        let mut busy = linux.read_taps(&mut self.stack.counts, now);
        for (port, (pacer, injector)) in
            linux.pacers.iter_mut().zip(&mut self.injectors).enumerate()
        {
            let room = injector.urgent.room_for(LINUX_BURST).min(LINUX_BURST);
            let frames = std::iter::from_fn(|| pacer.pop(now)).take(room);
            self.stack.outbox.extend(frames.map(|frame| Outgoing {
                port,
                frame,
                class: ChosenClass::NONE,
                queued_from: None,
            }));
            busy |= pacer.waiting() > 0;
        }
        self.inject();
        busy
    }

    /// Counts what still waits as dropped.
    fn shut_down(&mut self) {
        self.stack.shut_down();
        let waiting =
            self.linux.iter().flat_map(|linux| &linux.pacers).map(|pacer| pacer.waiting());
        self.stack.counts.drops.count(DropReason::SlowPathFull, waiting.sum());
    }

    fn inject(&mut self) {
        for Outgoing { port, frame, queued_from, class } in self.stack.outbox.drain(..) {
            let injector = &mut self.injectors[port];
            let sent = injector.pool.copy_of(&frame).is_some_and(|mbuf| match queued_from {
                Some(arrival) => {
                    let mut descriptor = descriptor_of(mbuf);
                    descriptor.choose_class(class);
                    injector.queued.push((descriptor, arrival)).is_ok()
                }
                None => injector.urgent.push(mbuf).is_ok(),
            });
            self.stack.counts.drops.count(DropReason::SlowPathFull, usize::from(!sent));
        }
    }
}

impl SharedSlowPath {
    pub fn new(slow_path: SlowPath) -> Self {
        Self(Arc::new(FairMutex::new(slow_path)))
    }

    pub fn lock(&self) -> MutexGuard<'_, SlowPath> {
        self.0.lock()
    }

    /// Runs until the lcores have stopped receiving, and all that they handed over is dealt with.
    pub fn run(&self, clock: Clock, shutdown: &Shutdown) {
        let (mut punts, mut last_busy) = (Vec::with_capacity(PUNT_RING), Nanos::ZERO);
        loop {
            let (last, now) = (shutdown.receiving.load(Ordering::Acquire) == 0, clock.now());
            if self.lock().pass(now, &mut punts) {
                last_busy = now;
            }
            if last {
                break;
            }
            std::thread::sleep(if now > last_busy + IDLE_AFTER { IDLE_PAUSE } else { PAUSE });
        }
        self.lock().shut_down();
        shutdown.quiet.store(true, Ordering::Release);
    }
}
