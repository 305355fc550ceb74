//! `laneway doctor`: checks this host, and prints how to mend it.

use std::fmt;
use std::path::{Path, PathBuf};

use clap::Args;
use laneway_config::Config;
use laneway_lab::report;
use laneway_qos::settings;
use serde::Serialize;

use crate::cli::{bad_file, print};
use crate::control::Client;
use crate::doctor::{self, Finding, Status};
use crate::host::Host;
use crate::resources::HostRequirements;
use crate::router::{self};

/// The arguments of `laneway doctor`.
#[derive(Args)]
pub struct Doctor {
    /// Check for what this configuration needs [default: survey the host]
    #[arg(value_name = "CONFIG")]
    path: Option<PathBuf>,
    /// Print JSON, and nothing else, on standard output
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Diagnosis {
    version: u32,
    checks: Vec<Finding>,
}

impl Doctor {
    pub fn execute(&self) -> anyhow::Result<()> {
        let checks = match &self.path {
            Some(path) => examine(path).map_err(|error| bad_file(path, error))?,
            None => doctor::survey(&Host::this()),
        };
        let failed = checks.iter().filter(|check| check.status == Status::Failed).count();
        print(&Diagnosis { version: report::VERSION, checks }, self.json)?;
        anyhow::ensure!(failed == 0, "{failed} of the checks failed; mend them in order");
        Ok(())
    }
}

fn examine(path: &Path) -> settings::Result<Vec<Finding>> {
    let (host, mut config) = (Host::this(), Config::read(path)?);
    let mut checks = Vec::new();
    let unfit =
        |error| Finding::new("settings", Status::Failed, format!("{}: {error}", path.display()));
    let requirements = HostRequirements::new(&config, &host).or_else(|error| {
        // Its CPUs are not here, but the rest is still worth checking.
        checks.push(unfit(error));
        config.dpdk.lcores.clear();
        HostRequirements::new(&config, &host)
    })?;
    match config.ports.iter().find(|port| port.device.is_none()) {
        None => checks.extend(router::check_settings(&config, &requirements).err().map(unfit)),
        Some(port) => {
            let message = format!("port `{}` can only be simulated; give it a `device`", port.name);
            checks.push(Finding::new("settings", Status::Warning, message));
        }
    }
    if Client::new(config.control.socket.clone()).is_answered() {
        let message = "a router is running, so the memory that it holds counts as taken";
        checks.push(Finding::new("router", Status::Warning, message));
    }
    checks.extend(doctor::examine(&host, &config, &requirements));
    Ok(checks)
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for finding in &self.checks {
            let status = match finding.status {
                Status::Ok => "ok",
                Status::Warning => "warning",
                Status::Failed => "FAILED",
            };
            writeln!(f, "{status:8} {:12} {finding}", finding.check)?;
        }
        Ok(())
    }
}
