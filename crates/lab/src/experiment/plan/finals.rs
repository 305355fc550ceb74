//! Trying the search's best policies on traffic that it has not seen.

use laneway_config::Config;
use laneway_qos::settings;
use laneway_qos::units::Nanos;
use serde_json::Value;

use super::{Problem, Progress};
use crate::experiment::Budget;
use crate::experiment::confirm::Confirmation;
use crate::experiment::replay::Replay;
use crate::sim::Replicated;
use crate::traffic::{ANY_SIZE, Recording};
use crate::verdict::{Finding, Judgement, Verdict};

/// Of drawn traffic, in each of up to two searches. A recording is quicker, and all are tried on it.
const FINALISTS: usize = 3;
/// The packets by which each finalist starts behind the one before.
const HEAD_START: u64 = 10_000_000;

/// One of the search's best policies, with the verdict on it under traffic that it has not seen.
pub(super) struct Finalist {
    /// With the policy in use.
    pub config: Config,
    pub parameters: Value,
    pub outcomes: Replicated,
    pub judgement: Judgement,
    confirmation: Option<Confirmation>,
}

impl Finalist {
    /// Adds what would settle the verdict, now that `budget` has been spent on it.
    pub fn conclude(&mut self, budget: &Budget) {
        if let Some(confirmation) = &self.confirmation {
            self.judgement = confirmation.conclusion(budget, 2);
        }
    }
}

/// The lower the better.
fn standing(judgement: &Judgement) -> (Verdict, bool) {
    (judgement.verdict, !judgement.targets.iter().all(Finding::is_within))
}

/// The first of `policies` to be found met, or else the best. Each `attempt` has seeds of its own, and
/// none simulates much more than `most_packets`.
pub(super) fn hold(
    problem: &Problem,
    policies: Vec<Value>,
    attempt: usize,
    budget: &Budget,
    most_packets: Option<u64>,
    progress: Progress,
) -> settings::Result<Finalist> {
    let best = match &problem.recording {
        Some(recording) => on_recording(problem, recording, policies, budget, progress)?,
        None => on_drawn(problem, policies, attempt, budget, most_packets, progress)?,
    };
    let problem = problem.config.ports[problem.port]
        .place
        .error("no policy can be simulated on this port; check it with `laneway sim`");
    best.ok_or(problem)
}

fn on_drawn(
    problem: &Problem,
    policies: Vec<Value>,
    attempt: usize,
    budget: &Budget,
    most_packets: Option<u64>,
    progress: Progress,
) -> settings::Result<Option<Finalist>> {
    let begin = |rank: usize| {
        let seed = problem.config.seed.for_confirmation().part(attempt).part(rank);
        let config = problem.using(&policies[rank])?;
        Confirmation::new(&config, problem.port, |_| ANY_SIZE, seed, 2 * FINALISTS, budget)
    };
    let mut field = Vec::from_iter(policies.iter().take(FINALISTS).map(|_| None::<Confirmation>));
    loop {
        let work = |rank: usize| field[rank].as_ref().map_or(0, Confirmation::work);
        let verdict = |rank: usize| field[rank].as_ref().map(|own| own.judgement.verdict);
        let spent: u64 = (0..field.len()).map(work).sum();
        let is_over =
            spent > 0 && (budget.is_spent() || most_packets.is_some_and(|most| spent > most));
        let running = (0..field.len()).filter(|&rank| verdict(rank) != Some(Verdict::Missed));
        // The next best gets a turn only once the best has proved slow to confirm.
        let next = running.min_by_key(|&rank| (work(rank) + HEAD_START) << (2 * rank));
        let Some(rank) = next.filter(|_| !is_over) else { break };
        let advanced = match field[rank].take() {
            Some(confirmation) => confirmation.advance(budget)?,
            None => begin(rank)?,
        };
        let Judgement { verdict, targets, .. } = &field[rank].insert(advanced).judgement;
        let clear = targets.iter().filter(|finding| !finding.is_open()).count();
        let stage = format!("confirming, {clear} of {} targets clear", targets.len());
        progress(&stage, budget.share_spent());
        if *verdict == Verdict::Met {
            break;
        }
    }
    let tried = field.into_iter().zip(policies).filter_map(|(own, policy)| Some((own?, policy)));
    let finalist = |(confirmation, parameters): (Confirmation, Value)| {
        Ok(Finalist {
            config: problem.using(&parameters)?,
            parameters,
            outcomes: confirmation.outcomes().clone(),
            judgement: confirmation.judgement.clone(),
            confirmation: Some(confirmation),
        })
    };
    tried.min_by_key(|(own, _)| standing(&own.judgement)).map(finalist).transpose()
}

/// The part of a recording that the search may see.
pub(super) fn searched_part(recording: &Recording) -> Recording {
    recording.part(0..recording.count() / 2)
}

fn on_recording(
    problem: &Problem,
    recording: &Recording,
    policies: Vec<Value>,
    budget: &Budget,
    progress: Progress,
) -> settings::Result<Option<Finalist>> {
    let (rivals, mut tried) = (2 * policies.len(), Vec::new());
    for parameters in policies {
        progress("confirming on the second half", 2.0 * tried.len() as f64 / rivals as f64);
        let config = problem.using(&parameters)?;
        let replay = Replay { config: &config, port: problem.port, recording };
        let (mut outcome, mut judgement) =
            replay.judge(searched_part(recording).length(), rivals)?;
        // The half that the search saw can show nothing to be met, but it can show a miss.
        if judgement.verdict != Verdict::Missed {
            let (whole_outcome, whole) = replay.judge(Nanos::ZERO, rivals)?;
            let is_over = |own: &Finding| {
                whole.find(&own.class, own.kind).is_some_and(|all| !all.is_within())
            };
            let advice = "The recording's first half is harder than its second; record for longer";
            judgement.doubt(|own| own.met && is_over(own), advice);
            if whole.verdict == Verdict::Missed {
                (outcome, judgement) = (whole_outcome, whole);
            }
        }
        let is_last = judgement.verdict == Verdict::Met || budget.is_spent();
        let outcomes = outcome.into();
        tried.push(Finalist { config, parameters, outcomes, judgement, confirmation: None });
        if is_last {
            break;
        }
    }
    Ok(tried.into_iter().min_by_key(|finalist| standing(&finalist.judgement)))
}
