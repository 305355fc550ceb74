//! What is reported of a hybrid policy, beside its waits.

use serde::Serialize;

/// What the paper's equations say of a hybrid policy.
#[derive(Clone, Debug, Serialize)]
pub struct HybridAnalysis {
    /// Whether the upper times, as mean delays, meet eq. 6 and 7.
    pub feasible: bool,
    /// The set of classes that misses its condition by most.
    pub tightest: Option<Condition>,
    /// The paper's guide for U.
    pub md1_delay_ns: Option<f64>,
    pub gaps: Vec<Gap>,
    pub advertisements: Vec<Advertisement>,
}

/// A set of classes that asks for less delay than any scheduler can give it.
#[derive(Clone, Debug, Serialize)]
pub struct Condition {
    pub classes: Vec<String>,
    /// Their weighted mean of U, and the least that any scheduler could give; `None` if unbounded.
    pub asked_ns: f64,
    pub least_ns: Option<f64>,
}

/// The delay gap between two classes. Under congestion, `lower` waits longer than `higher` by
/// `upper_time_ns`, plus `excess_factor` times the excess delay of `higher` (eq. 3 to 5).
#[derive(Clone, Debug, Serialize)]
pub struct Gap {
    pub higher: String,
    pub lower: String,
    /// `None` if they fit none of the three.
    pub mode: Option<&'static str>,
    pub upper_time_ns: f64,
    pub excess_factor: f64,
}

/// The upper times and congestion parameters that a path advertises for each class (eq. 9).
#[derive(Clone, Debug, Serialize)]
pub struct Advertisement {
    pub ports: Vec<String>,
    pub upper_time_ns: Vec<u64>,
    pub congestion: Vec<f64>,
}
