//! Laalaoua and Atmaca's Markov chains: head-of-line priority, preemptive priority, Dynamic-WFQ.
//!
//! They follow the router's rules, in which a packet that has begun no longer counts as waiting.

use laneway_qos::Buffer;
use laneway_qos::schedulers::dynamic_wfq::{DynamicWfq, Selection};

use super::chain::{self, MOST_STATES};
use super::{AnalysisResult, Prediction, Workload};

#[derive(Clone, Copy)]
enum Rule<'a> {
    HeadOfLine,
    Preemptive,
    Cycles(&'a Selection),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Queue {
    /// Those that count toward the limit.
    waiting: u32,
    /// In Dynamic-WFQ's virtual queue.
    chosen: u32,
    /// On the wire, or interrupted.
    begun: bool,
}

type State = Vec<Queue>;

pub(super) fn priority(
    workload: &Workload,
    buffer: &Buffer,
    preemptive: bool,
    out: &mut Prediction,
) -> AnalysisResult {
    let (rule, kind) = if preemptive {
        (Rule::Preemptive, "preemptive")
    } else {
        (Rule::HeadOfLine, "head-of-line")
    };
    out.assuming_markov(
        workload,
        &format!("Laalaoua and Atmaca's Markov chain for {kind} priority"),
    );
    solve(workload, buffer, rule, out)
        .map_err(|problem| format!("{problem}; --method cobham treats the queues as unlimited"))
}

pub(super) fn dynamic_wfq(
    workload: &Workload,
    policy: &DynamicWfq,
    out: &mut Prediction,
) -> AnalysisResult {
    out.assuming_markov(workload, "Laalaoua and Atmaca's Markov chain for Dynamic-WFQ");
    solve(workload, &policy.buffer, Rule::Cycles(&policy.selection), out)
}

fn solve(workload: &Workload, buffer: &Buffer, rule: Rule, out: &mut Prediction) -> AnalysisResult {
    let loads = &workload.classes;
    let size = size(workload, buffer, rule);
    if size > MOST_STATES {
        return Err(chain::too_large(size));
    }
    let mixed = matches!(buffer, Buffer::Shared(shared) if !shared.cross.is_empty())
        && loads.iter().skip(1).any(|load| load.excess > 0.0);
    out.broken_if(mixed, "`cross` counts every packet of a lower class, but some are excess");
    let admits = |state: &State, class: usize, excess: bool| match buffer {
        Buffer::PerClass(limits) => state[class].waiting < limits[class],
        Buffer::Shared(shared) => {
            let waiting = Vec::from_iter(state.iter().map(|queue| queue.waiting));
            waiting.iter().sum::<u32>() < shared.threshold(class, excess)
                && !(excess && shared.crossed(class, |lower| waiting[lower]))
        }
    };
    let entering = |state: &State, class: usize| {
        loads[class].committed * f64::from(admits(state, class, false))
            + loads[class].excess * f64::from(admits(state, class, true))
    };
    let packets = |state: &State| {
        state.iter().map(|q| (q.waiting + q.chosen + u32::from(q.begun)) as usize).sum()
    };
    let chances =
        chain::steady_state(vec![Queue::default(); loads.len()], packets, |state, go| {
            for class in 0..state.len() {
                let mut next = state.clone();
                next[class].waiting += 1;
                go(served(next, rule), entering(state, class));
            }
            if let Some(class) = state.iter().position(|queue| queue.begun) {
                let mut next = state.clone();
                next[class].begun = false;
                go(served(next, rule), loads[class].service().map_or(0.0, f64::recip));
            }
        })?;

    let mean = |figure: &dyn Fn(&State) -> f64| {
        chances.iter().map(|(state, chance)| chance * figure(state)).sum::<f64>()
    };
    let lengths = |length: &dyn Fn(&State) -> u32| {
        let mut shares =
            vec![
                0.0;
                chances.iter().map(|(state, _)| length(state)).max().unwrap_or(0) as usize + 1
            ];
        chances.iter().for_each(|(state, chance)| shares[length(state) as usize] += chance);
        Some(shares)
    };
    out.set_losses(workload, |class, excess| {
        mean(&|state| f64::from(!admits(state, class, excess)))
    });
    out.queue_lengths =
        lengths(&|state| state.iter().map(|queue| queue.waiting + queue.chosen).sum());
    for (class, predicted) in out.classes.iter_mut().enumerate() {
        let length = |state: &State| state[class].waiting + state[class].chosen;
        predicted.queue_lengths = lengths(&length);
        let rate = mean(&|state| entering(state, class));
        // Below this, the solver's own floor would show through Little's law.
        if rate > 1e-18 * loads[class].rate() {
            let wait = mean(&|state| length(state).into()) / rate;
            predicted.delay_ns.mean = Some(wait);
            predicted.mean_sojourn_ns =
                Some(wait + mean(&|state| state[class].begun.into()) / rate);
        } else if loads[class].rate() > 0.0 {
            out.notes
                .push(format!("`{}` is starved: almost none of it is ever sent", predicted.name));
        }
    }
    Ok(())
}

/// Begins the next packet, if one should.
fn served(mut state: State, rule: Rule) -> State {
    let on_wire = state.iter().position(|queue| queue.begun);
    if let Rule::Cycles(selection) = rule
        && on_wire.is_none()
    {
        if state.iter().all(|queue| queue.chosen == 0) {
            let total = selection.total(|class| state[class].waiting as usize);
            for (class, queue) in state.iter_mut().enumerate() {
                queue.chosen = selection.quota(class, queue.waiting as usize, total) as u32;
                queue.waiting -= queue.chosen;
            }
        }
        if let Some(queue) = state.iter_mut().find(|queue| queue.chosen > 0) {
            (queue.chosen, queue.begun) = (queue.chosen - 1, true);
        }
    } else if let Some(class) = state.iter().position(|queue| queue.waiting > 0)
        && on_wire.is_none_or(|on_wire| matches!(rule, Rule::Preemptive) && class < on_wire)
    {
        (state[class].waiting, state[class].begun) = (state[class].waiting - 1, true);
    }
    state
}

/// An upper bound on the number of states.
fn size(workload: &Workload, buffer: &Buffer, rule: Rule) -> f64 {
    let busy = || (0..workload.classes.len()).filter(|&class| workload.classes[class].rate() > 0.0);
    let count = busy().count() as f64;
    // The ways for the classes to hold up to `most` between them.
    let ways =
        |most: usize| (1..=busy().count()).map(|k| (most + k) as f64 / k as f64).product::<f64>();
    let waiting = match buffer {
        Buffer::PerClass(limits) => busy().map(|class| f64::from(limits[class]) + 1.0).product(),
        Buffer::Shared(shared) => ways(shared.size as usize),
    };
    waiting
        * match rule {
            Rule::HeadOfLine => count,
            Rule::Preemptive => count.exp2(),
            // The class on the wire is the first of the virtual queue.
            Rule::Cycles(selection) => ways(selection.longest_cycle()),
        }
}
