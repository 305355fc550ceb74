//! A router's frame handling on one thread and in virtual time, for the fuzzer.

use super::BURST;
use super::stages::Workbench;
use crate::config::Config;
use crate::dpdk::{Mbuf, Pool};
use crate::packet::{DropReason, ip};
use crate::qos::{Departures, Dscp, Output, Pacing, Packet};
use crate::route::{Forwarder, Lane, LinkId, Sink, Stack, View};
use crate::traffic::Stamp;
use crate::units::Nanos;

pub struct Rig {
    pool: Pool,
    forwarder: Forwarder,
    view: View,
    sorted: Sorted,
    outputs: Vec<Output<Mbuf>>,
    received: u64,
    sent: u64,
}

/// A port, and a frame that left by it.
pub type Sent = (usize, Vec<u8>);

struct Sorted {
    now: Nanos,
    stack: Stack,
    staged: Vec<Vec<Packet<Mbuf>>>,
}

impl Rig {
    /// Every port has the MAC 02:00:00:00:00:01, and must have a `rate`.
    pub fn new(bench: &Workbench, config: &Config) -> anyhow::Result<Self> {
        let mut stack = bench.stack(config)?;
        let pacing = Pacing { horizon: Nanos::from_secs(1), catch_up: Nanos::ZERO };
        let output = |port: usize| config.output(port, &config.ports[port].require_link()?, pacing);
        let staged = config.ports.iter().map(|_| Vec::new()).collect();
        Ok(Self {
            pool: bench.pool,
            forwarder: Forwarder::default(),
            view: stack.view(),
            sorted: Sorted { now: Nanos::ZERO, stack, staged },
            outputs: (0..config.ports.len()).map(output).collect::<Result<_, _>>()?,
            received: 0,
            sent: 0,
        })
    }

    /// Takes one burst. Frames that no buffer holds are left out.
    pub fn receive(&mut self, port: usize, frames: &[Vec<u8>], from_kernel: bool) -> Vec<Sent> {
        let copies = frames.iter().take(BURST).filter_map(|frame| self.pool.copy_of(frame));
        let mut burst = Vec::from_iter(copies);
        self.received += burst.len() as u64;
        for mbuf in &mut burst {
            std::hint::black_box(Stamp::in_frame(mbuf.frame()));
            if from_kernel {
                ip::finish_checksum(mbuf.frame_mut());
            }
        }
        self.forwarder.forward(&self.view, port, &mut burst, &mut self.sorted);
        self.transmit()
    }

    pub fn wait(&mut self, time: Nanos) -> Vec<Sent> {
        self.sorted.now = self.sorted.now + time;
        self.sorted.stack.tick(self.sorted.now);
        self.transmit()
    }

    /// The packets that came or were made, and have neither left nor been counted out.
    pub fn unaccounted(&self) -> i128 {
        let counts = &self.sorted.stack.counts;
        let dropped: u64 = counts.drops.iter().map(|(_, count)| count).sum();
        i128::from(self.received + counts.generated)
            - i128::from(self.sent + counts.delivered + counts.fragmented + dropped)
    }

    pub fn buffers_in_use(&self) -> usize {
        self.pool.in_use()
    }

    fn transmit(&mut self) -> Vec<Sent> {
        let Sorted { now, stack, staged } = &mut self.sorted;
        let mut sent = Vec::from_iter(stack.outbox.drain(..).map(|out| (out.port, out.frame)));
        for (port, (output, staged)) in self.outputs.iter_mut().zip(staged).enumerate() {
            output.offer(staged, &mut Vec::new(), |_| ()).count_in(&mut stack.counts.drops);
            let mut released = Departures::new(BURST);
            output.release(*now, &mut released);
            output.record_sent(&released.records);
            sent.extend(released.handles.iter().map(|mbuf| (port, mbuf.frame().to_vec())));
        }
        if stack.is_view_stale() {
            self.view = stack.view();
        }
        self.sent += sent.len() as u64;
        sent
    }
}

impl Sink for Sorted {
    fn all_routed(&mut self, port: usize, packets: impl Iterator<Item = (Mbuf, u32, Dscp)>) {
        let now = self.now;
        self.staged[port]
            .extend(packets.map(|(mbuf, bytes, dscp)| Packet::new(mbuf, now, bytes, dscp)));
    }

    fn exception(&mut self, mbuf: Mbuf, link: LinkId, reason: DropReason) {
        match Lane::of(reason, mbuf.frame()) {
            Some(_) => self.stack.receive(link, mbuf.frame(), reason, self.now),
            None => self.stack.counts.drops.count(reason, 1),
        }
    }
}
