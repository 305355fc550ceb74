//! Priority queues in a shared buffer: Bergida and Shavitt, "Analysis of Shared Memory Priority
//! Queues with Two Discard Levels". Time is counted in mean service times.

use laneway_qos::Shared;

use super::accuracy::Accuracy;
use super::occupancy::{Occupancy, admitted_load};
use super::two_groups::TwoGroups;
use super::workload::is_stable;
use super::{AnalysisResult, Method, Prediction, Workload, chain, recurrence};

const MOST_STATES: f64 = 3e7;

pub(super) fn analyse(
    workload: &Workload,
    shared: &Shared,
    method: Method,
    out: &mut Prediction,
) -> AnalysisResult {
    let busy = Vec::from_iter(
        (0..workload.classes.len()).filter(|&class| workload.classes[class].rate() > 0.0),
    );
    if method != Method::Exact && busy.len() != 2 {
        return Err(format!(
            "this method is for two classes, and {} have traffic; use --method exact",
            busy.len()
        ));
    }
    if method == Method::Exact {
        return by_rows(workload, shared, &busy, method, out);
    }
    let mut exact = out.clone();
    match method {
        Method::ClosedForm => closed_form(workload, shared, [busy[0], busy[1]], out)?,
        _ => by_rows(workload, shared, &busy, method, out)?,
    }
    out.accuracy = match by_rows(workload, shared, &busy, Method::Exact, &mut exact) {
        Ok(()) if exact.assumptions_broken.is_empty() => error_against(&exact, out),
        Ok(()) => Accuracy::default().given(&exact.assumptions_broken),
        Err(_) => Accuracy::unbounded("the exact chain is too large to check these waits by"),
    };
    Ok(())
}

/// The losses are the same by every method, so only the waits can differ.
fn error_against(exact: &Prediction, found: &Prediction) -> Accuracy {
    let errors = exact.classes.iter().zip(&found.classes).filter_map(|(exact, found)| {
        Some((found.delay_ns.mean? / exact.delay_ns.mean.filter(|&mean| mean > 0.0)? - 1.0).abs())
    });
    let error = errors.fold(0.0, f64::max);
    let percent = (error * 1e4).ceil().max(1.0) / 100.0;
    Accuracy::within(
        error,
        format!("the waits are within {percent}% of the exact chain's, and the losses are exact"),
    )
}

/// The exact chain, or the recurrence in place of its first class.
fn by_rows(
    workload: &Workload,
    shared: &Shared,
    busy: &[usize],
    method: Method,
    out: &mut Prediction,
) -> AnalysisResult {
    let states = (f64::from(shared.size) + 1.0) * (f64::from(shared.size) + 2.0) / 2.0
        * busy.len().saturating_sub(1).max(1) as f64;
    if states > MOST_STATES {
        return Err(chain::too_large(states));
    }
    let how = if method == Method::Exact { "exact chain" } else { "recurrence" };
    out.assuming_markov(workload, &format!("Bergida and Shavitt's {how} for a shared buffer"));
    let occupancy = Occupancy::new(workload, shared, out)?;
    let link_busy: f64 = occupancy.chances[1..].iter().sum();

    // Admission sees only the total, so the classes down to any one wait as a single group would.
    let mut above = 0.0;
    for &class in busy {
        let groups = TwoGroups::new(workload, shared, class + 1);
        let mut waiting = groups.solve()[0];
        if method == Method::Recurrence && class == busy[0] {
            waiting = recurrence::checked(&groups, waiting)?;
        }
        let own = waiting - std::mem::replace(&mut above, waiting);
        out.set_wait(
            workload,
            class,
            own * link_busy / occupancy.admitted_rate(workload, shared, class),
        );
    }
    Ok(())
}

/// The sum of `ratio^k`, and of `k ratio^k`, for k from 1 to `terms`, which may be infinite.
fn geometric(ratio: f64, terms: f64) -> (f64, f64) {
    if (ratio - 1.0).abs() * terms.max(1.0) < 1e-5 {
        return (terms, terms * (terms + 1.0) / 2.0);
    }
    let last = ratio.powf(terms);
    let sum = ratio * (1.0 - last) / (1.0 - ratio);
    (sum, (sum - if last == 0.0 { 0.0 } else { terms * last * ratio }) / (1.0 - ratio))
}

/// Section III for three kinds of traffic, where the room above the threshold is taken as
/// unlimited, and section VII for four. With the corrections to eq. 28, 31 and 33 to 35.
fn closed_form(
    workload: &Workload,
    shared: &Shared,
    [high, low]: [usize; 2],
    out: &mut Prediction,
) -> AnalysisResult {
    let four = workload.classes[low].excess > 0.0;
    out.assuming_markov(
        workload,
        &format!(
            "Bergida and Shavitt's closed form for {} kinds of traffic",
            if four { "four" } else { "three" }
        ),
    );
    let finite = Occupancy::new(workload, shared, out)?;
    out.broken_if(
        finite.chances[shared.size as usize + 1] > 1e-3,
        "committed packets are hardly ever lost, but here they are",
    );

    let mut edges = [shared.threshold(low, true), shared.threshold(high, true), shared.size];
    edges.sort_unstable();
    let load_at = |classes, waiting| admitted_load(workload, shared, classes, waiting);
    let all = 0..workload.classes.len();
    if edges[0] == 0 || !four && !is_stable(load_at(all.clone(), shared.size - 1)) {
        return Err("the closed form needs thresholds above 0, and a committed load below 1; use --method exact".to_owned());
    }
    // Unnormalised, a stretch of equal load at a time. `entering` is the rate of each class.
    let (mut present, mut weight, mut mass, mut packets, mut entering) =
        (0.0, 1.0, 1.0, 0.0, [0.0; 2]);
    for edge in edges {
        let unlimited = !four && edge == shared.size;
        let terms = if unlimited { f64::INFINITY } else { f64::from(edge) + 1.0 - present };
        let ratio = load_at(all.clone(), edge - 1);
        let (sum, moment) = geometric(ratio, terms);
        let open = if terms > 0.0 { weight * (1.0 + geometric(ratio, terms - 1.0).0) } else { 0.0 };
        entering = [0, 1]
            .map(|i| entering[i] + open * load_at([high, low][i]..[high, low][i] + 1, edge - 1));
        (mass, packets) = (mass + weight * sum, packets + weight * (present * sum + moment));
        if unlimited {
            break;
        }
        (present, weight) = (present + terms, weight * ratio.powf(terms));
    }
    let (link_busy, entering) = (1.0 - 1.0 / mass, entering.map(|rate| rate / mass));
    let high_wait = link_busy / (1.0 - entering[0]);
    let low_wait = (packets / mass - link_busy - high_wait * entering[0]) / entering[1];
    if !(high_wait > 0.0 && low_wait > 0.0 && low_wait.is_finite()) {
        return Err("the closed form has no answer at this load; use --method exact".to_owned());
    }
    out.set_wait(workload, high, high_wait * workload.mean_service());
    out.set_wait(workload, low, low_wait * workload.mean_service());
    Ok(())
}
