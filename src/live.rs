//! Experiments through the real router: comparing policies, and testing another device.

mod compare;
pub mod device_test;
mod measurement;

pub use compare::LiveSweep;
pub use measurement::{Measurement, RateSearch};

use crate::router::TrialResult;
use laneway_config::{Config, Device, Port};
use laneway_lab::report::{duration, percent};
use laneway_packet::DropReason;
use laneway_qos::units::Nanos;

/// Packets this much behind their plan, or a deadline behind if that is less, are out of place.
const LATE: Nanos = Nanos::from_millis(1);
const MOST_LATE: f64 = 0.01;

/// Adds the generator's port, unless there is one. It shares an lcore with the port `beside`.
fn add_generator(config: &mut Config, beside: usize) {
    if config.ports.iter().all(|port| port.device != Some(Device::Traffic)) {
        let taken = |name: &String| {
            config.topology.interfaces.iter().any(|interface| interface.name == *name)
        };
        let name = (1..)
            .map(|count| format!("generator{}", "'".repeat(count - 1)))
            .find(|name| !taken(name))
            .unwrap_or_default();
        let mut port = Port::generator(name);
        port.rx_lcores
            .extend(config.ports[beside].tx_lcore.or(config.dpdk.lcores.first().copied()));
        config.add_port(port);
    }
}

/// Why a live run cannot be trusted; empty if it can. `expected` are the drops that belong to it.
fn spoiling_causes(config: &Config, result: &TrialResult, expected: &[DropReason]) -> Vec<String> {
    let lateness = &result.generated_traffic.lateness;
    let limit = config
        .classes
        .iter()
        .filter_map(|class| class.deadline)
        .fold(LATE, Nanos::min)
        .max(Nanos::from_micros(50));
    let late = 1.0 - lateness.counts_up_to(&[limit])[0] as f64 / lateness.count() as f64;
    let mut reasons = Vec::new();
    if !result.generated_traffic.complete {
        reasons.push("the generator could not keep up".to_owned());
    } else if late > MOST_LATE {
        reasons.push(format!(
            "the generator made {} of its packets over {} late",
            percent(late),
            duration(limit.0 as f64)
        ));
    }
    for (port, counts) in config.ports.iter().zip(&result.counts.ports) {
        let losses = counts.nic.named().into_iter().filter(|&(_, count)| count > 0);
        reasons.extend(
            losses.map(|(kind, n)| format!("the NIC of `{}` counted {n} {kind}", port.name)),
        );
    }
    let outside = result
        .counts
        .drops
        .iter()
        .filter(|(reason, count)| *count > 0 && !expected.contains(reason));
    reasons.extend(
        outside.map(|(reason, count)| format!("{count} packets were lost to {}", reason.name())),
    );
    if !reasons.is_empty() {
        reasons.extend(result.preempted.iter().filter_map(|&(cpu, lost)| {
            let share = (lost.0 as f64 / result.elapsed.0.max(1) as f64).min(1.0);
            (share > MOST_LATE).then(|| {
                format!(
                    "CPU {cpu} is shared: other work had it for {} of the run, so stop that work \
                     or name another CPU in `dpdk.lcores`",
                    percent(share)
                )
            })
        }));
    }
    reasons
}
