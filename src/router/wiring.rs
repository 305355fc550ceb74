//! Joining queues, outputs and rings into lcores.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::programme::Programme;
use super::slow_path::{self, Injector, SlowPath};
use super::started_port::StartedPort;
use super::{Result, placement};
use crate::config::{Config, Device};
use crate::datapath::{
    Egress, Generator, Input, Lcore, Mailbox, Outlet, Punts, Reach, Scheduled, handoff,
};
use crate::dpdk::{Queues, TxQueue};
use crate::ring;
use crate::route::{Ingress, Lane};
use crate::units::Nanos;

pub struct Wiring<'a> {
    pub config: &'a Config,
    pub ports: &'a [StartedPort],
    pub ingress: Arc<[Ingress]>,
    pub slow_path: &'a mut SlowPath,
}

impl Wiring<'_> {
    /// The lcores that have work, and the far end of each one's mailbox.
    pub fn connect(
        &mut self,
        queues: Vec<Queues>,
        programme: Option<&Programme>,
    ) -> Result<(Vec<Lcore>, Vec<Mailbox>)> {
        let placements = self.ports.iter().map(|port| &port.placement);
        let cpus = placement::used(placements.clone());
        for cpu in placement::idle(&self.config.dpdk.lcores, placements) {
            log::warn!(
                "CPU {cpu} is left idle, as no work would be faster there; `laneway check` shows who does what"
            );
        }
        let (mut lcores, mailboxes): (Vec<_>, _) =
            cpus.into_iter().map(|cpu| self.lcore(cpu)).collect();
        for (port, queues) in queues.into_iter().enumerate() {
            let wires = self.connect_inputs(&mut lcores, port, queues, programme)?;
            self.connect_output(&mut lcores, port, wires)?;
        }
        Ok((lcores, mailboxes))
    }

    /// At 10G an RX ring fills within one sleep, so on real NICs sleeping is the user's choice.
    fn idle_sleep(&self) -> Nanos {
        let usual = if self.config.has_pci() { Nanos::ZERO } else { Nanos::from_micros(100) };
        self.config.dpdk.idle_sleep.unwrap_or(usual)
    }

    fn lcore(&mut self, cpu: usize) -> (Lcore, Mailbox) {
        let (lanes, far_ends): (_, Vec<_>) =
            (0..Lane::COUNT).map(|_| ring::channel(slow_path::RING)).collect();
        self.slow_path.lanes.extend(far_ends);
        let ((ask, asked), (answer, answered)) = (ring::channel(1), ring::channel(1));
        let mailbox = Mailbox { incoming: asked, outgoing: answer };
        let table = self.slow_path.stack.reader();
        let mut lcore = Lcore::new(cpu, table, self.ingress.clone(), Punts(lanes), mailbox);
        lcore.idle_sleep = self.idle_sleep();
        let outlet =
            |port: &StartedPort| Outlet { shared: port.shared.clone(), reach: Reach::Unused };
        lcore.outlets = self.ports.iter().map(outlet).collect();
        (lcore, Mailbox { incoming: answered, outgoing: ask })
    }

    /// Returns the port's TX queues.
    fn connect_inputs(
        &self,
        lcores: &mut [Lcore],
        index: usize,
        mut queues: Queues,
        programme: Option<&Programme>,
    ) -> Result<Vec<TxQueue>> {
        let (port, device) = (&self.ports[index], self.config.ports[index].require_device()?);
        if let Some(programme) = programme.filter(|_| *device == Device::Traffic) {
            let ends = (queues.tx.remove(0), queues.rx.remove(1));
            let session = (!programme.for_trials)
                .then(|| programme.session(self.config, self.ports, programme.until));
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
        Ok(queues.tx)
    }

    fn connect_output(
        &mut self,
        lcores: &mut [Lcore],
        index: usize,
        mut wires: Vec<TxQueue>,
    ) -> Result<()> {
        let (port, own_wire) = (&self.ports[index], wires.remove(0));
        let (placement, mut wires) = (&port.placement, wires.into_iter());
        let inlet = |&cpu: &usize| {
            let (home, inlet) =
                handoff(placement.tx.contains(&cpu).then(|| wires.next()).flatten());
            on(lcores, cpu).outlets[index].reach = Reach::Remote(Box::new(home));
            inlet
        };
        let inlets = placement.feeders.iter().map(inlet).collect();
        let (queued, injected) = ring::channel(slow_path::INJECTION_RING);
        let (hurried, urgent) = ring::channel(slow_path::RING);
        self.slow_path.injectors.push(Injector { pool: port.pool, queued, urgent: hurried });

        let output = self.config.output(index, &port.link, port.pacing)?;
        port.shared.needs_flows.store(output.needs_flows(), Ordering::Relaxed);
        let egress = Egress::new(output, own_wire, inlets, self.idle_sleep());
        let lcore = on(lcores, placement.scheduler);
        lcore.outlets[index].reach = Reach::Own(lcore.scheduled.len());
        lcore.scheduled.push(Scheduled { port: index, egress, injected, urgent });
        Ok(())
    }
}

fn on(lcores: &mut [Lcore], cpu: usize) -> &mut Lcore {
    &mut lcores[lcores.partition_point(|lcore| lcore.cpu < cpu)]
}
