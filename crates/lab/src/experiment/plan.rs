//! Finding a policy that meets the classes' targets.
//!
//! A search on a short sample of the traffic proposes. Traffic that it has not seen confirms.

mod candidate;
mod diagnosis;
mod finals;
mod sample;
mod search;
mod targets;

use std::sync::Arc;

use laneway_config::{Config, NamedPolicy, yaml};
use laneway_qos::ClassSet;
use laneway_qos::settings::{self, Place};
use laneway_qos::units::BitRate;
use serde_json::Value;

use super::{Budget, Proofs};
use crate::model::Workload;
use crate::report::{PlanReport, Report};
use crate::traffic::Recording;
use crate::verdict::{Target, Verdict};
use finals::Finalist;
use sample::Sample;
use search::Search;

/// Packets simulated in one search.
const SEARCH_PACKETS: u64 = 120_000_000;
/// The most of the time left that a search may take.
const SEARCH_SHARE: f64 = 0.35;

/// A callback that is told the name of the current stage, and the share of it that is done.
pub type Progress<'a> = &'a (dyn Fn(&str, f64) + Sync);

/// What is to be planned for: a port, its traffic and its classes' targets.
#[derive(Clone)]
struct Problem {
    config: Config,
    port: usize,
    workload: Workload,
    targets: Vec<Target>,
    /// In place of the configuration's traffic, which is then its average.
    recording: Option<Recording>,
    sample: Arc<Sample>,
}

impl Problem {
    /// The configuration with `parameters` in use at the port, under a name of their own.
    fn using(&self, parameters: &Value) -> settings::Result<Config> {
        let mut config = self.config.clone();
        let taken = |name: &String| config.policies.iter().any(|named| named.name == *name);
        let mut names =
            std::iter::once("planned".to_owned()).chain((2..).map(|n| format!("planned-{n}")));
        let name = names.find(|name| !taken(name)).unwrap_or_default();
        let policy =
            NamedPolicy::read(name, &yaml::parse(&parameters.to_string())?, &config.classes)?;
        config.ports[self.port].policy = Some(config.policies.len());
        config.policies.push(NamedPolicy { place: Place::default(), ..policy });
        config.capacity(&config.ports[self.port], &self.workload.link)?;
        Ok(config)
    }

    /// Whether a router that was started without the policy of `planned` has the buffers for it.
    fn can_reload(&self, planned: &Config) -> bool {
        let link = &self.workload.link;
        let room = self.config.room_at_start(&self.config.ports[self.port], link);
        let wanted = planned.capacity(&planned.ports[self.port], link);
        wanted.is_ok_and(|wanted| wanted <= room + self.config.dpdk.spare_buffers())
    }

    /// The classes that TCP traffic arrives in.
    fn tcp_classes(&self) -> ClassSet {
        let entries = self.config.traffic.iter().filter(|entry| entry.tcp.is_some());
        entries.map(|entry| self.config.classes.classify(entry.dscp)).collect()
    }

    fn proofs(&self, planned: &Config) -> settings::Result<Proofs> {
        match self.recording {
            Some(_) => Proofs::of_any_traffic(planned, self.port),
            None => Proofs::of_traffic(planned, self.port),
        }
    }

    /// With another sample, of about this many packets.
    fn resampled(&self, packets: u64) -> settings::Result<Self> {
        let sample = Sample::new(&self.config, self.port, self.recording.as_ref(), packets)?;
        Ok(Self { sample: Arc::new(sample), ..self.clone() })
    }

    /// The same packets on a link of another rate.
    fn at_rate(&self, rate: BitRate) -> settings::Result<Self> {
        let mut config = self.config.clone();
        config
            .traffic
            .iter_mut()
            .filter(|entry| entry.first_port(self.port) == self.port)
            .for_each(|entry| entry.fix_rate(self.workload.link.rate));
        config.ports[self.port].rate = Some(rate);
        Ok(Self { workload: Workload::new(&config, self.port)?, config, ..self.clone() })
    }
}

/// With a `recording`, the configuration's traffic must be its [`Recording::averaged`].
pub fn plan(
    config: &Config,
    port: usize,
    recording: Option<Recording>,
    budget: &Budget,
    progress: Progress,
) -> settings::Result<PlanReport> {
    let workload = Workload::new(config, port)?;
    let targets = targets::of(config, &workload)?;
    let packets =
        sample::packets_to_resolve(config, port, &targets, &workload, recording.is_some())?;
    let config = Config { topology: Arc::default(), ..config.clone() };
    let problem = Problem { config, port, workload, targets, recording, sample: Arc::default() };
    let problem = problem.resampled(packets)?;

    let mut search = Search::new(&problem);
    let (mut best, hoped) = search_and_confirm(&mut search, 0, budget, progress)?;
    if best.judgement.verdict == Verdict::Missed && hoped && !budget.is_spent() {
        // The sample flattered the policies, so a longer one may lead to others.
        let longer = problem.resampled(3 * packets)?;
        best = search_and_confirm(&mut search.carried_to(&longer), 1, budget, progress)?.0;
    }
    let diagnosis = match best.judgement.verdict {
        Verdict::Met => None,
        Verdict::Inconclusive => Some(diagnosis::of_no_conflict(&problem)),
        Verdict::Missed => Some(diagnosis::diagnose(&search, budget, progress)?),
    };
    Ok(PlanReport {
        report: Report::simulated(&best.config, &best.outcomes),
        policy: best.config.policies.last().map(|named| named.name.clone()).unwrap_or_default(),
        met: best.judgement.verdict == Verdict::Met,
        needs_restart: !problem.can_reload(&best.config),
        recorded: problem.recording.is_some(),
        parameters: best.parameters,
        judgement: best.judgement,
        diagnosis,
    })
}

/// Also returns whether the search believed that it had met the targets.
fn search_and_confirm(
    search: &mut Search,
    attempt: usize,
    budget: &Budget,
    progress: Progress,
) -> settings::Result<(Finalist, bool)> {
    let (time, goal) = (budget.part(SEARCH_SHARE), search::COMFORTABLE);
    search.improve(SEARCH_PACKETS, goal, &time, &|done| progress("searching", done));
    let hoped = search.is_within_targets();
    // A policy that is known to be over its targets should not take the diagnosis's time.
    let time = budget.part(if hoped { 1.0 } else { 0.5 });
    let mut best = finals::hold(search.problem, search.best(), attempt, &time, None, progress)?;
    best.conclude(budget);
    Ok((best, hoped))
}
