//! What queueing theory predicts, by the analyses of the five papers.

mod accuracy;
mod bounds;
mod chain;
mod classic;
mod diffusion;
mod head_of_line;
mod hybrid;
mod hybrid_analysis;
mod occupancy;
mod prediction;
mod recurrence;
mod shared;
#[cfg(test)]
mod tests;
mod tickets;
mod two_groups;
mod workload;

pub use bounds::{Guarantee, frame_sizes, guarantees};
pub use prediction::{Prediction, PredictionForClass};
pub use workload::Workload;

use laneway_config::Config;
use laneway_qos::settings::{self, Place};
use laneway_qos::{Buffer, Policy};

/// A way to analyse `priority` other than the one that would be picked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Method {
    /// The Markov chain, solved exactly
    Exact,
    /// Bergida and Shavitt's O(n^3) recurrence, for a shared buffer and two classes
    Recurrence,
    /// Their closed forms, for a shared buffer and two classes
    ClosedForm,
    /// Cobham's formula, for any sizes but unlimited queues
    Cobham,
}

/// The request for a prediction: which port, and by which method.
#[derive(Clone, Debug, Default)]
pub struct ModelQuery {
    pub port: usize,
    pub method: Option<Method>,
    /// The classes that MPP's shares are wanted for; empty for all.
    pub busy: Vec<String>,
}

/// Why an analysis gives no answer: the cause, and then the cure.
type AnalysisResult = Result<(), String>;

pub fn predict(config: &Config, question: &ModelQuery) -> settings::Result<Prediction> {
    config.refuse_tcp("`model` has no analysis of senders that answer loss")?;
    config.refuse_subscribers(question.port, "`model` has no analysis of a tree")?;
    let port = &config.ports[question.port];
    let (workload, policy) = (Workload::new(config, question.port)?, config.policy(port));
    let mut out = Prediction::new(config, question.port, &workload);
    let option =
        |path: &str, problem: &str| Place { line: 0, path: path.to_owned() }.error(problem);
    if question.method.is_some() && !matches!(policy, Policy::Priority(_)) {
        return Err(option("--method", "only `priority` has several analyses; leave this out"));
    } else if !question.busy.is_empty() && !matches!(policy, Policy::Mpp(_)) {
        return Err(option("--busy", "this is for `mpp`; leave it out"));
    }
    let analysed = match &policy {
        _ if !config.aqm(port).is_empty() => {
            Err("no analysis covers an `aqm`; use `laneway sim`".to_owned())
        }
        Policy::Priority(priority) => {
            let (buffer, preemptive) = (&priority.buffer, priority.preemptive);
            let fitting =
                if workload.suits_formulas(buffer) { Method::Cobham } else { Method::Exact };
            match (question.method.unwrap_or(fitting), buffer) {
                (Method::Cobham, _) => classic::cobham(&workload, buffer, preemptive, &mut out),
                (method, Buffer::Shared(shared))
                    if !preemptive && (shared.cross.is_empty() || method != Method::Exact) =>
                {
                    shared::analyse(&workload, shared, method, &mut out)
                }
                (Method::Exact, _) => {
                    head_of_line::priority(&workload, buffer, preemptive, &mut out)
                }
                _ => Err(
                    "this method is for a `shared` buffer without preemption; use --method exact"
                        .to_owned(),
                ),
            }
        }
        Policy::DynamicWfq(dynamic) => head_of_line::dynamic_wfq(&workload, dynamic, &mut out),
        Policy::Fifo(fifo) => classic::fifo(&workload, &fifo.buffer, &mut out),
        Policy::Fsb(fsb) => Ok(diffusion::analyse(&workload, fsb, &mut out)?),
        Policy::Hybrid(parameters) => hybrid::analyse(config, &workload, parameters, &mut out),
        Policy::Mpp(mpp) => tickets::analyse(&workload, mpp, &question.busy, &mut out),
        Policy::Wfq(wfq) => classic::conservation(&workload, &wfq.buffer, &wfq.weights, &mut out),
        Policy::Drr(drr) => classic::conservation(&workload, &drr.buffer, &drr.weights, &mut out),
        Policy::Edf(edf) => classic::conservation(&workload, &edf.buffer, &[], &mut out),
        Policy::Registered(_) => {
            Err(format!("no analysis covers `{}`; use `laneway sim`", policy.scheduler()))
        }
    };
    let place = port.policy.map_or(&port.place, |index| &config.policies[index].place);
    let bounds = bounds::Bounds::new(config, question.port)?;
    if let Err(problem) = analysed {
        // Nearly every policy has some bound by its limits, which alone is no answer to give.
        if !bounds.any_constrained || question.method.is_some() || !question.busy.is_empty() {
            return Err(place.error(problem));
        }
        out = Prediction::without_means(config, question.port, &workload, &problem);
    }
    out.accuracy = out.accuracy.given(&out.assumptions_broken);
    out.set_bounds(&bounds, port.horizon);
    Ok(out)
}
