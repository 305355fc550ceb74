//! The lcores' threads: starting them, and asking things of them.

use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use laneway_qos::units::Nanos;

use crate::datapath::{Counts, Lcore, LcoreTime, Mailbox, Request, Shutdown};
use crate::dpdk::{Clock, Eal};
use crate::host::Host;
use crate::router::{Error, Result};

/// The function that an lcore's thread runs.
pub type LcoreMain = fn(&mut Lcore, Clock, &Shutdown);

/// The control thread's handle on one lcore's thread.
pub(super) struct Worker {
    thread: JoinHandle<Lcore>,
    mailbox: Mailbox,
    pub cpu: usize,
    /// The ports that it schedules.
    pub scheduled: Vec<usize>,
    pub generates: bool,
    /// Zeroed counts, kept for their histograms' memory.
    spare: Option<Counts>,
}

impl Worker {
    pub fn is_finished(&self) -> bool {
        self.thread.is_finished()
    }

    /// How long other threads have kept it from its CPU; zero if Linux does not say.
    pub fn time_preempted(&self) -> Nanos {
        let name = self.thread.thread().name();
        name.and_then(|name| Host::this().time_preempted(name)).unwrap_or_default()
    }

    /// The request as the lcore hands it back; `None` if it ended first.
    pub fn ask(&mut self, request: Request) -> Option<Request> {
        self.mailbox.outgoing.push(Box::new(request)).ok()?;
        loop {
            let finished = self.is_finished();
            match self.mailbox.incoming.pop() {
                Some(answer) => return Some(*answer),
                None if finished => return None,
                None => thread::sleep(Duration::from_micros(30)),
            }
        }
    }

    /// Counts of the shape that this lcore trades.
    fn cleared(&mut self, classes: usize, ports: usize) -> Counts {
        let shape = (0..ports).map(|port| if self.scheduled.contains(&port) { classes } else { 0 });
        let fits =
            |spare: &Counts| spare.ports.iter().map(|port| port.classes.len()).eq(shape.clone());
        let mut cleared = self.spare.take().filter(fits).unwrap_or_else(|| Counts::new(shape));
        cleared.lcores.push(LcoreTime::default());
        cleared
    }

    pub fn collect(&mut self, classes: usize, total: &mut Counts) {
        let cleared = self.cleared(classes, total.ports.len());
        if let Some(Request::Counts(mut counts)) = self.ask(Request::Counts(cleared)) {
            total.add(&counts);
            counts.clear();
            self.spare = Some(counts);
        }
    }

    /// Waits for the lcore to end, and adds its last counts to `total`.
    pub fn finish(mut self, classes: usize, total: &mut Counts) -> Result<Lcore> {
        let mut last = self.cleared(classes, total.ports.len());
        let mut lcore = self.thread.join().map_err(|_| Error::panicked())?;
        lcore.swap_counts(&mut last);
        total.add(&last);
        Ok(lcore)
    }
}

/// Starts the threads, and lets them go together once every one is on its CPU.
pub(super) fn launch(
    eal: Eal,
    lcores: Vec<Lcore>,
    mailboxes: Vec<Mailbox>,
    clock: Clock,
    shutdown: &Arc<Shutdown>,
    run: LcoreMain,
) -> Result<(Vec<Worker>, Clock)> {
    let go = Arc::new(OnceLock::<Option<Clock>>::new());
    let (report, placed) = mpsc::channel();
    let spawn = |(mut lcore, mailbox): (Lcore, Mailbox)| {
        let (go, shutdown, report) = (go.clone(), shutdown.clone(), report.clone());
        let scheduled = lcore.scheduled.iter().map(|scheduled| scheduled.port).collect();
        let (cpu, generates) = (lcore.cpu, lcore.tester.generator.is_some());
        let thread = thread::Builder::new().name(format!("lcore-{}", lcore.cpu)).spawn(move || {
            let (_standing, failure) = match eal.become_lcore(lcore.cpu) {
                Ok(standing) => (Some(standing), None),
                Err(error) => (None, Some(error)),
            };
            // By default the kernel may add 50 us to every sleep.
            let _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1000));
            let _ = report.send(failure);
            if let Some(clock) = *go.wait() {
                run(&mut lcore, clock, &shutdown);
            }
            lcore
        });
        thread
            .map(|thread| Worker { thread, mailbox, cpu, scheduled, generates, spare: None })
            .map_err(Error::no_thread)
    };
    let workers: Result<Vec<_>> = lcores.into_iter().zip(mailboxes).map(spawn).collect();
    let launched =
        workers.and_then(|workers| match placed.iter().take(workers.len()).flatten().next() {
            Some(error) => Err(Error::Host(format!(
                "{error}; list CPUs that this process may use in `dpdk.lcores`"
            ))),
            None => Ok((workers, clock.restarted())),
        });
    go.get_or_init(|| launched.as_ref().ok().map(|&(_, clock)| clock));
    launched
}
