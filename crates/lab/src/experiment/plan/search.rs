//! A local search in each family of schedulers, with most effort on those that are doing best.

use laneway_qos::random::Random;
use laneway_qos::units::Nanos;
use laneway_qos::{ClassSet, ClassStats};
use rayon::prelude::*;
use serde_json::Value;

use super::Problem;
use super::candidate::{Candidate, FAMILIES};
use crate::experiment::Budget;
use crate::verdict::{Kind, Target};

/// The pressure at which every target is met with room to spare.
pub(super) const COMFORTABLE: f64 = -1.0;
/// Trials side by side. It is fixed, so that the result does not depend on the machine.
const ROUND: usize = 8;
/// Rounds that still go to lowering the loss and the delay once the goal is reached.
const POLISHING_ROUNDS: usize = 3;
/// The first queues, over what the models suggest.
const ROOMS: [f64; 3] = [4.0, 0.8, 0.15];
/// More would only fit the policy to the accidents of a small sample.
const MOST_ROUNDS: u64 = 75;
/// A mean wait behind TCP that is not worth lowering unless a deadline asks for it: CoDel's target.
const HARMLESS: Nanos = Nanos::from_millis(5);
/// A mean wait behind TCP that counts half as badly as an endless one.
const NOTICEABLE: Nanos = Nanos::from_millis(20);

#[derive(Clone)]
struct Trial {
    candidate: Candidate,
    /// For each class: on its lateness, and on its loss.
    pressures: Vec<[Option<f64>; 2]>,
    /// The classes whose queues fill, though they could bear more loss.
    standing: ClassSet,
    worst: f64,
    /// Lower is better.
    cost: f64,
}

/// The state of the search for a policy: the best so far, and the candidates yet to be tried.
pub(super) struct Search<'a> {
    pub problem: &'a Problem,
    /// The best of each family, best first.
    leaders: Vec<Trial>,
    untried: Vec<Candidate>,
    random: Random,
}

impl<'a> Search<'a> {
    pub fn new(problem: &'a Problem) -> Self {
        let classes = problem.config.classes.len();
        let untried = ROOMS
            .iter()
            .flat_map(|&room| FAMILIES.map(|family| Candidate::new(family, classes, room)))
            .flat_map(|start| start.with_each_aqm(problem))
            .collect();
        Self {
            problem,
            leaders: Vec::new(),
            untried,
            random: Random::new(problem.config.seed.for_search().part(0)),
        }
    }

    /// A search of a related problem that starts from what this one found.
    pub fn carried_to<'b>(&self, problem: &'b Problem) -> Search<'b> {
        let mut search = Search::new(problem);
        // Other targets may suit another family, so each gets one start.
        search.untried.retain(|start| {
            let leads = self.leaders.iter().take(2).any(|own| own.candidate.family == start.family);
            leads || start.is_start(ROOMS[1])
        });
        search.untried.extend(self.leaders.iter().take(2).map(|leader| leader.candidate.clone()));
        search
    }

    /// Simulates up to `packets`, and returns whether the pressure fell to `goal`.
    pub fn improve(
        &mut self,
        packets: u64,
        goal: f64,
        budget: &Budget,
        progress: &dyn Fn(f64),
    ) -> bool {
        let rounds =
            (packets / self.problem.sample.packets() / ROUND as u64).clamp(2, MOST_ROUNDS) as usize;
        let mut polishing = if goal <= COMFORTABLE { POLISHING_ROUNDS } else { 0 };
        for round in (0..rounds).take_while(|&round| round == 0 || !budget.is_spent()) {
            progress(round as f64 / rounds as f64);
            if round > 0 {
                // From the four best families, narrowing to the one.
                let breadth = (4 - 4 * round / rounds).min(self.leaders.len());
                for leader in self.leaders[..breadth].iter().cycle().take(ROUND) {
                    self.untried.push(leader.candidate.varied(&leader.pressures, &mut self.random));
                }
            }
            // A queue that is always full adds only delay, and is slow to give a verdict.
            for leader in self.leaders.iter().take(2).filter(|own| !own.standing.is_empty()) {
                self.untried.push(leader.candidate.with_rooms(leader.standing, 0.4));
            }
            let trials: Vec<Trial> = std::mem::take(&mut self.untried)
                .into_par_iter()
                .filter_map(|c| self.attempt(c))
                .collect();
            for trial in trials {
                match self
                    .leaders
                    .iter_mut()
                    .find(|leader| leader.candidate.family == trial.candidate.family)
                {
                    Some(leader) if trial.cost < leader.cost => *leader = trial,
                    Some(_) => {}
                    None => self.leaders.push(trial),
                }
            }
            self.leaders.sort_by(|a, b| a.cost.total_cmp(&b.cost));
            if self.leaders.first().is_some_and(|best| best.worst <= goal) {
                let Some(left) = polishing.checked_sub(1) else { return true };
                polishing = left;
            }
        }
        self.leaders.iter().any(|leader| leader.worst <= goal)
    }

    /// `None` if the parameters do not fit the port.
    fn attempt(&self, candidate: Candidate) -> Option<Trial> {
        let problem = self.problem;
        let config = problem.using(&candidate.parameters(problem)).ok()?;
        let (classes, unused_by_tcp) = problem.sample.offer_to(&config, problem.port).ok()?;
        let mut pressures = vec![[None; 2]; classes.len()];
        for target in &problem.targets {
            pressures[target.class][usize::from(target.kind == Kind::Loss)] =
                Some(target.pressure(&classes[target.class]));
        }
        let floored =
            || pressures.iter().flatten().flatten().map(|pressure| pressure.max(COMFORTABLE));
        let worst = floored().fold(COMFORTABLE, f64::max);
        // The others' pressure gives the search a slope. Ties are broken by loss that no target limits,
        // and by queues so long that a running router could not take them on.
        let others = floored().map(|pressure| pressure - COMFORTABLE).sum::<f64>()
            / problem.targets.len() as f64;
        // A queue that is still filling when the sample ends only puts its loss off.
        let length = problem.sample.length().0 as f64;
        let waste = |class: &ClassStats| {
            class.dropped as f64 / class.offered.max(1) as f64
                + 2.0 * class.delay.max().0 as f64 / length
        };
        let loss: f64 = classes.iter().map(waste).sum();
        let is_standing = |&class: &usize| {
            100 * classes[class].dropped > classes[class].offered
                && pressures[class][1].is_none_or(|loss| loss <= COMFORTABLE)
        };
        // A queue that is too short for TCP meets any deadline, but leaves the link idle. Of policies
        // that fill the link, the one with the shorter queue is better, deadline or no.
        let queueing = |class: usize| {
            let delay = classes[class].delay.mean().max(HARMLESS.0 as f64);
            delay / (delay + NOTICEABLE.0 as f64)
        };
        let for_tcp =
            3.0 * unused_by_tcp + 0.5 * problem.tcp_classes().map(queueing).fold(0.0, f64::max);
        // Flow queues also keep a sparse flow clear of the downloads, which no class's figures show.
        let is_exposed = problem.config.has_tcp() && candidate.aqm != Some("fq-codel");
        let for_tcp = for_tcp + 0.05 * f64::from(is_exposed);
        let proofs = problem.proofs(&config).ok()?;
        // A target of zero takes so long to confirm that a proof of it is worth much.
        let doubt = |target: &Target| if target.most == 0.0 { 0.3 } else { 0.02 };
        let unproved: f64 =
            problem.targets.iter().filter(|own| !proofs.prove(own)).map(doubt).sum();
        let restart = f64::from(!problem.can_reload(&config));
        Some(Trial {
            candidate,
            standing: (0..classes.len()).filter(is_standing).collect(),
            worst,
            cost: worst
                + 0.3 * others
                + 0.3 * loss / classes.len() as f64
                + unproved
                + for_tcp
                + 0.1 * restart,
            pressures,
        })
    }

    /// Whether some policy meets every target on the sample.
    pub fn is_within_targets(&self) -> bool {
        self.leaders.iter().any(|leader| leader.worst <= 0.0)
    }

    /// The parameters of the leaders that have a chance, those that meet the targets first.
    pub fn best(&self) -> Vec<Value> {
        let mut leaders = Vec::from_iter(&self.leaders);
        leaders.sort_by_key(|leader| leader.worst > 0.0);
        let hopeful =
            leaders.iter().enumerate().filter(|(rank, leader)| *rank == 0 || leader.worst < 1.0);
        hopeful.map(|(_, leader)| leader.candidate.parameters(self.problem)).collect()
    }
}
