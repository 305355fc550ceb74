//! Whether a class meets its targets in the long run, judged from what was seen of it.

mod clump;
mod count;
mod quantile;
mod series;
mod target;

pub use clump::queue_clump;
pub use count::{Count, Limits, Risk};
use serde::{Deserialize, Serialize};
pub use series::Series;
pub use target::{Kind, Target};

/// The least chance that a `met` or a `missed` is right.
pub const CONFIDENCE: f64 = 0.95;

/// Whether a target is met in the long run. The verdict on several is the greatest of theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Met,
    Inconclusive,
    Missed,
}

impl Verdict {
    pub fn of_all<'a>(findings: impl IntoIterator<Item = &'a Finding>) -> Self {
        findings.into_iter().map(|finding| finding.verdict).max().unwrap_or(Self::Met)
    }
}

/// One target, what was seen of it, and the verdict.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub class: String,
    pub kind: Kind,
    pub deadline_ns: Option<u64>,
    pub most: f64,
    /// The share of `packets` that were late, or lost.
    pub reached: f64,
    pub met: bool,
    pub verdict: Verdict,
    /// The long-run share lies between these two.
    pub low: f64,
    pub high: f64,
    pub packets: u64,
    /// Whether it is proved, and not only observed.
    pub guaranteed: bool,
    /// The longest wait, if that is the proof.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bound_ns: Option<u64>,
}

impl Finding {
    pub fn new(class: &str, target: &Target, count: &Count, limits: Limits) -> Self {
        let mut finding = Self {
            class: class.to_owned(),
            kind: target.kind,
            deadline_ns: target.deadline.map(|deadline| deadline.0),
            most: target.most,
            reached: count.share(),
            met: false,
            verdict: Verdict::Inconclusive,
            low: limits.low,
            high: limits.high,
            packets: count.of as u64,
            guaranteed: false,
            bound_ns: None,
        };
        finding.set(target.verdict(count, limits));
        finding
    }

    pub fn set(&mut self, verdict: Verdict) {
        (self.verdict, self.met) = (verdict, verdict == Verdict::Met);
    }

    /// Marks it as proved, unless a packet was seen to break the proof's assumptions.
    pub fn guarantee(&mut self, bound_ns: Option<u64>) {
        if self.reached == 0.0 {
            (self.guaranteed, self.bound_ns, self.high) = (true, bound_ns, 0.0);
            self.set(Verdict::Met);
        }
    }

    pub fn is_open(&self) -> bool {
        self.verdict == Verdict::Inconclusive
    }

    /// Whether the share that was seen is allowed, however little that proves.
    pub fn is_within(&self) -> bool {
        self.reached <= self.most
    }
}

/// The verdict on one policy, and what it rests on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Judgement {
    pub verdict: Verdict,
    pub confidence: f64,
    pub targets: Vec<Finding>,
    pub evidence: Evidence,
    /// What would decide the targets that are inconclusive.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to_settle: Option<String>,
}

/// How much traffic a verdict was drawn from.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Evidence {
    pub runs: usize,
    /// Of all the runs together.
    pub duration_ns: u64,
    /// How long the traffic's slowest bursts last; 0 if it has none.
    pub burst_ns: u64,
}

impl Judgement {
    pub fn new(targets: Vec<Finding>, evidence: Evidence) -> Self {
        let verdict = Verdict::of_all(&targets);
        Self { verdict, confidence: CONFIDENCE, targets, evidence, to_settle: None }
    }

    pub fn find(&self, class: &str, kind: Kind) -> Option<&Finding> {
        self.targets.iter().find(|finding| finding.class == class && finding.kind == kind)
    }

    pub fn open(&self) -> impl Iterator<Item = &Finding> {
        self.targets.iter().filter(|finding| finding.is_open())
    }

    /// Makes inconclusive the targets for which `doubted` holds, and says what would settle them.
    pub fn doubt(&mut self, doubted: impl Fn(&Finding) -> bool, to_settle: &str) {
        for finding in self.targets.iter_mut().filter(|finding| doubted(finding)) {
            (finding.low, finding.high) = (0.0, 1.0);
            (finding.guaranteed, finding.bound_ns) = (false, None);
            finding.set(Verdict::Inconclusive);
            self.to_settle = Some(to_settle.to_owned());
        }
        self.verdict = Verdict::of_all(&self.targets);
    }
}
