//! The report of `laneway plan`, as JSON and as text.

use std::fmt;

use laneway_config::rewrite::flow;
use laneway_qos::units::BitRate;
use serde::Serialize;

use super::{Report, duration, percent, verdict};
use crate::verdict::{Judgement, Kind, Verdict};

/// A class that meets its deadline only by losing more than this is pointed out.
const NOTABLE_LOSS: f64 = 0.05;

/// The policy that `plan` found, or the nearest, with the runs that tested it.
#[derive(Serialize)]
pub struct PlanReport {
    #[serde(flatten)]
    pub report: Report,
    pub policy: String,
    pub parameters: serde_json::Value,
    pub met: bool,
    #[serde(flatten)]
    pub judgement: Judgement,
    /// Whether its queues need more buffers than a router that is running the file has.
    pub needs_restart: bool,
    #[serde(skip)]
    pub recorded: bool,
    /// Unless the verdict is `met`.
    #[serde(flatten)]
    pub diagnosis: Option<Diagnosis>,
}

/// Why no policy was found, and what would do.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Diagnosis {
    /// No policy was found for these together, though one was with any of them left out.
    pub conflict: Vec<Conflicting>,
    /// The load that these targets forbid dropping. Above 1 it proves the conflict.
    pub load_to_carry: f64,
    /// A rate at which a policy was found met, for the same traffic in bit/s.
    pub rate_bps: Option<u64>,
    /// A lower one, at which no target was seen to be missed but the verdict was inconclusive.
    pub likely_rate_bps: Option<u64>,
    #[serde(skip)]
    pub out_of_time: bool,
}

/// One of the targets that could not be met together.
#[derive(Clone, Debug, Serialize)]
pub struct Conflicting {
    pub class: String,
    pub kind: Kind,
}

impl fmt::Display for PlanReport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Judgement { verdict, targets, evidence, to_settle, .. } = &self.judgement;
        let found = match verdict {
            Verdict::Met => "This policy meets every target",
            Verdict::Inconclusive => "The verdict on this policy is inconclusive",
            Verdict::Missed => "No policy was found. This came nearest",
        };
        let length = duration(evidence.duration_ns as f64);
        let tested = match self.recorded {
            true => format!("{length} of the recording"),
            false => format!(
                "{} runs on seeds that the search did not use, {length} in all",
                evidence.runs
            ),
        };
        writeln!(f, "{}\n{found}, judged on {tested}:\n", self.report)?;
        let table = verdict::table(targets.iter().map(|finding| (None, finding)));
        write!(f, "  {}: {}\n\n{table}", self.policy, flow(&self.parameters))?;
        if targets.iter().any(|finding| finding.guaranteed) {
            writeln!(
                f,
                "\nWhat is guaranteed is proved, and not only observed. Live, a wait may be longer by the port's `horizon`."
            )?;
        }
        for class in self.report.ports.iter().flat_map(|port| &port.classes) {
            let loss = class.dropped as f64 / class.offered.max(1) as f64;
            if class.deadline_ns.is_some() && class.max_loss.is_none() && loss > NOTABLE_LOSS {
                writeln!(
                    f,
                    "\nA deadline counts only the packets that are sent, and `{}` loses {}. If that is too much, give it a `max_loss`.",
                    class.name,
                    percent(loss)
                )?;
            }
        }
        if let Some(advice) = to_settle.as_ref().filter(|_| *verdict == Verdict::Inconclusive) {
            writeln!(f, "\n{advice}.")?;
        }
        if self.needs_restart && self.met {
            writeln!(
                f,
                "\nIts queues need more buffers than a reload can give, so restart the router to use it."
            )?;
        }
        self.diagnosis.iter().try_for_each(|diagnosis| write!(f, "{diagnosis}"))
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = |kind| if kind == Kind::Late { "deadline" } else { "max_loss" };
        match &Vec::from_iter(
            self.conflict.iter().map(|target| format!("{}'s {}", target.class, name(target.kind))),
        )[..]
        {
            [] => return Ok(()),
            [only] => writeln!(f, "\nEven by itself, {only} was not met.")?,
            several => writeln!(f, "\nThese targets conflict: {}.", several.join(", "))?,
        }
        if self.load_to_carry > 1.0 {
            writeln!(
                f,
                "What may not be lost is {} of what the link can carry.",
                percent(self.load_to_carry)
            )?;
        }
        if let Some(rate) = self.likely_rate_bps.and_then(BitRate::new) {
            writeln!(
                f,
                "With the same traffic, no target was seen to be missed at {rate}, though that is inconclusive."
            )?;
        }
        match self.rate_bps.and_then(BitRate::new) {
            Some(rate) => writeln!(
                f,
                "With the same traffic, in bits a second, all targets are met at {rate}."
            ),
            None if self.out_of_time => writeln!(
                f,
                "The time ran out before a rate was found at which they are met; raise --budget."
            ),
            None => writeln!(f, "No rate was found at which they are shown to be met."),
        }
    }
}
