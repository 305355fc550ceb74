//! Putting the verdicts on a policy's targets into words.

use std::fmt;

use super::{ClassReport, PortReport, Table, duration};
use crate::verdict::{
    CONFIDENCE, Count, Evidence, Finding, Judgement, Kind, Risk, Target, Verdict,
};

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Met => "met",
            Self::Inconclusive => "inconclusive",
            Self::Missed => "MISSED",
        })
    }
}

/// The target, such as `at most 1% past 400us`.
impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let what = self
            .deadline_ns
            .map_or("lost".to_owned(), |nanos| format!("past {}", duration(nanos as f64)));
        write!(f, "at most {} {what}", percent(self.most))
    }
}

impl Finding {
    /// Where the long-run share lies, or the proof that it is zero.
    pub(super) fn range(&self) -> String {
        match (self.guaranteed, self.bound_ns) {
            (true, Some(bound)) => format!("none waits over {}", duration(bound as f64)),
            (true, None) => "none can be lost".to_owned(),
            _ if self.low == 0.0 && self.high == 1.0 => "unknown".to_owned(),
            _ if self.low == 0.0 => format!("under {}", percent(self.high)),
            _ if self.high == 1.0 => format!("over {}", percent(self.low.min(0.999))),
            _ => format!("{} to {}", percent(self.low), percent(self.high)),
        }
    }

    pub(super) fn word(&self) -> String {
        if self.guaranteed { "met, guaranteed".to_owned() } else { self.verdict.to_string() }
    }
}

/// A share to three digits, so that one near its target can be told from it.
pub(super) fn percent(share: f64) -> String {
    let rounded: f64 = format!("{:.2e}", 100.0 * share).parse().unwrap_or_default();
    match rounded {
        0.0 => "0".to_owned(),
        ..1e-5 => format!("{rounded:.0e}%"),
        _ => format!("{rounded}%"),
    }
}

/// `95%`.
pub(super) fn confidence() -> String {
    format!("{:.0}%", 100.0 * CONFIDENCE)
}

/// A row for each finding, behind its policy if it has one.
pub(super) fn table<'a>(rows: impl Iterator<Item = (Option<&'a str>, &'a Finding)>) -> Table {
    let (mut rows, range) = (rows.peekable(), format!("long run, at {}", confidence()));
    let skipped = usize::from(rows.peek().is_none_or(|(policy, _)| policy.is_none()));
    let header = ["policy", "class", "target", "verdict", "seen", &range];
    let mut table = Table::new(&header[skipped..], 4 - skipped);
    for (policy, own) in rows {
        let cells =
            [own.class.clone(), own.to_string(), own.word(), percent(own.reached), own.range()];
        table.row(policy.map(str::to_owned).into_iter().chain(cells));
    }
    table
}

impl PortReport {
    /// For a report that was saved by itself. Totals do not show how misses clump, so they can show
    /// only that a target is missed by far.
    pub(super) fn judge(&self, evidence: Evidence) -> Judgement {
        let with_traffic = self.classes.iter().filter(|class| class.offered > 0);
        let mut judgement = Judgement::new(with_traffic.flat_map(findings).collect(), evidence);
        judgement.to_settle = (judgement.open().count() > 0).then(|| {
            "Totals alone cannot settle a target; `compare` can, with the traffic or a `record` of it"
                .to_owned()
        });
        judgement
    }
}

fn findings(class: &ClassReport) -> impl Iterator<Item = Finding> {
    let deadline = class.deadline_ns.map(laneway_qos::units::Nanos);
    Target::of(0, deadline, class.max_late, class.max_loss).map(|target| {
        let confidence = class.confidence.as_ref();
        // A class that got nothing through has not been on time.
        let (misses, of, estimate) = match target.kind {
            Kind::Late if class.sent == 0 => (class.offered, class.offered, None),
            Kind::Late => (class.deadline_missed, class.sent, confidence.and_then(|c| c.late)),
            Kind::Loss => (class.dropped, class.offered, confidence.and_then(|c| c.loss)),
        };
        let count = Count::of([(misses as f64, of as f64)].into_iter());
        let mut limits = count.limits(1.0, Risk::one_look(1));
        limits.low = estimate.map_or(limits.low, |own| limits.low.max(own.mean - own.half_width));
        Finding::new(&class.name, &target, &count, limits)
    })
}
