//! Which lcore polls each RX queue, which schedules each port, and which have TX queues of their own.

use std::collections::BTreeSet;
use std::fmt;

use laneway_config::{Config, Device, Port};
use laneway_qos::settings;

use crate::host::{self, Host};

/// The lcores that receive, schedule and send for one port. Each number is a CPU.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    /// One for each RX queue that is polled.
    pub rx: Vec<usize>,
    pub scheduler: usize,
    /// One for each TX queue, the scheduler first. It sends for any lcore that is not among them.
    pub tx: Vec<usize>,
    /// The other lcores that receive, and so may have packets for the port.
    pub feeders: Vec<usize>,
}

impl Placement {
    /// A device needs one at least, even if none is polled.
    pub fn rx_queues(&self) -> usize {
        self.rx.len().max(1)
    }
}

impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if !self.rx.is_empty() {
            write!(f, "receiving on CPU {}, ", cpu_list(&self.rx))?;
        }
        write!(f, "scheduled on CPU {}, sending on CPU {}", self.scheduler, cpu_list(&self.tx))
    }
}

/// Each of `cpus` once and in order, as Linux writes such lists.
pub fn cpu_list(cpus: &[usize]) -> String {
    host::cpu_list_text(&Vec::from_iter(BTreeSet::from_iter(cpus.iter().copied())))
}

/// The most RX and TX queues that are worth setting up on a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueLimits {
    /// Those that the device spreads its traffic over.
    pub rx: usize,
    pub tx: usize,
}

impl QueueLimits {
    /// Before the device is opened. A NIC is taken to have as many as it needs.
    pub fn expected(port: &Port) -> Self {
        let rx = if port.pci_address().is_some() { usize::MAX } else { 1 };
        let tx = port.device.as_ref().map_or(1, |device| device.tx_queues(port.rx_lcores.len()));
        Self { rx, tx: port.tx_queues.map_or(tx, usize::from) }
    }
}

/// The CPUs that may forward.
pub fn forwarding_cpus(config: &Config, host: &Host) -> settings::Result<Vec<usize>> {
    let (listed, online) = (&config.dpdk.lcores, host.online_cpus());
    if let Some(cpu) = listed.iter().find(|cpu| !online.contains(cpu)) {
        let online = host::cpu_list_text(&online);
        let problem = format!("this machine has no CPU {cpu}; choose among {online}");
        return Err(config.dpdk.place.error(problem));
    }
    if !listed.is_empty() {
        return Ok(listed.clone());
    }
    let node = config.ports.iter().find_map(|port| node_of(port, host));
    let near = node.map(|node| host.cpus_of(node)).unwrap_or_default();
    // The last, since CPU 0 takes most interrupts.
    let best = host::allowed_cpus().into_iter().max_by_key(|cpu| (near.contains(cpu), *cpu));
    Ok(vec![best.unwrap_or(0)])
}

/// The NUMA node of the port's NIC.
pub fn node_of(port: &Port, host: &Host) -> Option<u32> {
    host.pci_device(port.pci_address()?)?.node
}

/// The placement that `config` gets if its devices are as [expected](QueueLimits::expected).
pub fn expected(config: &Config, cpus: &[usize]) -> Vec<Placement> {
    place(config, cpus, &Vec::from_iter(config.ports.iter().map(QueueLimits::expected)))
}

/// Fills in what the file leaves open, for devices with these `limits`.
///
/// A buffer that changes cores costs more than a second core gains. So if the work cannot be spread
/// without that, all that is left open goes to one lcore.
pub fn place(config: &Config, cpus: &[usize], limits: &[QueueLimits]) -> Vec<Placement> {
    let spread = place_on(config, cpus, cpus, limits);
    let crossings = |placements: &[Placement]| {
        (0..placements.len()).filter(|&port| buffers_cross(config, placements, port)).count()
    };
    if crossings(&spread) == 0 {
        return spread;
    }
    let named = config.ports.iter().flat_map(|port| port.rx_lcores.iter().chain(&port.tx_lcore));
    let on_one = named.chain(&cpus[..1]).map(|&cpu| place_on(config, &[cpu], cpus, limits));
    on_one.into_iter().find(|placements| crossings(placements) == 0).unwrap_or(spread)
}

/// Those of `cpus` that have no work.
pub fn idle<'a>(cpus: &[usize], placements: impl IntoIterator<Item = &'a Placement>) -> Vec<usize> {
    let used = used(placements);
    cpus.iter().copied().filter(|cpu| !used.contains(cpu)).collect()
}

/// The CPUs that have work.
pub fn used<'a>(placements: impl IntoIterator<Item = &'a Placement>) -> BTreeSet<usize> {
    placements.into_iter().flat_map(|port| port.rx.iter().chain(&port.tx)).copied().collect()
}

/// Whether packets from other ports reach `port` on an lcore that has no TX queue there, where that
/// is what limits the speed.
pub fn buffers_cross(config: &Config, placements: &[Placement], port: usize) -> bool {
    let device = config.ports[port].device.as_ref();
    let others = placements.iter().enumerate().filter(|&(other, _)| other != port);
    device.is_some_and(|device| device.sends() && !device.is_kernel())
        && others.flat_map(|(_, other)| &other.rx).any(|cpu| !placements[port].tx.contains(cpu))
}

/// Shares the RX queues that the file leaves open over `pollers`. Any of `cpus` may schedule.
fn place_on(
    config: &Config,
    pollers: &[usize],
    cpus: &[usize],
    limits: &[QueueLimits],
) -> Vec<Placement> {
    let rx = share_out_rx(config, pollers, limits);
    let receiving = BTreeSet::from_iter(rx.iter().flatten().copied());
    let named = BTreeSet::from_iter(config.ports.iter().filter_map(|port| port.tx_lcore));
    let mut idle =
        cpus.iter().copied().filter(|cpu| !receiving.contains(cpu) && !named.contains(cpu)).cycle();
    let place = |(index, port): (usize, &Port)| {
        // An lcore that only schedules helps where packets must be handed over anyway, and each
        // lcore can send its own. For a lone source, the hand-over may cost more than it saves.
        let others = rx.iter().enumerate().filter(|&(other, _)| other != index);
        let sources = BTreeSet::from_iter(others.flat_map(|(_, cpus)| cpus));
        let worth_an_lcore =
            port.policy.is_some() && sources.len() > 1 && limits[index].tx > receiving.len();
        let scheduler = (port.tx_lcore.or(port.rx_lcores.first().copied()))
            .or_else(|| worth_an_lcore.then(|| idle.next()).flatten())
            .or_else(|| likely_source(&rx, index))
            .unwrap_or(pollers[0]);
        let mut feeders = Vec::from_iter(receiving.iter().copied().filter(|&cpu| cpu != scheduler));
        // If queues are short, they go first to lcores that receive from other ports.
        feeders.sort_by_key(|cpu| rx[index].contains(cpu));
        let tx =
            std::iter::once(scheduler).chain(feeders.iter().copied()).take(limits[index].tx.max(1));
        Placement { rx: rx[index].clone(), scheduler, tx: tx.collect(), feeders }
    };
    config.ports.iter().enumerate().map(place).collect()
}

/// Ports that can receive share `cpus` in order, so that neighbours share an lcore. A port with
/// several to itself gets a queue on each, if it can spread its traffic.
fn share_out_rx(config: &Config, cpus: &[usize], limits: &[QueueLimits]) -> Vec<Vec<usize>> {
    let receives = |port: &Port| port.device.as_ref().is_none_or(Device::receives);
    let receivers = config.ports.iter().filter(|port| receives(port)).count();
    let edge = |rank: usize| rank * cpus.len() / receivers;
    let mut ranks = 0..;
    let share = |(port, limits): (&Port, &QueueLimits)| match receives(port)
        .then(|| ranks.next())
        .flatten()
    {
        Some(rank) if port.rx_lcores.is_empty() => {
            cpus[edge(rank)..][..(edge(rank + 1) - edge(rank)).min(limits.rx).max(1)].to_vec()
        }
        _ => port.rx_lcores.clone(),
    };
    config.ports.iter().zip(limits).map(share).collect()
}

/// The lcore that probably receives most of what leaves by `port`. Ports are mostly listed in pairs
/// that feed each other; failing that, the nearest other port is taken.
fn likely_source(rx: &[Vec<usize>], port: usize) -> Option<usize> {
    let receiving = rx.iter().enumerate().filter_map(|(other, cpus)| Some((other, *cpus.first()?)));
    let sources = Vec::from_iter(receiving);
    let outputs = Vec::from_iter((0..rx.len()).filter(|&other| rx[other].is_empty()));
    // Ports that only send are matched in order with as many that receive.
    if let Some(rank) =
        outputs.iter().position(|&output| output == port).filter(|_| outputs.len() == sources.len())
    {
        return Some(sources[rank].1);
    }
    let distance =
        |&(other, _): &(usize, usize)| (other == port, other != port ^ 1, other.abs_diff(port));
    sources.into_iter().min_by_key(distance).map(|(_, cpu)| cpu)
}

#[cfg(test)]
mod tests;
