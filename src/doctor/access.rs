//! Checks that this process may open the devices, and pin memory for them.

use std::collections::BTreeSet;

use laneway_config::{Config, Port};
use laneway_qos::units::Bytes;

use super::nics::{self, AccessMethod};
use super::sharing::is_af_xdp;
use super::{Finding, Status, linux, service};
use crate::host::{Capability, Host};
use crate::resources::HostRequirements;

const CHECK: &str = "permissions";

pub fn check(host: &Host, config: &Config, requirements: &HostRequirements) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut closed = vfio_files(host, config);
    closed.retain(|file| !host.may_read_and_write(file));
    if !closed.is_empty() {
        let files = closed.join(" ");
        findings.push(
            Finding::new(CHECK, Status::Failed, format!("this user may not open {files}:"))
                .cured_by([format!("sudo chown \"$(id -u)\" {files}")]),
        );
    }
    let pins = |port: &Port| {
        nics::access_of_port(host, port).is_some_and(|way| way != AccessMethod::Uio)
            || port.device.as_ref().is_some_and(is_af_xdp)
    };
    let given = config.dpdk.memory.as_ref().map_or(Bytes(0), |given| given.0);
    let pinned = requirements.with_headroom().max(given);
    if let Some(limit) = host.lockable_memory().filter(|&limit| limit < pinned)
        && config.ports.iter().any(pins)
    {
        findings.push(too_little_to_lock(limit, Status::Failed));
    }
    let of_ports = config.ports.iter().flat_map(|port| capabilities(host, port));
    let wanted = BTreeSet::from_iter(of_ports.chain(linux::capabilities(config)));
    let names = Vec::from_iter(wanted.iter().map(|capability| capability.name()));
    if wanted.iter().any(|&&capability| !host.is_capable(capability)) {
        // Not `setcap`: DPDK loads any library that it is told to, so every user would have them.
        let list = names.join(",").to_lowercase().replace("cap_", "+");
        let message =
            format!("these devices need {}; run as root, or in this shell:", names.join(" and "));
        findings.push(Finding::new(CHECK, Status::Failed, message).cured_by([format!(
            "sudo setpriv --reuid \"$(id -u)\" --regid \"$(id -g)\" --init-groups \
             --inh-caps {list} --ambient-caps {list} bash"
        )]));
    }
    if findings.is_empty() {
        findings.push(Finding::new(CHECK, Status::Ok, "this user has what the devices need"));
    }
    findings.extend(service::check(host, config, &names));
    findings
}

pub fn survey(host: &Host) -> Finding {
    match host.lockable_memory().filter(|&limit| limit < Bytes(1 << 30)) {
        Some(limit) => too_little_to_lock(limit, Status::Warning),
        None => Finding::new(CHECK, Status::Ok, "this user may lock memory for a NIC"),
    }
}

/// The files under `/dev/vfio` through which the configuration's NICs are opened.
pub fn vfio_files(host: &Host, config: &Config) -> Vec<String> {
    let nics = config.ports.iter().filter_map(|port| nics::of_port(host, port));
    BTreeSet::from_iter(nics.filter_map(|nic| host.vfio_file(&nic))).into_iter().collect()
}

fn too_little_to_lock(limit: Bytes, status: Status) -> Finding {
    let message = format!(
        "this user may lock {} MiB, and all of a NIC's memory is locked; raise the limit for this shell:",
        limit.mebibytes()
    );
    Finding::new(CHECK, status, message)
        .cured_by(["sudo prlimit --pid $$ --memlock=unlimited".to_owned()])
}

fn capabilities(host: &Host, port: &Port) -> &'static [Capability] {
    use Capability::*;
    match (nics::access_of_port(host, port), &port.device) {
        (Some(AccessMethod::Shared), _) => &[NetAdmin, NetRaw],
        // To open root's files in /sys, and to learn physical addresses.
        (Some(AccessMethod::Uio), _) => &[DacOverride, SysRawIo, SysAdmin],
        (Some(AccessMethod::Vfio), _) if !host.has_iommu() && host.waives_iommu() => {
            &[SysRawIo, SysAdmin]
        }
        (_, Some(device)) if device.is_af_packet() => &[NetAdmin, NetRaw],
        // CAP_BPF is not enough: libxdp opens its program by number.
        (_, Some(device)) if is_af_xdp(device) => &[NetAdmin, NetRaw, SysAdmin],
        (_, Some(device)) if device.is_tap() => &[NetAdmin],
        _ => &[],
    }
}
