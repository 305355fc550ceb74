//! Joining queues, outputs and rings into lcores.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use laneway_config::{Config, Device, QueueParts};
use laneway_qos::Output;
use laneway_qos::ring;
use laneway_qos::tree::Roster;
use laneway_qos::units::Nanos;

use super::Result;
use super::edge::Edge;
use super::slow_path::{Injector, SlowPath};
use super::started_port::{StartedPort, views};
use crate::datapath::{
    Egress, Lcore, Mailbox, OutputPort, PuntRings, RxInput, ScheduledPort, SchedulerLink, handoff,
};
use crate::datapath::{INJECTION_RING, PUNT_RING};
use crate::dpdk::{Queues, TxQueue};
use crate::resources::placement;
use crate::route::{Ingress, PuntQueue};
use crate::tester::Generator;
use crate::tester::TrafficPlan;

/// Builds the lcores at start-up, and gives each its queues, outputs and rings.
pub struct LcoreBuilder<'a> {
    pub config: &'a Config,
    pub ports: &'a [StartedPort],
    pub ingress: Arc<[Ingress]>,
    pub slow_path: &'a mut SlowPath,
    pub edge: &'a mut Edge,
    /// The packets for which the pools have room in all ports' queues together.
    pub queue_room: usize,
}

impl LcoreBuilder<'_> {
    /// The lcores that have work, and the far end of each one's mailbox.
    pub fn connect(
        &mut self,
        queues: Vec<Queues>,
        traffic_plan: Option<&TrafficPlan>,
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
            let tx_queues = self.connect_inputs(&mut lcores, port, queues, traffic_plan)?;
            self.connect_output(&mut lcores, port, tx_queues)?;
        }
        self.edge.distribute(
            self.config,
            self.config.rules.clone(),
            lcores.len(),
            |lcore, annotator| lcores[lcore].annotator = annotator,
        );
        Ok((lcores, mailboxes))
    }

    /// At 10G an RX ring fills within one sleep, so on real NICs sleeping is the user's choice.
    fn idle_sleep(&self) -> Nanos {
        let usual = if self.config.has_pci() { Nanos::ZERO } else { Nanos::from_micros(100) };
        self.config.dpdk.idle_sleep.unwrap_or(usual)
    }

    fn lcore(&mut self, cpu: usize) -> (Lcore, Mailbox) {
        let peers = self.slow_path.linux.as_ref().map(|linux| linux.peers.clone());
        let queues = PuntQueue::in_use(peers.is_some());
        let (rings, far_ends): (_, Vec<_>) =
            queues.iter().map(|_| ring::channel(PUNT_RING)).collect();
        self.slow_path.punt_queues.extend(queues.iter().copied().zip(far_ends));
        let ((ask, asked), (answer, answered)) = (ring::channel(1), ring::channel(1));
        let mailbox = Mailbox { incoming: asked, outgoing: answer };
        let table = self.slow_path.stack.reader();
        let mut lcore =
            Lcore::new(cpu, table, self.ingress.clone(), PuntRings { rings, peers }, mailbox);
        lcore.idle_sleep = self.idle_sleep();
        let output_port = |port: &StartedPort| OutputPort {
            shared: port.shared.clone(),
            scheduler: SchedulerLink::Unused,
        };
        lcore.output_ports = self.ports.iter().map(output_port).collect();
        (lcore, Mailbox { incoming: answered, outgoing: ask })
    }

    /// Returns the port's TX queues.
    fn connect_inputs(
        &self,
        lcores: &mut [Lcore],
        index: usize,
        mut queues: Queues,
        traffic_plan: Option<&TrafficPlan>,
    ) -> Result<Vec<TxQueue>> {
        let (port, device) = (&self.ports[index], self.config.ports[index].require_device()?);
        if let Some(traffic_plan) = traffic_plan.filter(|_| *device == Device::Traffic) {
            let ends = (queues.tx.remove(0), queues.rx.remove(1));
            let run = (!traffic_plan.for_trials)
                .then(|| traffic_plan.new_run(self.config, &views(self.ports), traffic_plan.until));
            on(lcores, port.placement.rx[0]).tester.generator =
                Some(Generator::new(run.transpose()?, port.pool, ends));
        }
        for (queue, &cpu) in queues.rx.into_iter().zip(&port.placement.rx) {
            on(lcores, cpu).inputs.push(RxInput {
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
        mut tx_queues: Vec<TxQueue>,
    ) -> Result<()> {
        let (port, own_tx_queue) = (&self.ports[index], tx_queues.remove(0));
        let (placement, mut tx_queues) = (&port.placement, tx_queues.into_iter());
        let receiver = |&cpu: &usize| {
            let (home, receiver) =
                handoff(placement.tx.contains(&cpu).then(|| tx_queues.next()).flatten());
            on(lcores, cpu).output_ports[index].scheduler = SchedulerLink::Remote(Box::new(home));
            receiver
        };
        let receivers = placement.feeders.iter().map(receiver).collect();
        let (queued, injected) = ring::channel(INJECTION_RING);
        let (urgent_pending, urgent) = ring::channel(PUNT_RING);
        self.slow_path.injectors.push(Injector { pool: port.pool, queued, urgent: urgent_pending });

        let settings = &self.config.ports[index];
        let QueueParts { blueprint, roster, tree, .. } =
            self.config.queue_parts(index, (&port.link, port.pacing), None, Roster::MOST)?;
        let packets = self.config.room_at_start(settings, &port.link).max(blueprint.plans.capacity);
        let (output, footprint) =
            Output::revisable(blueprint, tree, packets, self.queue_room.max(packets));
        roster.iter().for_each(Roster::populate);
        self.edge.rosters.push(roster);
        self.edge.footprints.push(footprint);
        port.shared.needs_flows.store(self.config.needs_flows(settings), Ordering::Relaxed);
        let egress = Egress::new(output, own_tx_queue, receivers, self.idle_sleep());
        let lcore = on(lcores, placement.scheduler);
        lcore.output_ports[index].scheduler = SchedulerLink::Local(lcore.scheduled.len());
        lcore.scheduled.push(ScheduledPort { port: index, egress, injected, urgent });
        Ok(())
    }
}

fn on(lcores: &mut [Lcore], cpu: usize) -> &mut Lcore {
    &mut lcores[lcores.partition_point(|lcore| lcore.cpu < cpu)]
}
