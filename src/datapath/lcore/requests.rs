//! What the control thread asks of an lcore.
//!
//! Each request brings all the memory that it needs, and takes back whatever it replaces. So the
//! lcore neither allocates nor frees, and never waits.

use std::sync::Arc;

use laneway_qos::Revision;
use laneway_qos::ring::{Consumer, Producer};
use laneway_qos::tree::Edit;
use laneway_qos::units::Nanos;

use super::{Lcore, SchedulerLink};
use crate::datapath::{Annotator, Counts, Mirror, Recorder};
use crate::route::Ingress;
use crate::tester::{GeneratorRun, LatencyProbe};

/// A message from the control thread to an lcore. The lcore swaps the contents with its own, and
/// sends the same box back with the old ones.
#[allow(clippy::large_enum_variant, reason = "it always travels in a box")]
pub enum Request {
    /// Zeroed counts go in, and the lcore's counts come back.
    Counts(Counts),
    /// Takes a step in the reload of a port.
    Revise(usize, Revision),
    Ingress(Arc<[Ingress]>),
    Annotator(Option<Box<Annotator>>),
    /// Changes a port's subscribers.
    Tree(usize, Vec<Edit>),
    Mirror(Option<Mirror>),
    /// Starts or ends the recording of a port.
    Recorder(usize, Option<Box<Recorder>>),
    GeneratorRun(Option<Box<GeneratorRun>>),
    LatencyProbe(Option<Box<LatencyProbe>>),
    /// Stops or resumes the use of a port's queues, around a reset. Nothing is swapped.
    Pause {
        port: usize,
        paused: bool,
    },
}

/// One end of the pair of rings that carry a [`Request`] to an lcore and back.
pub struct Mailbox {
    pub incoming: Consumer<Box<Request>>,
    pub outgoing: Producer<Box<Request>>,
}

impl Lcore {
    #[inline]
    pub(super) fn answer_request(&mut self, now: Nanos) {
        if let Some(mut request) = self.mailbox.incoming.pop() {
            self.serve(&mut request, now);
            // One box is in flight at a time, so there is room for the reply.
            let _ = self.mailbox.outgoing.push(request);
        }
    }

    #[cold]
    fn serve(&mut self, request: &mut Request, now: Nanos) {
        match request {
            Request::Counts(cleared) => self.swap_counts(cleared),
            Request::Ingress(ingress) => std::mem::swap(&mut self.ingress, ingress),
            Request::Annotator(annotator) => std::mem::swap(&mut self.annotator, annotator),
            Request::Tree(port, edits) => {
                let own = self.scheduled.iter_mut().find(|own| own.port == *port);
                if let Some(tree) = own.and_then(|own| own.egress.output.tree()) {
                    tree.apply(edits, now);
                }
            }
            Request::Mirror(mirror) => std::mem::swap(&mut self.mirror, mirror),
            Request::LatencyProbe(probe) => std::mem::swap(&mut self.tester.probe, probe),
            Request::Pause { port, paused } => self.set_paused(*port, *paused),
            Request::Recorder(port, recorder) => {
                for scheduled in self.scheduled.iter_mut().filter(|own| own.port == *port) {
                    std::mem::swap(&mut scheduled.egress.recorder, recorder);
                }
            }
            Request::GeneratorRun(run) => self
                .tester
                .generator
                .iter_mut()
                .for_each(|generator| std::mem::swap(&mut generator.run, run)),
            Request::Revise(port, revision) => {
                let own = self.scheduled.iter_mut().filter(|own| own.port == *port);
                own.for_each(|own| own.egress.revise(revision, now));
            }
        }
    }

    fn set_paused(&mut self, port: usize, paused: bool) {
        let inputs = self.inputs.iter_mut().filter(|input| input.port == port);
        inputs.for_each(|input| input.queue.set_paused(paused));
        let tx_queue = match &mut self.output_ports[port].scheduler {
            SchedulerLink::Local(index) => Some(self.scheduled[*index].egress.tx_queue()),
            SchedulerLink::Remote(home) => home.tx_queue(),
            SchedulerLink::Unused => None,
        };
        tx_queue.into_iter().for_each(|tx_queue| tx_queue.set_paused(paused));
    }

    /// Swaps all that was counted since the last call with the zeros in `cleared`.
    pub fn swap_counts(&mut self, cleared: &mut Counts) {
        cleared.drops = std::mem::take(&mut self.counts.drops);
        cleared.lcores.fill(self.busy.take(self.cpu));
        for (to, from) in cleared.ports.iter_mut().zip(&mut self.counts.ports) {
            to.rx_packets = std::mem::take(&mut from.rx_packets);
            to.tx_packets = std::mem::take(&mut from.tx_packets);
            to.unfinished_checksums = std::mem::take(&mut from.unfinished_checksums);
        }
        for scheduled in &mut self.scheduled {
            scheduled.egress.output.swap_stats(&mut cleared.ports[scheduled.port].classes);
        }
    }
}
