//! The results of an analysis, for a port and each class. Whatever it cannot say is left out.

use laneway_config::Config;
use laneway_qos::units::Nanos;
use serde::Serialize;

use super::Workload;
use super::accuracy::Accuracy;
use super::bounds::Bounds;
use super::hybrid_analysis::HybridAnalysis;

/// What is predicted of one port.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Prediction {
    pub name: String,
    pub policy: Option<String>,
    pub analysis: String,
    pub accuracy: Accuracy,
    pub assumptions_broken: Vec<String>,
    pub notes: Vec<String>,
    pub load: f64,
    /// The share of the time that the link is busy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub throughput: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss: Option<f64>,
    /// The mean wait with no scheduling, which none can better on average.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fifo_delay_ns: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue_lengths: Option<Vec<f64>>,
    #[serde(flatten)]
    pub hybrid: Option<HybridAnalysis>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ordering_holds: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bounds: Option<BoundAssumptions>,
    pub classes: Vec<PredictionForClass>,
}

/// What is predicted of one class.
#[derive(Clone, Debug, Default, Serialize)]
pub struct PredictionForClass {
    pub name: String,
    pub load: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss_committed: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss_excess: Option<f64>,
    #[serde(skip_serializing_if = "Delay::is_unknown")]
    pub delay_ns: Delay,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_sojourn_ns: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue_lengths: Option<Vec<f64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub threshold: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nominal_delay_ns: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overflow_probability: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tickets: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share: Option<f64>,
}

/// A class's wait, from its arrival to its first bit.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Delay {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean: Option<f64>,
    /// No packet that is sent waits longer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bound: Option<u64>,
}

impl Delay {
    fn is_unknown(&self) -> bool {
        self.mean.is_none() && self.bound.is_none()
    }
}

/// The conditions under which the classes' worst-case waits hold.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct BoundAssumptions {
    /// Whether they rest on meters and limits alone, and not on the configuration's `traffic`.
    pub any_traffic: bool,
    /// What a live port adds to each.
    pub horizon_ns: u64,
}

impl Prediction {
    pub(super) fn new(config: &Config, port: usize, workload: &Workload) -> Self {
        let port = &config.ports[port];
        let classes = config.classes.iter().zip(&workload.classes);
        let silent = classes
            .clone()
            .filter(|(_, load)| load.rate() == 0.0)
            .map(|(class, _)| format!("`{}` has no traffic", class.name));
        Self {
            name: port.name.clone(),
            policy: config.policy_name(port).map(str::to_owned),
            assumptions_broken: workload.unmodelled.clone(),
            notes: silent.collect(),
            load: workload.total().load,
            classes: classes
                .map(|(class, load)| PredictionForClass {
                    name: class.name.clone(),
                    load: load.load,
                    ..Default::default()
                })
                .collect(),
            ..Self::default()
        }
    }

    /// For when the analysis of the means was refused, and there are only bounds to give.
    pub(super) fn without_means(
        config: &Config,
        port: usize,
        workload: &Workload,
        refusal: &str,
    ) -> Self {
        let mut out = Self::new(config, port, workload);
        out.analysis = "worst-case bounds alone".to_owned();
        out.accuracy = Accuracy::exact("no figure is an estimate");
        out.assumptions_broken.clear();
        out.notes.push(format!("there are no means: {refusal}"));
        out
    }

    pub(super) fn set_bounds(&mut self, bounds: &Bounds, horizon: Nanos) {
        for (class, wait) in self.classes.iter_mut().zip(&bounds.waits) {
            class.delay_ns.bound = wait.map(|wait| wait.0);
        }
        let premises = BoundAssumptions { any_traffic: !bounds.described, horizon_ns: horizon.0 };
        self.bounds = bounds.waits.iter().any(Option::is_some).then_some(premises);
    }

    pub(super) fn assuming_poisson(&mut self, workload: &Workload, analysis: &str) {
        self.analysis = analysis.to_owned();
        self.assumptions_broken.extend_from_slice(&workload.not_poisson);
    }

    pub(super) fn assuming_markov(&mut self, workload: &Workload, analysis: &str) {
        self.assuming_poisson(workload, analysis);
        self.assumptions_broken.extend_from_slice(&workload.not_exponential);
    }

    pub(super) fn broken_if(&mut self, broken: bool, assumption: &str) {
        self.assumptions_broken.extend(broken.then(|| assumption.to_owned()));
    }

    /// For a class that is never interrupted. A wait that is not finite is left out.
    pub(super) fn set_wait(&mut self, workload: &Workload, class: usize, wait: f64) {
        if let Some(service) = workload.classes[class].service().filter(|_| wait.is_finite()) {
            self.classes[class].delay_ns.mean = Some(wait.max(0.0));
            self.classes[class].mean_sojourn_ns = Some(wait.max(0.0) + service);
        }
    }

    /// From the chance that each class's committed and excess packets are refused.
    pub(super) fn set_losses(&mut self, workload: &Workload, refusal: impl Fn(usize, bool) -> f64) {
        let (mut lost, mut carried) = (0.0, 0.0);
        for (index, (class, load)) in self.classes.iter_mut().zip(&workload.classes).enumerate() {
            let [committed, excess] =
                [false, true].map(|excess| refusal(index, excess).clamp(0.0, 1.0));
            let loss = load.service().map_or(committed, |_| {
                (load.committed * committed + load.excess * excess) / load.rate()
            });
            (class.loss, class.loss_committed, class.loss_excess) =
                (Some(loss), Some(committed), Some(excess));
            lost += loss * load.rate();
            carried += (1.0 - loss) * load.load;
        }
        self.loss = Some(lost / workload.total().rate().max(f64::MIN_POSITIVE));
        self.throughput = Some(carried.min(1.0));
    }

    pub(super) fn note_overload(&mut self, consequence: &str) {
        self.notes.push(format!(
            "at a load of {:.4} {consequence}; `laneway sim` shows what the limits make of it",
            self.load
        ));
    }
}
