//! What a configuration asks of the host, worked out before DPDK starts.

use std::collections::{BTreeMap, BTreeSet};

use laneway_config::{Config, Port};
use laneway_qos::settings;
use laneway_qos::units::Bytes;

use super::buffers::{self, PortBuffers};
use super::placement;
use crate::host::Host;

/// For EAL's own structures and the drivers'.
const BASE_MEMORY: u64 = 40 << 20;
/// What a further NUMA node takes beside its pool: descriptor rings, and whole pages.
const NODE_MEMORY: u64 = 16 << 20;
/// A capture's pool, at the usual MTU. It is not needed to start.
pub const CAPTURE_MEMORY: u64 = 16 << 20;

/// The CPUs and the memory that a configuration needs. The sizes are upper bounds, except that a
/// port with no `rate` is taken to run at 10G.
#[derive(Clone, Debug)]
pub struct HostRequirements {
    pub cpus: Vec<usize>,
    /// The first CPU's NUMA node, where the routing table goes.
    pub home: Option<u32>,
    pub hugepages: bool,
    pub memory: Bytes,
    /// The part of `memory` that must lie on a NIC's own node.
    pub on_nodes: BTreeMap<u32, Bytes>,
}

impl HostRequirements {
    pub fn new(config: &Config, host: &Host) -> settings::Result<Self> {
        let cpus = placement::forwarding_cpus(config, host)?;
        let nodes = config.ports.iter().map(|port| placement::node_of(port, host));
        let nodes = BTreeSet::from_iter(nodes.flatten());
        let pool = buffers::pool(config, &loads(config, &cpus), None);
        let further = nodes.len().saturating_sub(1) as u64;
        let total = |hugepages| {
            let pools = pool.memory(hugepages).0 * (further + 1) + further * NODE_MEMORY;
            Bytes(pools + BASE_MEMORY)
        };
        let wanted = total(true).max(config.dpdk.memory.as_ref().map_or(Bytes(0), |given| given.0));
        let hugepages = !config.dpdk.passes(&["--no-huge"])
            && (config.dpdk.hugepages)
                .unwrap_or_else(|| config.has_pci() || host.free_hugepages(None) >= wanted);
        let on_node = Bytes(pool.memory(true).0 + NODE_MEMORY);
        Ok(Self {
            home: host.node_of(cpus[0]),
            hugepages,
            memory: if hugepages { wanted } else { total(false) },
            on_nodes: nodes.into_iter().filter(|_| hugepages).map(|n| (n, on_node)).collect(),
            cpus,
        })
    }

    pub fn with_headroom(&self) -> Bytes {
        Bytes(self.memory.0.saturating_add(CAPTURE_MEMORY))
    }
}

/// The hugepage memory that `config` needs on any host whose NICs share a NUMA node.
pub fn memory_needed(config: &Config) -> Bytes {
    let cpus = if config.dpdk.lcores.is_empty() { &[0][..] } else { &config.dpdk.lcores };
    let pool = buffers::pool(config, &loads(config, cpus), None).memory(true);
    Bytes(pool.0 + BASE_MEMORY)
}

fn loads(config: &Config, cpus: &[usize]) -> Vec<PortBuffers> {
    let load = |(port, placement): (&Port, _)| {
        PortBuffers::new(config, port, placement, buffers::descriptors(port), None)
    };
    config.ports.iter().zip(placement::expected(config, cpus)).map(load).collect()
}
