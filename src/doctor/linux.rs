//! Checks that the taps of the `linux` section can be made.

use laneway_config::Config;

use super::{Finding, Status};
use crate::host::{Capability, Host};

const CHECK: &str = "linux";
const TUN: &str = "/dev/net/tun";

pub fn check(host: &Host, config: &Config) -> Option<Finding> {
    let linux = config.linux.as_ref()?;
    let failed = |message: String| Finding::new(CHECK, Status::Failed, message);
    // A tap of that name may be waiting for the router, or belong to one that runs.
    let is_taken = |name: &&String| {
        linux.namespace.is_none()
            && host.interfaces().is_some_and(|names| names.contains(name))
            && !host.has(&format!("/sys/class/net/{name}/tun_flags"))
    };
    let mut names = config.topology.interfaces.iter().map(|interface| &interface.name);
    let namespace = linux.namespace.as_ref().zip(linux.namespace_path());
    Some(if !host.has(TUN) {
        failed(format!("there is no {TUN}, by which taps are made:"))
            .cured_by(["sudo modprobe tun".to_owned()])
    } else if !host.may_read_and_write(TUN) {
        failed(format!("this user may not open {TUN}:")).cured_by([format!("sudo chmod 666 {TUN}")])
    } else if let Some((name, _)) = namespace.filter(|(_, path)| !host.has(&path.to_string_lossy()))
    {
        failed(format!("there is no network namespace `{name}`:"))
            .cured_by([format!("sudo ip netns add '{}'", name.replace('\'', r"'\''"))])
    } else if let Some(name) = names.find(is_taken) {
        failed(format!(
            "Linux has an interface `{name}` already, so no tap can take that name; rename the port or \
             VLAN, or set `linux.namespace`"
        ))
    } else {
        Finding::new(CHECK, Status::Ok, "the taps can be made")
    })
}

pub fn capabilities(config: &Config) -> &'static [Capability] {
    match config.linux.as_ref().map(|linux| linux.namespace.is_some()) {
        None => &[],
        Some(false) => &[Capability::NetAdmin],
        Some(true) => &[Capability::NetAdmin, Capability::SysAdmin],
    }
}

/// What the packaged service must be granted for the section.
pub fn unit_lines(config: &Config) -> &'static [&'static str] {
    const LINES: &[&str] =
        &["DeviceAllow=/dev/net/tun rw", "ProtectKernelTunables=no", "RestrictNamespaces=net"];
    config.linux.as_ref().map_or(&[], |linux| &LINES[..2 + usize::from(linux.namespace.is_some())])
}
