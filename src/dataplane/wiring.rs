//! Joining queues, outputs and rings into lcores.

use std::collections::BTreeSet;

use super::egress::Egress;
use super::generator::Generator;
use super::lcore::{Input, Lcore, Mailbox, Outlet, Owned};
use super::programme::Programme;
use super::slow_path::{self, Injector, Punts, SlowPath};
use super::started_port::StartedPort;
use super::{HANDOFF_RING, Result};
use crate::config::{Config, Device};
use crate::dpdk::{Eal, Queues, TxQueue, ring};
use crate::route::Lane;
use crate::units::Nanos;

pub struct Wiring<'a> {
    pub eal: Eal,
    pub config: &'a Config,
    pub ports: &'a [StartedPort],
    pub slow_path: &'a mut SlowPath,
}

impl Wiring<'_> {
    /// The lcores that have work, and the far end of each one's mailbox.
    pub fn connect(
        &mut self,
        queues: Vec<Queues>,
        programme: Option<&Programme>,
    ) -> Result<(Vec<Lcore>, Vec<Mailbox>)> {
        let used =
            self.ports.iter().flat_map(|p| p.placement.rx.iter().copied().chain([p.placement.tx]));
        let cpus: BTreeSet<usize> = used.collect();
        for cpu in self.config.dpdk.lcores.iter().filter(|cpu| !cpus.contains(cpu)) {
            log::warn!(
                "CPU {cpu} has no queue to serve; name it in a port's `rx_lcores` or `tx_lcore`"
            );
        }
        let (mut lcores, mailboxes): (Vec<_>, _) =
            cpus.into_iter().map(|cpu| self.lcore(cpu)).collect::<Result<_>>()?;
        let inputs = |(port, queues)| self.connect_inputs(&mut lcores, port, queues, programme);
        let wires = queues.into_iter().enumerate().map(inputs).collect::<Result<Vec<_>>>()?;
        for (port, wire) in wires.into_iter().enumerate() {
            self.connect_output(&mut lcores, port, wire)?;
        }
        Ok((lcores, mailboxes))
    }

    fn lcore(&mut self, cpu: usize) -> Result<(Lcore, Mailbox)> {
        let lane = |_| ring::channel(self.eal, slow_path::RING as u32);
        let (lanes, far_ends): (_, Vec<_>) =
            (0..Lane::COUNT).map(lane).collect::<crate::dpdk::Result<_>>()?;
        let (viewer, views) = ring::channel(self.eal, 1)?;
        self.slow_path.lanes.extend(far_ends);
        self.slow_path.viewers.push((viewer, false));

        let ((ask, asked), (answer, answered)) =
            (ring::channel(self.eal, 1)?, ring::channel(self.eal, 1)?);
        let mailbox = Mailbox { incoming: asked, outgoing: answer };
        let mut lcore = Lcore::new(
            cpu,
            self.ports.len(),
            self.slow_path.view(),
            Punts { lanes, views },
            mailbox,
        );
        // At 10G an RX ring fills within one sleep, so on real NICs sleeping is the user's choice.
        let usual = if self.config.has_pci() { Nanos::ZERO } else { Nanos::from_micros(100) };
        lcore.idle_sleep = self.config.dpdk.idle_sleep.unwrap_or(usual);
        Ok((lcore, Mailbox { incoming: answered, outgoing: ask }))
    }

    /// Returns the port's TX queue.
    fn connect_inputs(
        &self,
        lcores: &mut [Lcore],
        index: usize,
        mut queues: Queues,
        programme: Option<&Programme>,
    ) -> Result<TxQueue> {
        let (port, device) = (&self.ports[index], self.config.ports[index].require_device()?);
        if let Some(programme) = programme.filter(|_| *device == Device::Traffic) {
            let ends = (queues.tx.remove(0), queues.rx.remove(1));
            let session = (!programme.for_trials)
                .then(|| programme.session(self.eal, self.config, self.ports, programme.until));
            on(lcores, port.placement.rx[0]).generator =
                Some(Generator::new(session.transpose()?, port.pool, ends));
        }
        for (queue, &cpu) in queues.rx.into_iter().zip(&port.placement.rx) {
            on(lcores, cpu).inputs.push(Input {
                port: index,
                queue,
                from_kernel: device.is_af_packet(),
            });
        }
        Ok(queues.tx.remove(0))
    }

    fn connect_output(&mut self, lcores: &mut [Lcore], index: usize, wire: TxQueue) -> Result<()> {
        let (port, mut handoffs) = (&self.ports[index], Vec::new());
        for lcore in lcores.iter_mut().filter(|lcore| !lcore.inputs.is_empty()) {
            lcore.outlets.push(if lcore.cpu == port.placement.tx {
                Outlet::Owned(lcore.owned.len())
            } else {
                let (producer, consumer) = ring::channel(self.eal, HANDOFF_RING as u32)?;
                handoffs.push(consumer);
                Outlet::Remote(producer)
            });
        }
        let (queued, injected) = ring::channel(self.eal, slow_path::INJECTION_RING as u32)?;
        let (hurried, urgent) = ring::channel(self.eal, slow_path::RING as u32)?;
        self.slow_path.injectors.push(Injector { pool: port.pool, queued, urgent: hurried });

        let egress = Egress::new(self.config.output(index, &port.link, port.pacing)?, wire);
        let owned =
            Owned { port: index, egress, up: port.state.up.clone(), handoffs, injected, urgent };
        on(lcores, port.placement.tx).owned.push(owned);
        Ok(())
    }
}

fn on(lcores: &mut [Lcore], cpu: usize) -> &mut Lcore {
    &mut lcores[lcores.partition_point(|lcore| lcore.cpu < cpu)]
}
