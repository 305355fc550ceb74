//! The report as text for a terminal.

use std::fmt;

use laneway_qos::units::BitRate;

use super::table::{Table, duration, percent, share};
use super::{ClassReport, Confidence, Delays, LcoreReport, PortReport, Report, TcpReport};
use crate::sim::Estimate;

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.ports.iter().try_for_each(|port| write!(f, "{port}"))?;
        for path in &self.paths {
            writeln!(f, "path {}: the sum of the waits", path.ports.join(" > "))?;
            write_classes(f, &path.classes)?;
        }
        TcpReport::table(&self.tcp).iter().try_for_each(|table| write!(f, "\n{table}"))?;
        let mut matched = Vec::from_iter(self.rules.iter().filter(|rule| rule.packets > 0));
        matched.sort_by_key(|rule| std::cmp::Reverse(rule.packets));
        if !self.rules.is_empty() {
            let most = Vec::from_iter(
                matched.iter().take(10).map(|rule| format!(", {} {}", rule.name, rule.packets)),
            );
            writeln!(
                f,
                "rules that matched: {} of {}{}",
                matched.len(),
                self.rules.len(),
                most.concat()
            )?;
        }
        if let Some(linux) = self.linux {
            let state = match (linux.is_full, linux.in_step) {
                (true, _) => "and more that pass `max_routes`",
                (_, true) => "in step",
                (_, false) => "being read",
            };
            writeln!(f, "routes in Linux: {}, {state}", linux.routes)?;
        }
        LcoreReport::line(&self.lcores).iter().try_for_each(|line| writeln!(f, "{line}"))?;
        let drops: Vec<String> = self.drops.iter().map(|(name, n)| format!("{name} {n}")).collect();
        let drops = if drops.is_empty() { "none".to_owned() } else { drops.join(", ") };
        writeln!(f, "drops in {}: {drops}", duration(self.duration_ns as f64))
    }
}

impl fmt::Display for PortReport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: ", self.name)?;
        if let Some(policy) = self.policy.as_ref().filter(|&policy| *policy != self.scheduler) {
            write!(f, "{policy}, ")?;
        }
        let rate = BitRate::new(self.rate_bps).map_or(String::new(), |rate| format!(" at {rate}"));
        writeln!(
            f,
            "{}{rate}, received {}, sent {}",
            self.scheduler, self.rx_packets, self.tx_packets
        )?;
        if self.link.is_some_and(|link| !link.up) {
            writeln!(f, "  the link is down")?;
        }
        let losses = self.nic.unwrap_or_default().named().into_iter().filter(|&(_, n)| n > 0);
        let losses = Vec::from_iter(losses.map(|(name, count)| format!("{name} {count}")));
        if !losses.is_empty() {
            writeln!(f, "  lost in the NIC: {}", losses.join(", "))?;
        }
        write_classes(f, &self.classes)?;
        self.tree.iter().try_for_each(|tree| write!(f, "{tree}"))
    }
}

fn write_classes(f: &mut fmt::Formatter, classes: &[ClassReport]) -> fmt::Result {
    if classes.iter().all(|class| class.offered == 0) {
        return Ok(());
    }
    let header = ["class", "offered", "loss", "late", "mean", "p50", "p99", "p99.9", "max"];
    let mut table = Table::new(&header, 1);
    for class in classes {
        table.row(class_row(class));
        if let Some(confidence) = &class.confidence {
            table.row(confidence_row(confidence, class.deadline_ns.is_some()));
        }
    }
    write!(f, "{table}")?;

    let mut note = |what: &str, figure: &dyn Fn(&ClassReport) -> Option<String>| {
        let figures: Vec<_> =
            classes.iter().filter_map(|c| Some(format!("{} {}", c.name, figure(c)?))).collect();
        if figures.is_empty() { Ok(()) } else { writeln!(f, "  {what}: {}", figures.join(", ")) }
    };
    let some = |count: u64| (count > 0).then(|| count.to_string());
    note("green/yellow/red", &|class| {
        class.meter.map(|m| format!("{}/{}/{}", m.green, m.yellow, m.red))
    })?;
    note("loss of excess", &|c| {
        some(c.dropped_excess).map(|_| share(c.dropped_excess, c.offered_excess))
    })?;
    note("AQM", &|class| class.aqm.clone())?;
    note("dropped early", &|class| class.is_managed().then(|| class.aqm_dropped.to_string()))?;
    note("marked", &|class| class.is_managed().then(|| class.marked.to_string()))?;
    note("overflowed", &|class| some(class.fsb?.overflowed))?;
    note("reordered", &|class| some(class.fsb?.reordered))?;
    note("past the nominal delay", &|class| some(class.fsb?.nominal_delay_passed))?;
    note("still queued", &|class| some(class.queued))?;
    note("mean queue length", &|class| {
        let lengths = class.queue_lengths.as_ref()?.iter().enumerate();
        Some(format!("{:.2}", lengths.map(|(length, share)| length as f64 * share).sum::<f64>()))
    })?;
    note("worst window's mean", &|class| {
        let means = class.windows.as_ref()?.iter().filter_map(|window| window.mean_delay_ns);
        means.reduce(f64::max).map(duration)
    })
}

fn confidence_row(confidence: &Confidence, timed: bool) -> [String; 7] {
    let either_way = |estimate: Option<Estimate>, write: fn(f64) -> String| {
        estimate.map_or(String::new(), |estimate| format!("\u{b1}{}", write(estimate.half_width)))
    };
    [
        String::new(),
        "95%:".to_owned(),
        either_way(confidence.loss, percent),
        either_way(confidence.late.filter(|_| timed), percent),
        either_way(confidence.mean_delay_ns, duration),
        String::new(),
        either_way(confidence.p99_delay_ns, duration),
    ]
}

impl Delays {
    /// The mean, p50, p99, p99.9 and maximum of `count` packets.
    pub fn cells(&self, count: u64) -> [String; 5] {
        [self.mean, self.p50 as f64, self.p99 as f64, self.p999 as f64, self.max as f64]
            .map(|nanos| if count == 0 { "-".to_owned() } else { duration(nanos) })
    }
}

fn class_row(class: &ClassReport) -> impl Iterator<Item = String> {
    let timed = if class.deadline_ns.is_some() { class.sent } else { 0 };
    let delays = class.delay_ns.cells(class.sent);
    let loss = share(class.dropped, class.offered);
    [class.name.clone(), class.offered.to_string(), loss, share(class.deadline_missed, timed)]
        .into_iter()
        .chain(delays)
}
