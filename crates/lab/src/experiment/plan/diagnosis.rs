//! Explaining why no policy was found: which targets conflict, and at what rate they would not.

use laneway_qos::settings;
use laneway_qos::units::BitRate;

use super::search::Search;
use super::{Problem, Progress, finals};
use crate::experiment::Budget;
use crate::report::{Conflicting, Diagnosis};
use crate::verdict::{Finding, Kind, Verdict};

/// Packets for finding the rate, and twice as many for narrowing the targets down.
const PACKETS: u64 = 40_000_000;
/// Finding the rate takes about this many searches.
const RATE_SEARCHES: u64 = 7;
/// For the verdict at each rate.
const CONFIRMING_PACKETS: u64 = 20_000_000;
/// Factors on a rate that is inconclusive, at which to try for one that is met.
const MARGINS: [f64; 6] = [1.15, 1.35, 1.6, 2.0, 2.5, 3.5];

pub(super) fn diagnose(
    search: &Search,
    budget: &Budget,
    progress: Progress,
) -> settings::Result<Diagnosis> {
    let (problem, count) = (search.problem, search.problem.targets.len());
    // Many searches must fit in the budget, so each of their trials is shorter.
    let short = |searches: u64| {
        problem.resampled((PACKETS / searches / 40).max(problem.sample.packets() / 8).max(20_000))
    };
    let (mut narrowed, time) = (short(count as u64)?, budget.part(0.4));
    for index in (0..count).rev() {
        progress("finding the conflict", 1.0 - (index + 1) as f64 / count as f64);
        let mut fewer = narrowed.clone();
        fewer.targets.remove(index);
        // A search that ran out of time shows nothing, so the target then stays in the set.
        let fails = || {
            let mut search = search.carried_to(&fewer);
            !time.is_spent()
                && !search.improve(2 * PACKETS / count as u64, 0.0, &time, &|_| ())
                && !time.is_spent()
        };
        if !fewer.targets.is_empty() && (load_to_carry(&fewer) > 1.0 || fails()) {
            narrowed = fewer;
        }
    }
    let named = narrowed
        .targets
        .iter()
        .map(|t| Conflicting { class: problem.config.classes[t.class].name.clone(), kind: t.kind });
    let rates = sufficient_rates(&short(RATE_SEARCHES)?, search, budget, progress)?;
    let likely = rates.likely.filter(|&likely| Some(likely) != rates.met);
    Ok(Diagnosis {
        conflict: named.collect(),
        load_to_carry: load_to_carry(&narrowed),
        rate_bps: rates.met.map(BitRate::bits_per_second),
        likely_rate_bps: likely.map(BitRate::bits_per_second),
        out_of_time: budget.is_spent(),
    })
}

pub(super) fn of_no_conflict(problem: &Problem) -> Diagnosis {
    Diagnosis { load_to_carry: load_to_carry(problem), ..Diagnosis::default() }
}

fn load_to_carry(problem: &Problem) -> f64 {
    // TCP slows down to fit, so none of its load has to be carried.
    let is_fixed = |class| !problem.tcp_classes().contains(class);
    let kept = problem.targets.iter().filter(|own| own.kind == Kind::Loss && is_fixed(own.class));
    kept.map(|target| problem.workload.classes[target.class].load * (1.0 - target.most))
        .sum::<f64>()
        .max(0.0)
}

/// The lowest rates at which a policy was found met, and at which none was seen to miss.
#[derive(Default)]
struct Rates {
    met: Option<BitRate>,
    likely: Option<BitRate>,
}

/// Raises the rate by growing factors until no target is missed, and halves the gap to 5%. If that rate
/// is inconclusive, it goes on up until one is met.
fn sufficient_rates(
    problem: &Problem,
    search: &Search,
    budget: &Budget,
    progress: Progress,
) -> settings::Result<Rates> {
    let (mut rates, mut step) = (Rates::default(), 0);
    // `None` when nothing more can be tried.
    let mut try_at = |factor: f64, rates: &mut Rates| {
        progress("finding the rate", (step as f64 / RATE_SEARCHES as f64 / 2.0).min(1.0));
        step += 1;
        let exact = problem.workload.link.rate.bits_per_second() as f64 * factor;
        let rate = BitRate::new(format!("{exact:.2e}").parse().unwrap_or(exact) as u64);
        let Some(rate) = rate.filter(|_| step <= 3 * RATE_SEARCHES && !budget.is_spent()) else {
            return settings::Result::Ok(None);
        };
        let faster = problem.at_rate(rate)?;
        let mut search = search.carried_to(&faster);
        if !search.improve(PACKETS / RATE_SEARCHES, -0.5, budget, &|_| ()) {
            return Ok(Some(false));
        }
        let (best, most) = (search.best().into_iter().take(1).collect(), Some(CONFIRMING_PACKETS));
        let finalist = finals::hold(&faster, best, 1 + step as usize, budget, most, &|_, _| ())?;
        let within = finalist.judgement.targets.iter().all(Finding::is_within);
        let lower = |known: Option<BitRate>| Some(known.map_or(rate, |known| known.min(rate)));
        if finalist.judgement.verdict == Verdict::Met {
            rates.met = lower(rates.met);
        }
        if within {
            rates.likely = lower(rates.likely);
        }
        Ok(Some(within))
    };

    let (mut failed, mut passed, mut stride) = (load_to_carry(problem).max(1.0), None::<f64>, 1.25);
    while passed.is_none_or(|passed| passed / failed >= 1.05) {
        let factor = passed.map_or(failed * stride, |passed| (passed * failed).sqrt());
        match try_at(factor, &mut rates)? {
            Some(true) => passed = Some(factor),
            Some(false) => (failed, stride) = (factor, f64::min(stride * stride, 36.0)),
            None => break,
        }
    }
    for factor in passed.into_iter().flat_map(|passed| MARGINS.map(|margin| margin * passed)) {
        if rates.met.is_some() || try_at(factor, &mut rates)?.is_none() {
            break;
        }
    }
    Ok(rates)
}
