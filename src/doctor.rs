//! Checking a host, and saying how to mend it. Nothing here changes anything.

mod access;
mod cpus;
mod cures;
mod linux;
mod memory;
mod nics;
mod service;
mod sharing;
#[cfg(test)]
mod tests;

use std::fmt;

use serde::Serialize;

use crate::dpdk::Eal;
use crate::host::Host;
use crate::resources::HostRequirements;
use laneway_config::Config;

pub use access::vfio_files;
pub use memory::{check as check_memory, reserve as reserve_hugepages};

/// How one check of the host came out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Ok,
    /// It will run, but not at its best.
    Warning,
    Failed,
}

/// The result of one check of the host, with the commands that would mend it.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Status,
    pub message: String,
    /// For a shell, in order. Empty where the cure is not a command; the message then has it.
    pub commands: Vec<String>,
}

impl Finding {
    pub fn new(check: &'static str, status: Status, message: impl Into<String>) -> Self {
        Self { check, status, message: message.into(), commands: Vec::new() }
    }

    fn cured_by(self, commands: impl IntoIterator<Item = String>) -> Self {
        Self { commands: commands.into_iter().collect(), ..self }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)?;
        self.commands.iter().try_for_each(|command| write!(f, "\n    {command}"))
    }
}

/// Whether `host` can run `config`.
pub fn examine(host: &Host, config: &Config, requirements: &HostRequirements) -> Vec<Finding> {
    let mut findings = vec![library(), memory::check(host, requirements)];
    findings.extend(nics::check(host, config, requirements));
    findings.extend(access::check(host, config, requirements));
    findings.extend(linux::check(host, config));
    findings.extend(cpus::check(host, &requirements.cpus, !config.dpdk.lcores.is_empty()));
    findings
}

/// What `host` has and lacks for real NICs. With no configuration, a lack is only a warning.
pub fn survey(host: &Host) -> Vec<Finding> {
    let mut findings = vec![library(), memory::survey(host)];
    findings.extend(nics::survey(host));
    findings.push(access::survey(host));
    findings.extend(cpus::survey(host));
    findings
}

fn library() -> Finding {
    match Eal::check_release() {
        Ok(()) => Finding::new("dpdk", Status::Ok, Eal::version()),
        Err(problem) => Finding::new("dpdk", Status::Failed, problem),
    }
}
