//! `laneway check`.

use std::fmt;

use clap::Args;
use serde::Serialize;

use super::{ConfigArgs, print};
use crate::config::{Config, Port};
use crate::qos::Policy;
use crate::report::{self, Table};
use crate::route::TablePlan;
use crate::{dataplane, settings};

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    config: ConfigArgs,
}

#[derive(Serialize)]
struct Summary {
    version: u32,
    ports: Vec<PortSummary>,
    classes: Vec<String>,
    policies: Vec<String>,
    routes: usize,
    /// With hugepages; `None` if some port has no device.
    memory_bytes: Option<u64>,
}

#[derive(Serialize)]
struct PortSummary {
    name: String,
    policy: Option<String>,
    scheduler: &'static str,
    rate_bps: Option<u64>,
    /// FSB's, which may come from the deadlines.
    #[serde(skip_serializing_if = "Option::is_none")]
    thresholds: Option<Vec<u32>>,
}

impl Check {
    pub fn execute(&self) -> anyhow::Result<()> {
        let config = self.config.load()?;
        let summary = self.summarise(&config).map_err(|error| self.config.blame(error))?;
        print(&summary, self.config.json)
    }

    fn summarise(&self, config: &Config) -> settings::Result<Summary> {
        if let Some(name) = &self.config.port {
            config.target_port(Some(name))?;
        }
        let port = |port: &Port| {
            let policy = config.policy(port);
            Ok(PortSummary {
                name: port.name.clone(),
                policy: config.policy_name(port).map(str::to_owned),
                scheduler: policy.scheduler(),
                rate_bps: port.rate.map(|rate| rate.bits_per_second()),
                thresholds: match (policy, port.rate) {
                    (Policy::Fsb(fsb), Some(rate)) => Some(fsb.thresholds(&port.link(rate))?),
                    _ => None,
                },
            })
        };
        let runnable = config.ports.iter().all(|port| port.device.is_some());
        let memory = || dataplane::memory_needed(config, &TablePlan::new(&config.topology)).0;
        Ok(Summary {
            version: report::VERSION,
            ports: config.ports.iter().map(port).collect::<settings::Result<_>>()?,
            classes: config.classes.iter().map(|class| class.name.clone()).collect(),
            policies: config.policies.iter().map(|policy| policy.name.clone()).collect(),
            routes: config.topology.routes.len(),
            memory_bytes: runnable.then(memory),
        })
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "The configuration is valid.")?;
        let mut table = Table::new(&["port", "rate", "policy", "scheduler"], 4);
        for port in &self.ports {
            let rate = port.rate_bps.and_then(crate::units::BitRate::new);
            let thresholds = port.thresholds.as_ref().map(|k| format!(", thresholds {k:?}"));
            table.row([
                port.name.clone(),
                rate.map_or("link speed".to_owned(), |rate| rate.to_string()),
                port.policy.clone().unwrap_or("-".to_owned()),
                format!("{}{}", port.scheduler, thresholds.unwrap_or_default()),
            ]);
        }
        writeln!(f, "{table}classes: {}", self.classes.join(", "))?;
        if !self.policies.is_empty() {
            writeln!(f, "policies: {}", self.policies.join(", "))?;
        }
        match self.memory_bytes {
            Some(bytes) => {
                writeln!(f, "memory: up to {} MiB", crate::units::Bytes(bytes).mebibytes())
            }
            None => writeln!(f, "To run it live, give every port a `device`."),
        }
    }
}
