//! Entry points for Laneway's own tests, benchmarks and fuzzer. They are no public
//! interface, and change without notice.

mod busy_tree;
mod offline_router;
mod stages;

use std::sync::atomic::AtomicBool;

use crate::control;
pub use crate::control::DaemonHandle;
pub use crate::route::{LinkId, NextHop, Prefix, Target};
pub use crate::router::{Router, RunOptions};
pub use busy_tree::BusyTree;
pub use laneway_config::Config;
pub use laneway_config::yaml::decode;
use laneway_lab::model;
use laneway_lab::report::Report;
use laneway_lab::sim;
use laneway_lab::traffic::{ANY_SIZE, Trace};
use laneway_packet::flow::Ip;
use laneway_packet::key::{PacketKey, Ports};
pub use offline_router::{OfflineRouter, SentFrame};
pub use stages::{BenchEnvironment, Stages, backlogged};

/// What `check` and then `sim --count` do, giving the JSON report.
pub fn simulate(config: &Config, port: usize, packets: u64) -> anyhow::Result<String> {
    crate::resources::memory_needed(config);
    let stream = sim::traffic(config, port, |_| ANY_SIZE)?;
    let network = sim::Network::new(config, &sim::Options::new(port, sim::Stop::Packets(packets)))?;
    printed(&Report::simulated(config, &network.run(stream, &|_| (), &mut ()).into()))
}

/// What a rule would see of an IP packet, if it shows its ports.
pub fn protocol_and_ports(packet: &[u8]) -> Option<(u8, [u16; 2])> {
    let (key, _) = PacketKey::parse(Ip::new(packet)?);
    if let Ports::Known(ports) = key.ports { Some((key.protocol, ports)) } else { None }
}

/// What `model` does, giving its JSON.
pub fn predict(config: &Config, port: usize) -> anyhow::Result<String> {
    let prediction = model::predict(config, &model::ModelQuery { port, ..Default::default() })?;
    printed(&laneway_lab::report::ModelReport::from(prediction))
}

/// What `sim --trace` does at the first port, giving the packets read, and those sent or dropped.
pub fn replay(config: &Config, trace: Vec<u8>) -> anyhow::Result<(u64, u64)> {
    let arrivals =
        Trace::new(std::io::Cursor::new(trace), &Default::default(), config.ports[0].mtu)?
            .collect::<Result<Vec<_>, _>>()?;
    let network = sim::Network::new(config, &sim::Options::new(0, sim::Stop::Packets(u64::MAX)))?;
    let outcome = network.run(arrivals.iter().copied(), &|_| (), &mut ());
    Ok((
        arrivals.len() as u64,
        outcome.classes_at(0).iter().map(|class| class.sent() + class.dropped).sum(),
    ))
}

/// Runs the router of the file at `path` on a thread, for the rest of the process.
pub fn start_daemon(path: std::path::PathBuf) -> anyhow::Result<DaemonHandle> {
    let source = laneway_config::ConfigSource { path, policy: None, seed: None };
    let daemon =
        control::Daemon::new(Router::start(&source.load()?, &RunOptions::default())?, source);
    let handle = daemon.handle();
    std::thread::spawn(move || daemon.run(&AtomicBool::new(false), None));
    Ok(handle)
}

/// Makes the table too, for the faults that it may have.
fn printed(result: &(impl serde::Serialize + std::fmt::Display)) -> anyhow::Result<String> {
    std::hint::black_box(result.to_string());
    Ok(serde_json::to_string(result)?)
}
