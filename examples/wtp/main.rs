//! Laneway, with the scheduler `wtp` and the AQM `step`.

use std::process::ExitCode;

use laneway::{Aqm, Discipline, Extensions, KeyError, Keys, Nanos, Observation, Queues, Signal};

/// Kleinrock's waiting-time priority: the class whose weighted wait is longest goes next.
struct Wtp {
    weights: Vec<u32>,
}

impl Wtp {
    fn read(keys: &Keys, deadlines: &[Option<Nanos>]) -> Result<Self, KeyError> {
        let weights = keys.per_class("weights", deadlines.len())?;
        let missing = || keys.error("weights", "`weights` is missing; give one for each class");
        Ok(Self { weights: weights.ok_or_else(missing)? })
    }
}

impl Discipline for Wtp {
    fn pick(&self, queues: &mut Queues, now: Nanos) -> usize {
        let priority = |&class: &usize| {
            let wait = now.since(queues.oldest(class).unwrap_or(now));
            std::cmp::Reverse(wait.0.saturating_mul(self.weights[class].into()))
        };
        // Of equals the first is taken, which is the higher class.
        queues.busy().min_by_key(priority).unwrap_or(0)
    }
}

/// Signals congestion by every packet that has waited for longer than `above`.
struct Step {
    above: Nanos,
}

impl Step {
    fn read(keys: &Keys) -> Result<Self, KeyError> {
        Ok(Self { above: keys.get("above")?.unwrap_or(Nanos::from_millis(1)) })
    }
}

impl Aqm for Step {
    fn on_departure(&self, _: &mut [u64; 7], packet: &Observation) -> Signal {
        if packet.waited > self.above { Signal::Congestion } else { Signal::None }
    }
}

fn main() -> ExitCode {
    let extensions = Extensions::new().scheduler("wtp", &["weights"], Wtp::read);
    laneway::main(extensions.aqm("step", &["above"], Step::read))
}
