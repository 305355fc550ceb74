//! Judging each run of a comparison against the classes' targets.

use laneway_config::Config;
use laneway_qos::settings;
use laneway_qos::units::Nanos;

use crate::experiment::Budget;
use crate::experiment::confirm::Confirmation;
use crate::report::duration;
use crate::verdict::{Count, Evidence, Finding, Judgement, Risk, Series, Target, Verdict};

/// What the verdict on a simulated run rests on.
pub enum VerdictBasis {
    /// Further runs on other seeds, as many as it takes.
    Runs(Box<Confirmation>),
    /// No more evidence is to be had, or none is needed.
    Final(Judgement),
}

/// The evidence on one policy at one load: from simulation, and from a live run if there is one.
pub struct Case {
    pub basis: VerdictBasis,
    /// The run through the real router, and whether it was spoiled.
    pub live: Option<(Series, bool)>,
}

impl Case {
    /// A confirmation that more runs could still add to.
    fn open(&self) -> Option<&Confirmation> {
        let VerdictBasis::Runs(confirmation) = &self.basis else { return None };
        confirmation.judgement.open().next().map(|_| &**confirmation)
    }

    /// The verdicts on the simulated run and on the live one, among all the `cases`.
    pub fn judge(
        &self,
        config: &Config,
        cases: &[Self],
        budget: &Budget,
    ) -> (Judgement, Option<Judgement>) {
        let (simulated, heavy_tailed) = match &self.basis {
            VerdictBasis::Final(judgement) => (judgement.clone(), false),
            VerdictBasis::Runs(confirmation) => {
                let sharers = cases.iter().filter_map(Self::open).count();
                (
                    confirmation.conclusion(budget, sharers),
                    confirmation.time_scales().is_heavy_tailed(),
                )
            }
        };
        let live = self.live.as_ref().map(|(series, spoiled)| {
            let mut judgement = judge_live(config, series, &simulated, heavy_tailed);
            judgement
                .doubt(|_| *spoiled, "The run was spoiled; remove the cause, and run it again");
            judgement
        });
        let tested = |mut judgement: Judgement| {
            if judgement.targets.is_empty() && Target::all(&config.classes).next().is_some() {
                judgement.verdict = Verdict::Inconclusive;
                judgement.to_settle =
                    Some("No class that has a target had traffic; give it some".to_owned());
            }
            judgement
        };
        (tested(simulated), live.map(tested))
    }
}

/// A live run is too short to rule out a rare burst, so that is left to its `twin` in simulation. It
/// must itself show that the real router adds no misses.
fn judge_live(config: &Config, series: &Series, twin: &Judgement, heavy_tailed: bool) -> Judgement {
    let burst = if heavy_tailed { Nanos::MAX } else { Nanos(twin.evidence.burst_ns) };
    let targets = series.targets(&config.classes);
    let (risk, mut findings, mut to_settle) = (Risk::one_look(targets.len()), Vec::new(), None);
    let mut shortfall = 1.0;
    for target in &targets {
        let name = &config.classes[target.class].name;
        let simulated = twin.find(name, target.kind);
        let safe = simulated.is_some_and(|finding| finding.met);
        // What a burst did in this run must not be taken for the rule.
        let (mut count, _) = series.count(target, burst);
        if safe && count.share() <= target.most {
            count = series.count(target, Nanos::ZERO).0;
        }
        let limits = |count: &Count| count.limits(if safe { 1.0 } else { f64::INFINITY }, risk);
        let finding = Finding::new(name, target, &count, limits(&count));
        if finding.is_open() && (safe || !finding.is_within()) {
            shortfall = target.shortfall(&count, limits).unwrap_or(1e9).max(shortfall);
        } else if finding.is_open() {
            let missed = "This run kept the target, but in simulation it is missed in the long run; \
                          a longer --duration would show that";
            to_settle = match simulated.map(|finding| finding.verdict) {
                Some(Verdict::Missed) => Some(missed.to_owned()),
                _ => twin.to_settle.clone(),
            };
        }
        findings.push(finding);
    }
    if shortfall > 1.0 {
        let wanted = duration(1.5 * shortfall * series.length.0 as f64);
        to_settle =
            Some(format!("The live run is too short to decide; one of {wanted} should settle it"));
    }
    let runs = series.windows.len();
    let duration_ns = series.length.0.saturating_mul(runs as u64);
    let evidence = Evidence { runs, duration_ns, ..twin.evidence };
    Judgement { to_settle, ..Judgement::new(findings, evidence) }
}

/// Simulates until every target of every case is clear, or the budget is spent. `progress` is told how
/// many cases are not yet clear.
pub fn settle(
    cases: &mut Vec<Case>,
    budget: &Budget,
    progress: &dyn Fn(usize),
) -> settings::Result<()> {
    while !budget.is_spent() {
        let open = Vec::from_iter((0..cases.len()).filter_map(|n| Some((n, cases[n].open()?))));
        // A case that has one target missed has its verdict, so its others count for less.
        let claim = |(_, own): &&(usize, &Confirmation)| {
            own.work() * if own.judgement.verdict == Verdict::Missed { 4 } else { 1 }
        };
        let Some(&(index, _)) = open.iter().min_by_key(claim) else { break };
        progress(open.len());
        let mut case = cases.remove(index);
        if let VerdictBasis::Runs(confirmation) = case.basis {
            case.basis = VerdictBasis::Runs(Box::new(confirmation.advance(budget)?));
        }
        cases.insert(index, case);
    }
    Ok(())
}
