//! Checks for what the packaged service would lack. It has only what vfio-pci needs, whoever runs
//! the doctor.

use std::collections::BTreeSet;

use laneway_config::{Config, Port};

use super::nics::{self, AccessMethod};
use super::sharing::is_af_xdp;
use super::{Finding, Status, linux};
use crate::host::Host;

const UNIT: &str = "/lib/systemd/system/laneway.service";
const DROP_INS: &str = "/etc/systemd/system/laneway.service.d";

pub fn check(host: &Host, config: &Config, capabilities: &[&str]) -> Option<Finding> {
    let added = host.texts_in(DROP_INS);
    let of_ports = config.ports.iter().flat_map(|port| unit_lines(host, port));
    let more = BTreeSet::from_iter(of_ports.chain(linux::unit_lines(config)));
    if !host.has(UNIT)
        || capabilities.iter().all(|name| added.contains(name))
            && more.iter().all(|line| is_granted(line, &added))
    {
        return None;
    }
    let names = capabilities.join(" ");
    let mut lines = vec![
        "[Service]".to_owned(),
        format!("CapabilityBoundingSet={names}"),
        format!("AmbientCapabilities={names}"),
    ];
    lines.extend(more.into_iter().map(|&line| line.to_owned()));
    let message = "the systemd service lacks the rights for these devices; to run them in it:";
    Some(Finding::new("service", Status::Warning, message).cured_by([
        format!("sudo mkdir -p {DROP_INS}"),
        format!("printf '%s\\n' '{}' | sudo tee {DROP_INS}/devices.conf", lines.join("' '")),
        "sudo systemctl daemon-reload".to_owned(),
    ]))
}

/// Whether a line of `added` has the key of `line`, and the first word of its value.
fn is_granted(line: &str, added: &str) -> bool {
    let mut words = line.split(['=', ' ', ':']);
    let (key, value) = (words.next(), words.next().unwrap_or_default());
    added.lines().any(|have| {
        let mut words = have.trim().split(['=', ' ', ':']);
        words.next() == key && words.any(|word| word == value)
    })
}

/// systemd adds each of these to the unit's own list.
fn unit_lines(host: &Host, port: &Port) -> &'static [&'static str] {
    match (nics::access_of_port(host, port), &port.device) {
        (Some(AccessMethod::Shared), _) => &["DeviceAllow=char-infiniband_verbs rw"],
        (Some(AccessMethod::Uio), _) => &["DeviceAllow=char-uio rw", "ProtectKernelTunables=no"],
        (None, Some(device)) if device.is_tap() => &["DeviceAllow=/dev/net/tun rw"],
        (None, Some(device)) if is_af_xdp(device) => &[
            "RestrictAddressFamilies=AF_XDP",
            "SystemCallFilter=bpf",
            // libxdp takes its lock there. Without it, a start after a crash fails.
            "TemporaryFileSystem=/run/xdp:mode=1777",
        ],
        _ => &[],
    }
}
