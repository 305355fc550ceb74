//! Checks of the devices that Linux keeps while DPDK uses them.

use laneway_config::{Device, Port};

use super::{Finding, Status, cures};
use crate::host::{Host, PciDevice};

pub fn is_af_xdp(device: &Device) -> bool {
    device.name().contains("_af_xdp")
}

/// For a NIC that keeps its kernel driver, as mlx5 does.
pub fn nic(host: &Host, nic: &PciDevice) -> Option<Finding> {
    let harm = "DPDK takes the frames for its MAC, and sets its MTU";
    nic.interfaces.iter().find_map(|(name, _)| taken_from_linux(host, name, harm))
}

/// No command is offered, since any would cut off a user who came by this interface.
fn taken_from_linux(host: &Host, name: &str, harm: &str) -> Option<Finding> {
    let routed = host.routed_through(name)?;
    let under = if routed == name { String::new() } else { format!(", which lies on `{name}`") };
    let message = format!(
        "Linux has addresses or routes on `{routed}`{under}; {harm}, so SSH and all else over it \
         will stop; move them to another interface, or give Laneway a virtual function"
    );
    Some(Finding::new("nic", Status::Warning, message))
}

pub fn kernel_interface(host: &Host, port: &Port) -> Option<Finding> {
    let device =
        port.device.as_ref().filter(|device| device.is_af_packet() || is_af_xdp(device))?;
    let name = device.arguments("iface").next()?;
    let known = host.interfaces()?;
    Some(match known.iter().any(|known| known == name) {
        true if host.is_shut(name) => Finding::new(
            "nic",
            Status::Failed,
            format!("`{name}` is down, and cannot be opened so:"),
        )
        .cured_by([format!("sudo ip link set dev {} up", cures::quoted(name))]),
        // af_packet only copies frames.
        true if is_af_xdp(device) && host.routed_through(name).is_some() => {
            taken_from_linux(host, name, "af_xdp takes every frame of the queues that it opens")?
        }
        true => Finding::new("nic", Status::Ok, format!("it shares `{name}` with Linux")),
        false => {
            let cure = laneway_qos::settings::suggest(name, known.iter().map(String::as_str));
            let message = format!("this network namespace has no interface `{name}`; {cure}");
            Finding::new("nic", Status::Failed, message)
        }
    })
}
