//! Starts DPDK's EAL for a configuration. All that can be refused is refused before it starts.

use std::path::Path;

use laneway_config::Config;
use laneway_qos::units::Bytes;

use super::{Error, Result};
use crate::doctor::{self, Status};
use crate::dpdk::Eal;
use crate::host::{self, Host};
use crate::resources::HostRequirements;

/// Refuses what the configuration alone must mend.
pub fn check_settings(
    config: &Config,
    requirements: &HostRequirements,
) -> laneway_qos::settings::Result<()> {
    for port in &config.ports {
        for path in port.require_device()?.arguments("rx_pcap") {
            if !Path::new(path).exists() {
                let problem =
                    format!("there is no file `{path}`; paths start from the working directory");
                return Err(port.place.error(problem));
            } else if let Some(problem) = laneway_lab::traffic::unfit_for_port(Path::new(path)) {
                return Err(port.place.error(format!("`{path}` {problem}")));
            }
        }
    }
    match &config.dpdk.memory {
        // With hugepages DPDK takes more as it needs them.
        Some((memory, place)) if !requirements.hugepages && *memory < requirements.memory => {
            Err(place.error(format!(
                "the queues need {}MiB; raise this, or remove it to get what is needed",
                requirements.memory.mebibytes()
            )))
        }
        _ => Ok(()),
    }
}

pub fn start(config: &Config, requirements: &HostRequirements, host: &Host) -> Result<Eal> {
    check_settings(config, requirements)?;
    // DPDK would find this out half way, or the kernel would by killing the process.
    if doctor::check_memory(host, requirements).status == Status::Failed {
        return Err(Error::Host("there is too little memory for this configuration".to_owned()));
    }
    // This thread, and those it starts, keep off the forwarding CPUs if there are others.
    let mut others = host::allowed_cpus();
    if others.iter().any(|cpu| !requirements.cpus.contains(cpu)) {
        others.retain(|cpu| !requirements.cpus.contains(cpu));
    }
    // EAL gives its own threads whichever CPUs it may use but has no lcore on. Left as they are,
    // those would be the forwarding CPUs, which get their lcores later.
    host::keep_to_cpus(&others);
    let args = arguments(config, requirements, &others);
    log::debug!("EAL arguments: {}", args.join(" "));
    Ok(Eal::start(&args)?)
}

fn arguments(
    config: &Config,
    requirements: &HostRequirements,
    control_cpus: &[usize],
) -> Vec<String> {
    let mut args = Vec::new();
    let mut add = |words: &[&str]| args.extend(words.iter().map(|&word| word.to_owned()));

    add(&["--lcores", &format!("0@({})", host::cpu_list_text(control_cpus))]);
    if !log::log_enabled!(log::Level::Debug) {
        add(&["--log-level", "*:error"]);
    }

    let mut unless_passed = |words: &[&str], aliases: &[&str]| {
        if !config.dpdk.passes(&[&words[..1], aliases].concat()) {
            add(words);
        }
    };
    // Neither way leaves a file that a later start, or a second router, could trip on.
    if requirements.hugepages {
        unless_passed(&["--in-memory"], &["--legacy-mem", "--huge-dir", "--huge-unlink"]);
    } else {
        unless_passed(&["--no-huge"], &[]);
        unless_passed(&["--no-shconf"], &[]);
    }
    // Pages that are never touched cost nothing, unless a NIC has them all locked.
    let ample = if config.has_pci() {
        requirements.with_headroom()
    } else {
        Bytes(2 * requirements.memory.0 + (1 << 30))
    };
    let ample = Some(ample).filter(|_| !requirements.hugepages);
    if let Some(memory) = config.dpdk.memory.as_ref().map(|given| given.0).or(ample) {
        unless_passed(&["-m", &memory.mebibytes().to_string()], &["--socket-mem", "--numa-mem"]);
    }
    unless_passed(&["--file-prefix", "laneway"], &[]);

    // Virtual devices are added later, each in its turn.
    if !config.has_pci() {
        unless_passed(&["--no-pci"], &["-a", "--allow"]);
    }
    let devices = config.ports.iter().filter_map(|port| port.device.as_ref());
    devices.filter(|device| device.is_pci()).for_each(|device| add(&["-a", device.devargs()]));
    args.extend(config.dpdk.eal.iter().cloned());
    args
}
