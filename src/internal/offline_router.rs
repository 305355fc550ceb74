//! A router's frame handling on one thread and in virtual time, for the fuzzer.

use std::sync::Arc;

use laneway_config::Config;
use laneway_lab::traffic::Stamp;
use laneway_packet::ip;
use laneway_qos::Pacing;
use laneway_qos::units::Nanos;

use super::stages::BenchEnvironment;
use crate::datapath::{Egress, Exception, Forwarder, TxBurst};
use crate::dpdk::BURST;
use crate::dpdk::{Mbuf, Pool};
use crate::route::{Ingress, IpStack, PuntQueue, Reader};

/// A router with no devices or threads: it is given frames, and returns those that it would send.
pub struct OfflineRouter {
    pool: Pool,
    forwarder: Forwarder,
    table: Reader,
    ingress: Arc<[Ingress]>,
    stack: IpStack,
    ports: Vec<Egress<Mbuf, Sink>>,
    now: Nanos,
    received: u64,
    sent: u64,
}

/// A port, and a frame that left by it.
pub type SentFrame = (usize, Vec<u8>);

/// A wire that takes every frame.
struct Sink;

impl TxBurst<Mbuf> for Sink {
    fn send(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        frames.drain(..).count()
    }
}

impl OfflineRouter {
    /// Every port has the MAC 02:00:00:00:00:01, and must have a `rate`.
    pub fn new(bench: &BenchEnvironment, config: &Config) -> anyhow::Result<Self> {
        let (mut stack, ingress) = bench.stack(config)?;
        let pacing = Pacing { horizon: Nanos::from_secs(1), catch_up: Nanos::ZERO };
        let egress = |port: usize| {
            let output = config.output(port, &config.ports[port].require_link()?, pacing)?;
            Ok(Egress::new(output, Sink, Vec::new(), Nanos::ZERO))
        };
        Ok(Self {
            pool: bench.pool,
            forwarder: Forwarder::new(config.ports.len()),
            table: stack.reader(),
            ingress,
            stack,
            ports: (0..config.ports.len()).map(egress).collect::<anyhow::Result<_>>()?,
            now: Nanos::ZERO,
            received: 0,
            sent: 0,
        })
    }

    /// Takes one burst. Frames that no buffer holds are left out.
    pub fn receive(
        &mut self,
        port: usize,
        frames: &[Vec<u8>],
        from_kernel: bool,
    ) -> Vec<SentFrame> {
        let copies = frames.iter().take(BURST).filter_map(|frame| self.pool.copy_of(frame));
        let mut burst = Vec::from_iter(copies);
        self.received += burst.len() as u64;
        for mbuf in &mut burst {
            std::hint::black_box(Stamp::in_frame(mbuf.frame()));
            if from_kernel {
                ip::finish_checksum(mbuf.frame_mut());
            }
        }
        self.table.begin_round();
        self.forwarder.forward(self.table.lookup(), &self.ingress[port], &mut burst);
        for Exception { mbuf, link, reason } in self.forwarder.exceptions.drain(..) {
            match PuntQueue::of(reason, mbuf.frame()) {
                Some(_) => self.stack.receive(link, mbuf.frame(), reason, self.now),
                None => self.stack.counts.drops.count(reason, 1),
            }
        }
        self.transmit()
    }

    pub fn wait(&mut self, time: Nanos) -> Vec<SentFrame> {
        self.now = self.now + time;
        self.stack.tick(self.now);
        self.transmit()
    }

    /// The packets that came or were made, and have neither left nor been counted out.
    pub fn unaccounted(&self) -> i128 {
        let counts = &self.stack.counts;
        let dropped: u64 = counts.drops.iter().map(|(_, count)| count).sum();
        i128::from(self.received + counts.generated)
            - i128::from(self.sent + counts.delivered + counts.fragmented + dropped)
    }

    pub fn buffers_in_use(&self) -> usize {
        self.pool.in_use()
    }

    fn transmit(&mut self) -> Vec<SentFrame> {
        let IpStack { outbox, counts, .. } = &mut self.stack;
        let mut sent = Vec::from_iter(outbox.drain(..).map(|out| (out.port, out.frame)));
        for (port, (egress, packets)) in
            self.ports.iter_mut().zip(&mut self.forwarder.routed).enumerate()
        {
            crate::datapath::note_flows(packets);
            egress.offer(packets, self.now, &mut counts.drops);
            let copy = |frames: &[Mbuf]| {
                sent.extend(frames.iter().map(|mbuf| (port, mbuf.frame().to_vec())))
            };
            egress.run((self.now, || self.now), true, &mut counts.drops, copy);
        }
        self.sent += sent.len() as u64;
        sent
    }
}
