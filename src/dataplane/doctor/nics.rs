//! The IOMMU, vfio, and each NIC's driver, NUMA node and slot.

use std::collections::BTreeSet;

use super::{Finding, Status, cures};
use crate::config::{Config, Port};
use crate::dataplane::needs::Needs;
use crate::dataplane::placement;
use crate::host::{Host, PciDevice, cpu_list_text};

/// How DPDK reaches a NIC, which follows from its kernel driver.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    /// It is, or must be, bound to vfio-pci.
    Vfio,
    /// Its own driver shares it with DPDK.
    Shared,
    Uio,
}

impl Way {
    pub fn of(nic: &PciDevice) -> Self {
        match nic.driver.as_deref() {
            Some("mlx5_core" | "mlx4_core" | "mana") => Self::Shared,
            Some("uio_pci_generic" | "igb_uio") => Self::Uio,
            _ => Self::Vfio,
        }
    }
}

pub fn of_port(host: &Host, port: &Port) -> Option<PciDevice> {
    host.pci_device(port.pci_address()?).filter(|device| device.is_network)
}

pub fn check(host: &Host, config: &Config, needs: &Needs) -> Vec<Finding> {
    let (mut findings, mut groups) = (Vec::new(), BTreeSet::new());
    if config.ports.iter().flat_map(|port| of_port(host, port)).any(|n| Way::of(&n) == Way::Vfio) {
        findings.extend([iommu(host, Status::Failed), vfio(host, Status::Failed)]);
    }
    for (index, port) in config.ports.iter().enumerate() {
        let first = findings.len();
        match (of_port(host, port), port.pci_address()) {
            (Some(nic), _) => {
                let placement = placement::place(config, index, &needs.cpus, usize::MAX);
                let cpus = [&placement.rx[..], &[placement.tx]].concat();
                findings.push(driver(host, &nic));
                findings
                    .extend(group(host, config, &nic).filter(|_| groups.insert(nic.iommu_group)));
                findings.extend(distance(host, &nic, &cpus).into_iter().chain(slot(&nic)));
            }
            (None, Some(address)) => findings.push(absent(host, address)),
            (None, None) => findings.extend(kernel_interface(host, port)),
        }
        for finding in &mut findings[first..] {
            finding.message.insert_str(0, &format!("port `{}`: ", port.name));
        }
    }
    findings
}

pub fn survey(host: &Host) -> Vec<Finding> {
    let nics = host.nics().into_iter().map(|nic| Finding::new("nic", Status::Ok, describe(&nic)));
    [iommu(host, Status::Warning), vfio(host, Status::Warning)].into_iter().chain(nics).collect()
}

fn iommu(host: &Host, if_lacking: Status) -> Finding {
    let finding = |status, message: &str| Finding::new("iommu", status, message);
    if host.has_iommu() {
        finding(Status::Ok, "the IOMMU is on")
    } else if host.waives_iommu() {
        finding(Status::Warning, "vfio runs without an IOMMU, so a NIC can write to any memory")
    } else if host.is_virtual() {
        let message = "this virtual machine has no IOMMU, which vfio needs; give it one, \
                       or else let a NIC write to any memory:";
        finding(if_lacking, message).cured_by([
            "sudo modprobe vfio".to_owned(),
            "echo Y | sudo tee /sys/module/vfio/parameters/enable_unsafe_noiommu_mode".to_owned(),
            "echo 'options vfio enable_unsafe_noiommu_mode=Y' | sudo tee /etc/modprobe.d/laneway.conf".to_owned(),
        ])
    } else {
        let arguments = if host.is_intel() { "intel_iommu=on iommu=pt" } else { "iommu=pt" };
        let message = "the IOMMU is off, and vfio needs it; turn on VT-d or AMD-Vi in the firmware, \
                       and reboot after:";
        finding(if_lacking, message).cured_by(cures::boot_with(host, "iommu", arguments))
    }
}

fn vfio(host: &Host, if_lacking: Status) -> Finding {
    match host.has("/sys/bus/pci/drivers/vfio-pci") {
        true => Finding::new("vfio", Status::Ok, "vfio-pci is loaded"),
        false => Finding::new("vfio", if_lacking, "vfio-pci is not loaded:")
            .cured_by(["sudo modprobe vfio-pci".to_owned()]),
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
    match Way::of(nic) {
        Way::Shared => finding(Status::Ok, ""),
        Way::Vfio if nic.driver.as_deref() == Some("vfio-pci") => finding(Status::Ok, ""),
        Way::Vfio => finding(
            Status::Failed,
            match nic.is_in_use() {
                true => {
                    "; Linux is using it, and will lose it, so be sure that it is the right one:"
                }
                false => "; give it to DPDK:",
            },
        )
        .cured_by(cures::bind_to_vfio(host, nic)),
        Way::Uio => finding(Status::Warning, "; that lets it write to any memory, so prefer vfio:")
            .cured_by(cures::bind_to_vfio(host, nic)),
    }
}

/// vfio gives out a whole IOMMU group or nothing.
fn group(host: &Host, config: &Config, nic: &PciDevice) -> Option<Finding> {
    let members = host.group_members(nic.iommu_group.filter(|_| Way::of(nic) == Way::Vfio)?);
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
    let commands = blocking.iter().filter(|_| all_spare).flat_map(|d| cures::bind_to_vfio(host, d));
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

fn kernel_interface(host: &Host, port: &Port) -> Option<Finding> {
    let name = port.device.as_ref().filter(|d| d.is_af_packet())?.arguments("iface").next()?;
    let known = host.interfaces()?;
    Some(match known.iter().any(|known| known == name) {
        true => Finding::new("nic", Status::Ok, format!("it shares `{name}` with Linux")),
        false => {
            let cure = crate::settings::suggest(name, known.iter().map(String::as_str));
            let message = format!("this network namespace has no interface `{name}`; {cure}");
            Finding::new("nic", Status::Failed, message)
        }
    })
}
