//! Stopping the lcores so that every packet is sent or accounted for.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use laneway_qos::units::Nanos;

use super::Lcore;
use crate::dpdk::Clock;

/// How long queues get to empty at the end. A dead link must not hold up the exit.
const DRAIN: Nanos = Nanos::from_secs(1);
/// How long the homes then get to answer for what they were told to send.
const LAST_RECEIPTS: Nanos = Nanos::from_millis(100);

/// Shutdown in three phases: lcores stop receiving, drain their own ports once the slow path has
/// nothing left to send, and then go on sending for other lcores' ports until those have drained too.
pub struct Shutdown {
    /// Set by a signal. Other work may be watching it too, so the router never sets it.
    signalled: Arc<AtomicBool>,
    stopped: AtomicBool,
    pub until: Nanos,
    /// The lcores that have not yet stopped receiving.
    pub receiving: AtomicUsize,
    /// Set once nobody will hand over another packet.
    pub quiet: AtomicBool,
    /// The lcores whose ports have not yet drained.
    draining: AtomicUsize,
}

impl Shutdown {
    pub fn new(signalled: Arc<AtomicBool>, until: Nanos, lcores: usize) -> Self {
        let (receiving, draining) = (lcores.into(), lcores.into());
        Self { signalled, stopped: false.into(), until, receiving, quiet: false.into(), draining }
    }

    /// Ends the run before its time.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    #[inline]
    pub fn is_stopped(&self) -> bool {
        self.signalled.load(Relaxed) | self.stopped.load(Relaxed)
    }
}

impl Lcore {
    #[cold]
    pub(super) fn drain(&mut self, clock: &Clock, shutdown: &Shutdown) {
        shutdown.receiving.fetch_sub(1, Release);
        let deadline = clock.now() + DRAIN;
        self.run_until(
            clock,
            deadline,
            || shutdown.quiet.load(Acquire),
            |lcore| {
                lcore.scheduled.iter_mut().all(|port| {
                    port.egress.is_empty() && port.injected.ready(1) + port.urgent.ready(1) == 0
                })
            },
        );
        self.scheduled.iter_mut().for_each(|port| port.egress.halted = true);
        let deadline = deadline + LAST_RECEIPTS;
        self.run_until(
            clock,
            deadline,
            || true,
            |lcore| !lcore.scheduled.iter().any(|port| port.egress.awaits_receipts()),
        );
        shutdown.draining.fetch_sub(1, AcqRel);
        self.run_until(clock, deadline, || shutdown.draining.load(Acquire) == 0, |_| true);
    }

    /// Finishes rounds until one that began with `before` holding ends with `after` holding.
    fn run_until(
        &mut self,
        clock: &Clock,
        deadline: Nanos,
        before: impl Fn() -> bool,
        after: impl Fn(&mut Self) -> bool,
    ) {
        loop {
            let (ready, now) = (before(), clock.now());
            self.housekeeping_due = now;
            self.finish_round(now, clock);
            if ready && after(self) || now > deadline {
                return;
            }
        }
    }
}
