//! Keeping Linux from hearing a port's frames twice.
//!
//! A port on a kernel interface gets copies of its frames, and Linux still gets the originals. Once
//! the router's addresses are on a tap, Linux would answer those too, whatever `accept` says.

use std::fs;
use std::os::unix::fs::MetadataExt;

use laneway_config::Config;

use crate::host::Host;

/// On an interface that has no address, a filter of reverse paths refuses all IPv4.
const DEAFENING: [(&str, &str, &str); 3] =
    [("ipv4", "rp_filter", "1"), ("ipv4", "arp_ignore", "8"), ("ipv6", "disable_ipv6", "1")];

/// The settings that were changed, each with its old value. They are put back when it is dropped.
pub struct Shield(Vec<(String, String)>);

impl Shield {
    pub fn raise(config: &Config) -> Self {
        let mut shield = Self(Vec::new());
        let identity = |path| fs::metadata(path).map(|file| file.ino()).ok();
        let is_apart = |path| identity(path) != identity("/proc/thread-self/ns/net".into());
        if config.linux.as_ref().is_none_or(|linux| linux.namespace_path().is_some_and(is_apart)) {
            return shield;
        }
        for port in &config.ports {
            let copies =
                port.device.iter().filter(|own| own.is_af_packet() || own.name().contains("pcap"));
            for name in copies.flat_map(|own| {
                ["iface", "rx_iface", "rx_iface_in"].into_iter().flat_map(|key| own.arguments(key))
            }) {
                if let Err(cause) = shield.deafen(name) {
                    log::warn!(
                        "port {}: Linux also receives on {name}, past `linux.accept`, since {cause}; set `linux.namespace`",
                        port.name
                    );
                }
            }
        }
        shield
    }

    fn deafen(&mut self, interface: &str) -> Result<(), String> {
        if Host::this().routed_through(interface).is_some() {
            return Err("it has addresses or routes there".to_owned());
        }
        for (protocol, name, value) in DEAFENING {
            let path = format!("/proc/sys/net/{protocol}/conf/{interface}/{name}");
            if let Some(old) = fs::read_to_string(&path).ok().filter(|old| old.trim() != value) {
                fs::write(&path, value)
                    .map_err(|error| format!("{path} cannot be written: {error}"))?;
                self.0.push((path, old));
            }
        }
        Ok(())
    }
}

impl Drop for Shield {
    fn drop(&mut self) {
        self.0.iter().for_each(|(path, old)| drop(fs::write(path, old)));
    }
}
