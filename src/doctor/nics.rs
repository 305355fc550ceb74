//! Checks of the IOMMU, vfio, and each NIC's driver, NUMA node and slot.

use std::collections::BTreeSet;

use laneway_config::{Config, Port};

use super::{Finding, Status, cures, sharing};
use crate::host::{Host, PciDevice, cpu_list_text};
use crate::resources::HostRequirements;
use crate::resources::placement;

/// How DPDK reaches a NIC, which follows from its kernel driver.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AccessMethod {
    /// It is, or must be, bound to vfio-pci.
    Vfio,
    /// Its own driver shares it with DPDK.
    Shared,
    /// It is bound to a uio driver, or must be for want of an IOMMU.
    Uio,
}

impl AccessMethod {
    pub fn of(host: &Host, nic: &PciDevice) -> Self {
        match nic.driver.as_deref() {
            Some("mlx5_core" | "mlx4_core" | "mana") => Self::Shared,
            Some("uio_pci_generic" | "igb_uio") => Self::Uio,
            _ => Self::best(host),
        }
    }

    /// Debian's kernels, among others, have no vfio without an IOMMU.
    fn best(host: &Host) -> Self {
        let none_to_be_had = host.is_virtual() && !host.has_iommu() && !host.could_have_iommu();
        if none_to_be_had && !host.waives_iommu() { Self::Uio } else { Self::Vfio }
    }

    fn module(self) -> &'static str {
        if self == Self::Uio { "uio_pci_generic" } else { "vfio-pci" }
    }
}

pub fn of_port(host: &Host, port: &Port) -> Option<PciDevice> {
    host.pci_device(port.pci_address()?).filter(|device| device.is_network)
}

pub fn access_of_port(host: &Host, port: &Port) -> Option<AccessMethod> {
    of_port(host, port).map(|nic| AccessMethod::of(host, &nic))
}

pub fn check(host: &Host, config: &Config, requirements: &HostRequirements) -> Vec<Finding> {
    let (mut findings, mut groups) = (Vec::new(), BTreeSet::new());
    let nics = Vec::from_iter(config.ports.iter().filter_map(|port| of_port(host, port)));
    if nics.iter().any(|nic| AccessMethod::of(host, nic) == AccessMethod::best(host)) {
        findings.extend([iommu(host, Status::Failed), module(host, Status::Failed)]);
    }
    for (port, placement) in
        config.ports.iter().zip(placement::expected(config, &requirements.cpus))
    {
        let first = findings.len();
        match (of_port(host, port), port.pci_address()) {
            (Some(nic), _) => {
                let cpus = [&placement.rx[..], &[placement.scheduler]].concat();
                findings.push(driver(host, &nic));
                if AccessMethod::of(host, &nic) == AccessMethod::Shared {
                    findings.extend(sharing::nic(host, &nic));
                }
                findings
                    .extend(group(host, config, &nic).filter(|_| groups.insert(nic.iommu_group)));
                findings.extend(distance(host, &nic, &cpus).into_iter().chain(slot(&nic)));
            }
            (None, Some(address)) => findings.push(absent(host, address)),
            (None, None) => findings.extend(sharing::kernel_interface(host, port)),
        }
        for finding in &mut findings[first..] {
            finding.message.insert_str(0, &format!("port `{}`: ", port.name));
        }
    }
    findings
}

pub fn survey(host: &Host) -> Vec<Finding> {
    let nics = host.nics().into_iter().map(|nic| Finding::new("nic", Status::Ok, describe(&nic)));
    [iommu(host, Status::Warning), module(host, Status::Warning)].into_iter().chain(nics).collect()
}

fn iommu(host: &Host, if_lacking: Status) -> Finding {
    let finding = |status, message: &str| Finding::new("iommu", status, message);
    if host.has_iommu() {
        finding(Status::Ok, "the IOMMU is on")
    } else if host.waives_iommu() {
        finding(Status::Warning, "vfio runs without an IOMMU, so a NIC can write to any memory")
    } else if AccessMethod::best(host) == AccessMethod::Uio {
        let message = "this virtual machine has no IOMMU, so a NIC must use uio and can write to any memory; give it one if you can";
        finding(Status::Warning, message)
    } else {
        let arguments = if host.is_intel() { "intel_iommu=on iommu=pt" } else { "iommu=pt" };
        let message = "the IOMMU is off, and vfio needs it; turn on VT-d or AMD-Vi in the firmware, \
                       and reboot after:";
        finding(if_lacking, message).cured_by(cures::boot_with(host, "iommu", arguments))
    }
}

fn module(host: &Host, if_lacking: Status) -> Finding {
    let name = AccessMethod::best(host).module();
    match host.has(&format!("/sys/bus/pci/drivers/{name}")) {
        true => Finding::new("vfio", Status::Ok, format!("{name} is loaded")),
        false => Finding::new("vfio", if_lacking, format!("{name} is not loaded:"))
            .cured_by([format!("sudo modprobe {name}")]),
    }
}

fn describe(nic: &PciDevice) -> String {
    let state =
        |(name, up): &(String, bool)| format!("{name}, {}", if *up { "up" } else { "down" });
    let names = String::from_iter(nic.interfaces.iter().map(|name| format!(" ({})", state(name))));
    let driver = nic.driver.as_deref().unwrap_or("no driver");
    let node = nic.node.map(|node| format!(", on NUMA node {node}")).unwrap_or_default();
    format!("{}{names} is bound to {driver}{node}", nic.address)
}

fn driver(host: &Host, nic: &PciDevice) -> Finding {
    let finding = |status, more: &str| Finding::new("nic", status, describe(nic) + more);
    let (way, best) = (AccessMethod::of(host, nic), AccessMethod::best(host));
    let cure = cures::bind(host, nic, best.module());
    match (way, nic.driver.as_deref()) {
        (AccessMethod::Shared, _) => finding(Status::Ok, ""),
        (_, Some(driver)) if driver == best.module() => finding(Status::Ok, ""),
        (AccessMethod::Uio, Some("uio_pci_generic" | "igb_uio")) if host.has_iommu() => {
            finding(Status::Warning, "; that lets it write to any memory, so prefer vfio:")
                .cured_by(["sudo modprobe vfio-pci".to_owned()].into_iter().chain(cure))
        }
        (AccessMethod::Uio, Some("uio_pci_generic" | "igb_uio")) => finding(Status::Ok, ""),
        _ if nic.is_in_use() => {
            let more =
                "; Linux is using it, and will lose it, so be sure that it is the right one:";
            finding(Status::Failed, more).cured_by(cure)
        }
        _ => finding(Status::Failed, "; give it to DPDK:").cured_by(cure),
    }
}

/// vfio gives out a whole IOMMU group or nothing.
fn group(host: &Host, config: &Config, nic: &PciDevice) -> Option<Finding> {
    let members = host.group_members(
        nic.iommu_group.filter(|_| AccessMethod::of(host, nic) == AccessMethod::Vfio)?,
    );
    let blocks = |other: &PciDevice| {
        !matches!(other.driver.as_deref(), None | Some("vfio-pci" | "pci-stub" | "pcieport"))
            && config.ports.iter().all(|port| port.pci_address() != Some(&other.address))
    };
    let blocking = Vec::from_iter(members.into_iter().filter(blocks));
    let names = Vec::from_iter(blocking.iter().map(describe)).join("; ");
    // No command is offered that could take away a disk, or the way in.
    let all_spare = blocking.iter().all(|other| other.is_network && !other.is_in_use());
    let message = format!(
        "its IOMMU group has other devices that Linux holds: {names}; move the NIC to another slot{}",
        if all_spare { ", or give those to vfio too:" } else { "" }
    );
    let commands =
        blocking.iter().filter(|_| all_spare).flat_map(|d| cures::bind(host, d, "vfio-pci"));
    (!blocking.is_empty())
        .then(|| Finding::new("iommu", Status::Failed, message).cured_by(commands))
}

fn distance(host: &Host, nic: &PciDevice, cpus: &[usize]) -> Option<Finding> {
    let near = Some(host.cpus_of(nic.node?)).filter(|near| !near.is_empty())?;
    let far = cpus.iter().find(|cpu| !near.contains(cpu))?;
    let message = format!(
        "CPU {far} serves it from another NUMA node, which is slower; choose `dpdk.lcores` among {}",
        cpu_list_text(&near)
    );
    Some(Finding::new("numa", Status::Warning, message))
}

fn slot(nic: &PciDevice) -> Option<Finding> {
    let (have, most) = nic.lanes.filter(|(have, most)| have < most)?;
    let message = format!("it has {have} of its {most} PCIe lanes; move it to a wider slot");
    Some(Finding::new("pcie", Status::Warning, message))
}

fn absent(host: &Host, address: &str) -> Finding {
    let cure = match Vec::from_iter(host.nics().iter().map(describe))[..] {
        [] => "this machine has none on PCI".to_owned(),
        ref nics => format!("set `device` to one of these: {}", nics.join("; ")),
    };
    Finding::new("nic", Status::Failed, format!("there is no NIC at {address}; {cure}"))
}
