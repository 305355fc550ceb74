//! Laneway is a DPDK software router that gives each DiffServ class the delay it was promised.
//!
//! To give a scheduler or an AQM of your own every command, implement [`Discipline`] or [`Aqm`], and
//! call [`main`] with it among the [`Extensions`]. The manual's page on adding a scheduler has an example.
//!
//! A [`Scheduler`] that holds its packets itself can be tried in the router's simulator:
//!
//! ```
//! use laneway::{Nanos, Packet, Scheduler};
//!
//! /// Last in, first out.
//! struct Stack<H>(Vec<Packet<H>>);
//!
//! impl<H: Send> Scheduler<H> for Stack<H> {
//!     fn enqueue(&mut self, packet: Packet<H>) -> Option<Packet<H>> {
//!         if self.0.len() == self.0.capacity() {
//!             return Some(packet);
//!         }
//!         self.0.push(packet);
//!         None
//!     }
//!
//!     fn dequeue(&mut self, _now: Nanos) -> Option<Packet<H>> {
//!         self.0.pop()
//!     }
//! }
//!
//! let config = "{ports: [{name: wan, rate: 1Gbit}], traffic: [{load: 0.5, size: 101}]}";
//! let report = laneway::simulate(config, 200_000, Stack(Vec::with_capacity(1000)))?;
//! let report: serde_json::Value = serde_json::from_str(&report)?;
//!
//! // The order of service does not change the mean wait of M/D/1: half a packet's time.
//! let mean = report["ports"][0]["classes"][0]["delay_ns"]["mean"].as_f64().unwrap();
//! assert!((mean - 500.0).abs() < 15.0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cli;
#[cfg(feature = "router")]
mod control;
#[cfg(feature = "router")]
mod datapath;
#[cfg(feature = "router")]
mod doctor;
#[cfg(feature = "router")]
mod dpdk;
mod files;
#[cfg_attr(
    not(feature = "router"),
    allow(dead_code, unused_imports, reason = "`check` needs only part")
)]
mod host;
#[cfg(feature = "router")]
#[doc(hidden)]
pub mod internal;
#[cfg(feature = "router")]
mod linux;
#[cfg(feature = "router")]
mod live;
#[cfg_attr(
    not(feature = "router"),
    allow(dead_code, unused_imports, reason = "`check` needs only part")
)]
mod resources;
#[cfg(feature = "router")]
mod route;
#[cfg(feature = "router")]
mod router;
#[cfg_attr(
    not(feature = "router"),
    allow(dead_code, unused_imports, reason = "`check` needs only part")
)]
mod sizes;
#[cfg(feature = "router")]
mod tester;

use std::process::ExitCode;

pub use laneway_lab::sim::Token;
use laneway_lab::{report, sim, traffic};
pub use laneway_qos::extension::{Aqm, Discipline, KeyError, Keys, Observation, Queues, Signal};
pub use laneway_qos::registry::Extensions;
use laneway_qos::settings;
pub use laneway_qos::units::Nanos;
pub use laneway_qos::{Packet, Scheduler};

/// Runs the `laneway` command with the program's arguments. Its configurations may use `extensions`.
///
/// Call it once, and before [`simulate`].
pub fn main(extensions: Extensions) -> ExitCode {
    if !laneway_qos::registry::install(extensions) {
        eprintln!(
            "error: a configuration has been read already; call `laneway::main` first, and once"
        );
        return ExitCode::FAILURE;
    }
    cli::main()
}

/// A configuration that cannot be used. The text gives the line, the key and the cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// Offers `packets` packets of the YAML `config`'s traffic to `scheduler`, which takes the place of
/// the target port's own, and returns the JSON report that `laneway sim` would print.
pub fn simulate(
    config: &str,
    packets: u64,
    scheduler: impl Scheduler<Token> + 'static,
) -> Result<String, Error> {
    let run = || {
        let mut config = laneway_config::Config::parse(config)?;
        let target = config.target_port(None)?;
        config.ports[target].policy = None;
        let mut network =
            sim::Network::new(&config, &sim::Options::new(target, sim::Stop::Packets(packets)))?;
        network.set_scheduler(scheduler);
        let outcome =
            network.run(sim::traffic(&config, target, |_| traffic::ANY_SIZE)?, &|_| (), &mut ());
        let mut report = report::Report::simulated(&config, &outcome.into());
        let ours = report.ports.iter_mut().filter(|port| port.name == config.ports[target].name);
        ours.for_each(|port| port.scheduler = "custom".to_owned());
        Ok(report)
    };
    let report = run().map_err(|error: settings::SettingError| Error(error.to_string()))?;
    serde_json::to_string_pretty(&report).map_err(|error| Error(error.to_string()))
}
