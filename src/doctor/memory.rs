//! Checks that there are hugepages on the right NUMA nodes, or else enough plain memory.

use std::collections::BTreeMap;

use laneway_qos::units::Bytes;

use super::{Finding, Status};
use crate::host::Host;
use crate::resources::{CAPTURE_MEMORY, HostRequirements};

/// Enough for two ports and a modest table.
const USUAL: Bytes = Bytes(1 << 30);
const USUAL_PAGE: Bytes = Bytes(2 << 20);

pub fn check(host: &Host, requirements: &HostRequirements) -> Finding {
    let needed = requirements.memory.mebibytes();
    if let Some(total) = host.total_memory().filter(|&total| total < requirements.memory) {
        let message = format!(
            "the queues need {needed} MiB, and this machine has {} MiB; lower the queue limits",
            total.mebibytes()
        );
        return Finding::new("memory", Status::Failed, message);
    }
    if requirements.hugepages {
        return hugepages(host, requirements);
    }
    let message = format!("{needed} MiB are needed, without hugepages");
    match host.available_memory().filter(|&available| available < requirements.memory) {
        None => Finding::new("memory", Status::Ok, message),
        Some(available) => {
            let message = format!(
                "{message}, and only {} MiB are available; free some, or lower the queue limits",
                available.mebibytes()
            );
            Finding::new("memory", Status::Warning, message)
        }
    }
}

fn hugepages(host: &Host, requirements: &HostRequirements) -> Finding {
    let free = host.free_hugepages(None);
    let mut message = format!(
        "{} MiB of hugepages are needed, and {} MiB are free",
        requirements.memory.mebibytes(),
        free.mebibytes()
    );
    let mut short = free < requirements.memory;
    for (&node, &needed) in requirements.on_nodes.iter().filter(|_| host.nodes().len() > 1) {
        let free = host.free_hugepages(Some(node));
        if free < needed {
            short = true;
            message += &format!(
                "; a NIC is on NUMA node {node}, which has {} of the {} MiB for its buffers",
                free.mebibytes(),
                needed.mebibytes()
            );
        }
    }
    if !short && free >= requirements.with_headroom() {
        return Finding::new("hugepages", Status::Ok, message);
    }
    let mut shares =
        BTreeMap::from_iter(requirements.on_nodes.iter().map(|(&n, need)| (Some(n), need.0)));
    let rest = requirements.memory.0.saturating_sub(shares.values().sum()) + CAPTURE_MEMORY;
    *shares.entry(requirements.home).or_default() += rest;
    let commands = shares.into_iter().filter_map(|(node, share)| reserve(host, node, Bytes(share)));
    let commands = Vec::from_iter(commands);
    message += match commands[..] {
        [] => "; this kernel has none to give, so set `dpdk.hugepages: false`",
        _ if short => "; reserve more:",
        _ => "; that leaves no room to capture:",
    };
    Finding::new("hugepages", if short { Status::Failed } else { Status::Warning }, message)
        .cured_by(commands)
}

pub fn survey(host: &Host) -> Finding {
    let nodes = host.nodes();
    let on_node =
        |&node: &u32| format!("{} MiB on node {node}", host.free_hugepages(Some(node)).mebibytes());
    match host.free_hugepages(None) {
        Bytes(0) => {
            let nodes = nodes.iter().copied().map(Some).chain(nodes.is_empty().then_some(None));
            Finding::new("hugepages", Status::Warning, "none is free, and a NIC needs them:")
                .cured_by(nodes.filter_map(|node| reserve(host, node, USUAL)))
        }
        free if nodes.len() < 2 => {
            Finding::new("hugepages", Status::Ok, format!("{} MiB are free", free.mebibytes()))
        }
        _ => {
            let free = Vec::from_iter(nodes.iter().map(on_node)).join(", ");
            Finding::new("hugepages", Status::Ok, format!("free: {free}"))
        }
    }
}

/// The command that leaves `wanted` free, and takes nothing from those who hold pages now.
pub fn reserve(host: &Host, node: Option<u32>, wanted: Bytes) -> Option<String> {
    let missing = wanted.0.checked_sub(host.free_hugepages(node).0).filter(|&bytes| bytes > 0)?;
    // Larger pages can seldom be had once the machine has run for a while.
    let pages = host.hugepages(node).into_iter().min_by_key(|p| p.size.0.abs_diff(USUAL_PAGE.0))?;
    Some(format!(
        "echo {} | sudo tee {}",
        pages.reserved + missing.div_ceil(pages.size.0),
        pages.control
    ))
}
