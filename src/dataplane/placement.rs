//! Which lcore polls each RX queue, and which owns each output.

use crate::config::{Config, Port};
use crate::host::{self, Host};
use crate::settings;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    /// A CPU for each RX queue.
    pub rx: Vec<usize>,
    pub tx: usize,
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

/// What the file leaves open is filled by sharing `cpus` out in order, so that neighbouring ports
/// share an lcore. A port with several to itself gets a queue for each, up to `rss_queues`.
pub fn place(config: &Config, port: usize, cpus: &[usize], rss_queues: usize) -> Placement {
    let edge = |port: usize| port * cpus.len() / config.ports.len();
    let count = (edge(port + 1) - edge(port)).min(rss_queues).max(1);
    let port_config = &config.ports[port];
    let rx = match port_config.rx_lcores.is_empty() {
        true => cpus[edge(port)..][..count].to_vec(),
        false => port_config.rx_lcores.clone(),
    };
    Placement { tx: port_config.tx_lcore.unwrap_or(rx[0]), rx }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rx_cpus(ports: &str, cpus: &[usize], rss_queues: usize) -> Vec<Vec<usize>> {
        let config = Config::parse(&format!("dpdk: {{lcores: {cpus:?}}}\nports: {ports}")).unwrap();
        (0..config.ports.len()).map(|port| place(&config, port, cpus, rss_queues).rx).collect()
    }

    #[test]
    fn lcores_are_shared_out_in_order() {
        let four = "[{name: a}, {name: b}, {name: c}, {name: d}]";
        assert_eq!(rx_cpus(four, &[2, 3], 8), [[2], [2], [3], [3]]);
        let two = "[{name: a}, {name: b}]";
        assert_eq!(rx_cpus(two, &[1, 2, 3, 4], 8), [[1, 2], [3, 4]]);
        assert_eq!(rx_cpus(two, &[1, 2, 3, 4], 1), [[1], [3]]);
        assert_eq!(rx_cpus("[{name: a, rx_lcores: [2]}, {name: b}]", &[1, 2], 1), [[2], [2]]);
    }
}
