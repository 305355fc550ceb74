//! Textbook results: Cobham's formula, the FIFO queue, and the conservation law.

use laneway_qos::Buffer;

use super::occupancy::Occupancy;
use super::workload::{ClassLoad, is_stable};
use super::{AnalysisResult, Prediction, Workload};

pub(super) const UNLIMITED: &str = "queues are unlimited, but these will often be full";
pub(super) const NO_STEADY_STATE: &str = "an unlimited queue grows without bound";

pub(super) fn cobham(
    workload: &Workload,
    buffer: &Buffer,
    preemptive: bool,
    out: &mut Prediction,
) -> AnalysisResult {
    let kind = if preemptive { "preemptive-resume" } else { "head-of-line" };
    out.assuming_poisson(workload, &format!("Cobham's formula for M/G/1 with {kind} priority"));
    // Under overload the link is always busy, with as much of each class as there is room for.
    let (mut left, mut residual) = (1.0f64, 0.0);
    for class in workload.classes.iter().filter(|class| class.load > 0.0) {
        residual += class.second_moment / 2.0 * (left / class.load).clamp(0.0, 1.0);
        left -= class.load;
    }
    let mut above = ClassLoad::default();
    for (index, class) in workload.classes.iter().enumerate() {
        let with = above.plus(class);
        if !is_stable(with.load) {
            out.note_overload(&format!(
                "the queues of `{}` and below grow without bound",
                out.classes[index].name
            ));
            break;
        }
        let wait = if preemptive { with.second_moment / 2.0 } else { residual }
            / (1.0 - above.load)
            / (1.0 - with.load);
        out.set_wait(workload, index, wait);
        if preemptive {
            out.classes[index].mean_sojourn_ns =
                class.service().map(|service| wait + service / (1.0 - above.load));
        }
        above = with;
    }
    let wait = |class: usize| out.classes[class].delay_ns.mean.unwrap_or(f64::INFINITY);
    out.broken_if(!workload.has_room(buffer, wait), UNLIMITED);
    Ok(())
}

pub(super) fn fifo(workload: &Workload, buffer: &Buffer, out: &mut Prediction) -> AnalysisResult {
    match (buffer, workload.total().fifo_wait()) {
        (Buffer::Shared(shared), _) if !workload.suits_formulas(buffer) => {
            out.assuming_markov(workload, "the birth-and-death chain of M/M/1/K");
            let occupancy = Occupancy::new(workload, shared, out)?;
            for (index, class) in workload.classes.iter().enumerate() {
                let [committed, excess] = [false, true]
                    .map(|excess| occupancy.seen_by_admitted(shared.threshold(index, excess)));
                let ahead = class.committed * committed.0 + class.excess * excess.0;
                let admitted = class.committed * committed.1 + class.excess * excess.1;
                out.set_wait(workload, index, ahead / admitted * workload.mean_service());
            }
        }
        (_, wait) => {
            out.assuming_poisson(workload, "Pollaczek and Khinchine's formula for M/G/1");
            let wait = wait.unwrap_or(f64::INFINITY);
            out.broken_if(!workload.has_room(buffer, |_| wait), UNLIMITED);
            (0..workload.classes.len()).for_each(|class| out.set_wait(workload, class, wait));
        }
    }
    Ok(())
}

/// For schedulers that have no analysis of their own.
pub(super) fn conservation(
    workload: &Workload,
    buffer: &Buffer,
    weights: &[u64],
    out: &mut Prediction,
) -> AnalysisResult {
    out.assuming_poisson(workload, "the conservation law");
    out.fifo_delay_ns = workload.total().fifo_wait();
    match out.fifo_delay_ns {
        Some(wait) => out.broken_if(!workload.has_room(buffer, |_| wait), UNLIMITED),
        None => out.note_overload(NO_STEADY_STATE),
    }
    out.notes.push(
        "no paper here gives this scheduler's delay for each class; `laneway sim` does".to_owned(),
    );
    let total: f64 = weights.iter().map(|&weight| weight as f64).sum();
    for (class, &weight) in out.classes.iter_mut().zip(weights) {
        class.share = Some(weight as f64 / total);
    }
    Ok(())
}
