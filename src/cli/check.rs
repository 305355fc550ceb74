//! `laneway check`: validates a configuration without touching a device.

use std::fmt;

use clap::Args;
use laneway_config::{Config, Port};
use laneway_lab::report::{self, Table};
use laneway_packet::classify::never_matching;
use laneway_qos::Policy;
use laneway_qos::aqm::Aqm;
use laneway_qos::settings;
use serde::Serialize;

use super::{ConfigArgs, print};
use crate::host;
use crate::resources::buffers::ASSUMED_SPEED;
use crate::resources::placement::{self, cpu_list};

/// The arguments of `laneway check`.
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
    #[serde(skip_serializing_if = "Option::is_none")]
    rules: Option<usize>,
    /// With hugepages; `None` if some port has no device.
    memory_bytes: Option<u64>,
    /// Those of `dpdk.lcores` that are given no work.
    idle_lcores: Vec<usize>,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    aqm: Option<AqmSummary>,
    /// How many, beside `default`.
    #[serde(skip_serializing_if = "Option::is_none")]
    subscribers: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nodes: Option<usize>,
    /// `None` if some port has no device.
    lcores: Option<Lcores>,
}

/// A port's active queue management.
#[derive(Serialize)]
struct AqmSummary {
    /// Each class's `type`.
    classes: Vec<&'static str>,
    /// Beside DPDK's.
    memory_bytes: u64,
}

impl AqmSummary {
    fn new(config: &Config, port: &Port) -> settings::Result<Option<Self>> {
        let (policy, aqm) = (config.policy(port), config.aqm(port));
        if aqm.is_empty() || port.subscribers.is_some() {
            return Ok(None);
        }
        let link = port.link(port.rate.unwrap_or(ASSUMED_SPEED));
        for (class, limit) in aqm.outrun(&policy, &link)? {
            log::warn!(
                "port {}: at {}, the queue of `{}` is full before its delay reaches the AQM's \
                 `target`; raise `limit` to about {limit}, or lower the target",
                port.name,
                link.rate,
                config.classes[class].name
            );
        }
        let name = |class| aqm.of_class(class).map_or("none", Aqm::name);
        let classes = (0..config.classes.len()).map(name).collect();
        Ok(Some(Self { classes, memory_bytes: aqm.memory(&policy, &link)?.0 }))
    }
}

/// The lcores that receive, schedule and send for a port, if its device has the expected queues.
#[derive(Serialize)]
struct Lcores {
    receive: Vec<usize>,
    schedule: usize,
    send: Vec<usize>,
    /// Whether buffers must change cores to leave by it, which is slow.
    buffers_cross: bool,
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
        if let Some(classifier) = &config.rules {
            never_matching(&classifier.rules).iter().for_each(|warning| log::warn!("{warning}"));
        }
        let runnable = config.ports.iter().all(|port| port.device.is_some());
        // The file may be meant for another machine, whose CPUs this one lacks.
        let cpus = match &config.dpdk.lcores[..] {
            [] => placement::forwarding_cpus(config, &host::Host::this())?,
            listed => listed.to_vec(),
        };
        let placements = placement::expected(config, &cpus);
        let port = |(index, port): (usize, &Port)| {
            let policy = config.policy(port);
            let members = |are_nodes: bool| {
                let members =
                    port.subscribers.as_ref()?.members.iter().filter(|member| !member.is_default());
                Some(members.filter(|member| member.profile.is_none() == are_nodes).count())
            };
            Ok(PortSummary {
                subscribers: members(false),
                nodes: members(true),
                name: port.name.clone(),
                policy: config.policy_name(port).map(str::to_owned),
                scheduler: policy.scheduler(),
                rate_bps: port.rate.map(|rate| rate.bits_per_second()),
                thresholds: match (policy, port.rate.filter(|_| port.subscribers.is_none())) {
                    (Policy::Fsb(fsb), Some(rate)) => Some(fsb.thresholds(&port.link(rate))?),
                    _ => None,
                },
                aqm: AqmSummary::new(config, port)?,
                lcores: runnable.then(|| Lcores {
                    receive: placements[index].rx.clone(),
                    schedule: placements[index].scheduler,
                    send: placements[index].tx.clone(),
                    buffers_cross: placement::buffers_cross(config, &placements, index),
                }),
            })
        };
        let memory = || crate::resources::memory_needed(config).0;
        Ok(Summary {
            version: report::VERSION,
            ports: config.ports.iter().enumerate().map(port).collect::<settings::Result<_>>()?,
            classes: config.classes.iter().map(|class| class.name.clone()).collect(),
            policies: config.policies.iter().map(|policy| policy.name.clone()).collect(),
            rules: config.rules.as_ref().map(|classifier| classifier.rules.len()),
            routes: config.topology.routes.len(),
            memory_bytes: runnable.then(memory),
            idle_lcores: if runnable { placement::idle(&cpus, &placements) } else { Vec::new() },
        })
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "The configuration is valid.")?;
        let mut table = Table::new(&["port", "rate", "policy", "scheduler"], 4);
        for port in &self.ports {
            let rate = port.rate_bps.and_then(laneway_qos::units::BitRate::new);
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
        for (port, aqm) in self.ports.iter().filter_map(|port| Some((port, port.aqm.as_ref()?))) {
            let (types, memory) = (aqm.classes.join(", "), aqm.memory_bytes.div_ceil(1024));
            writeln!(f, "AQM on {}: {types}, in {memory} KiB beside DPDK's memory", port.name)?;
        }
        self.rules.iter().try_for_each(|count| writeln!(f, "rules: {count}"))?;
        for port in &self.ports {
            if let Some((subscribers, nodes)) = port.subscribers.zip(port.nodes) {
                writeln!(f, "subscribers on {}: {subscribers}, under {nodes} nodes", port.name)?;
            }
        }
        match self.memory_bytes {
            Some(bytes) => {
                self.write_placement(f)?;
                writeln!(f, "memory: up to {} MiB", laneway_qos::units::Bytes(bytes).mebibytes())
            }
            None => writeln!(f, "To run it live, give every port a `device`."),
        }
    }
}

impl Summary {
    fn write_placement(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ports =
            || self.ports.iter().filter_map(|port| Some((&port.name, port.lcores.as_ref()?)));
        let mut table =
            Table::new(&["port", "receiving CPUs", "scheduling CPU", "sending CPUs"], 4);
        for (name, Lcores { receive, schedule, send, .. }) in ports() {
            let receive = if receive.is_empty() { "-".to_owned() } else { cpu_list(receive) };
            table.row([name.clone(), receive, schedule.to_string(), cpu_list(send)]);
        }
        write!(f, "\n{table}")?;
        for (name, _) in ports().filter(|(_, lcores)| lcores.buffers_cross) {
            writeln!(
                f,
                "Port {name} has too few TX queues, so buffers change cores to leave by it, which is slow."
            )?;
        }
        if !self.idle_lcores.is_empty() {
            writeln!(
                f,
                "CPU {} is left idle, as no work would be faster there. To use it all the same, name it in a \
                 port's `rx_lcores` or `tx_lcore`.",
                cpu_list(&self.idle_lcores)
            )?;
        }
        Ok(())
    }
}
