//! Worst cases: the longest that a class can wait, and whether it can lose a packet.

mod curve;
mod inflow;
#[cfg(test)]
mod tests;
mod waits;

use inflow::Inflow;
pub use inflow::frame_sizes;
use waits::only;

use laneway_config::Config;
use laneway_qos::settings;
use laneway_qos::units::Nanos;
use laneway_qos::{Buffer, Cells, ClassSet, Policy};

/// What is proved of a class at one port. A class with no traffic neither waits nor loses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guarantee {
    /// No packet that is sent waits longer for its first bit to start.
    pub wait: Option<Nanos>,
    /// No packet is dropped, by a meter or by a queue.
    pub lossless: bool,
}

const UNPROVED: Guarantee = Guarantee { wait: None, lossless: false };

/// One for each class. With `trust_buckets` they hold for the configuration's `traffic`. Without,
/// or if none of it crosses the port, they hold for any traffic whose frames have [`frame_sizes`].
pub fn guarantees(
    config: &Config,
    port: usize,
    trust_buckets: bool,
) -> settings::Result<Vec<Guarantee>> {
    prove(&Inflow::new(config, port, trust_buckets)?, config, port)
}

/// Each class's proved worst-case wait, as `laneway model` shows it.
pub(super) struct Bounds {
    /// `None` also for a class that sends nothing.
    pub waits: Vec<Option<Nanos>>,
    /// Whether they hold only for the configuration's `traffic`.
    pub described: bool,
    /// Whether a meter or buckets constrain a class that has one.
    pub any_constrained: bool,
}

impl Bounds {
    pub fn new(config: &Config, port: usize) -> settings::Result<Self> {
        let inflow = Inflow::new(config, port, true)?;
        let queues = |class| inflow.queues_of(class).filter(|queues| !queues.is_empty());
        let proved = prove(&inflow, config, port)?.into_iter().enumerate();
        let waits = Vec::from_iter(proved.map(|(class, proved)| queues(class).and(proved.wait)));
        let any_constrained = (0..waits.len())
            .filter_map(|class| waits[class].and(queues(class)))
            .any(|queues| inflow.arrivals(queues).is_constrained());
        Ok(Self { waits, described: inflow.described, any_constrained })
    }
}

fn prove(inflow: &Inflow, config: &Config, port: usize) -> settings::Result<Vec<Guarantee>> {
    let (policy, classes) = (config.policy(&config.ports[port]), config.classes.len());
    // A vacation may last any time, and FSB's first stage may put a flow in any class.
    if inflow.link.vacations.is_some() || matches!(&policy, Policy::Fsb(f) if f.flows.is_some()) {
        return Ok(vec![UNPROVED; classes]);
    }
    // The bounds take one queue for each class, and a wire size that grows evenly with the frame's.
    if config.ports[port].subscribers.is_some() || inflow.link.framing.cells != Cells::None {
        return Ok(vec![UNPROVED; classes]);
    }
    // An AQM drops and reorders. Only where classes share neither turns nor room are the others untouched.
    let aqm = config.aqm(&config.ports[port]);
    let is_apart =
        matches!(&policy, Policy::Priority(own) if matches!(own.buffer, Buffer::PerClass(_)));
    if !(aqm.is_empty() || is_apart) {
        return Ok(vec![UNPROVED; classes]);
    }
    let waits = waits::longest(inflow, &policy, classes)?;
    let roomy = never_full(inflow, &policy, &waits)?;
    let guarantee = |class| {
        let queues = inflow.queues_of(class).unwrap_or_default();
        if queues.into_iter().any(|queue| aqm.of_class(queue).is_some()) {
            return UNPROVED;
        }
        // Measured waits are rounded down, so a hair above a whole nanosecond need not go up.
        let wait = (queues.map(|queue| waits[queue]).fold(0.0, f64::max) - 1e-3).ceil();
        Guarantee {
            wait: (wait < Nanos::LATEST.0 as f64).then_some(Nanos(wait as u64)),
            lossless: !inflow.is_policed(class) && queues.without(roomy).is_empty(),
        }
    };
    Ok((0..classes).map(guarantee).collect())
}

/// The queues that never drop a packet.
fn never_full(inflow: &Inflow, policy: &Policy, waits: &[f64]) -> settings::Result<ClassSet> {
    let all = inflow.used;
    let backlog = inflow.arrivals(all).backlog(1.0);
    let packets = |work: f64, queues| (work / inflow.shortest(queues) + 1e-6).floor();
    // What waits in a queue came within its longest wait, and is part of the port's backlog.
    let waiting = |queue: usize| {
        let recent = inflow.arrivals(only(queue)).at(waits[queue].max(0.0));
        packets(recent.min(backlog), only(queue))
    };
    let in_all = all.map(waiting).sum::<f64>().min(packets(backlog, all));
    if let Policy::Fsb(fsb) = policy {
        let first_stays = !fsb.eta.is_empty() && waits::fsb_first_class(inflow, fsb)?.is_some();
        return Ok(match in_all <= policy.capacity(&inflow.link)? as f64 {
            true => all,
            false if first_stays => only(0),
            false => ClassSet::EMPTY,
        });
    }
    let Some(buffer) = policy.buffer() else { return Ok(ClassSet::EMPTY) };
    let has_room = |&queue: &usize| match buffer {
        Buffer::PerClass(limits) => waiting(queue) <= limits[queue].into(),
        Buffer::Shared(shared) => {
            let excess = inflow.has_excess(queue);
            let cross = shared.cross.get(queue).copied().filter(|_| excess);
            in_all <= shared.threshold(queue, excess).min(cross.unwrap_or(u32::MAX)).into()
        }
    };
    Ok(all.filter(has_room).collect())
}
