//! The metrics of rules, nodes and subscribers. Subscribers have a page of their own, since there may
//! be a hundred thousand.

use laneway_config::Config;
use laneway_qos::tree::MemberCounts;

use super::{Page, label};
use crate::router::EdgeCounts;

pub(super) fn render(page: &mut Page, config: &Config, counts: &EdgeCounts) {
    if !counts.rules.is_empty() {
        let rules = counts.rules.iter().map(|(name, packets)| (label("rule", name), packets));
        page.family("rule_packets_total", "counter", "Packets that the rule matched.", rules);
    }
    let trees = config.ports.iter().zip(&counts.subscribers);
    let missed = Vec::from_iter(
        trees.filter_map(|(port, census)| census.as_ref().map(|_| (label("port", &port.name), 0))),
    );
    if !missed.is_empty() {
        page.family(
            "port_without_policy_packets_total",
            "counter",
            "Subscribers' packets that were queued outside their policy. It is always 0.",
            missed,
        );
        render_members(page, "node", &members(config, counts, "node"));
    }
}

pub(super) fn subscribers_page(config: &Config, counts: &EdgeCounts) -> String {
    let (mut page, mut subscribers) = (Page::default(), members(config, counts, "subscriber"));
    subscribers.retain(|(_, counts)| counts.offered > 0);
    render_members(&mut page, "subscriber", &subscribers);
    let p99 = subscribers
        .iter()
        .map(|(labels, counts)| (labels.clone(), counts.delay_quantile(0.99).as_secs()));
    page.family(
        "subscriber_delay_p99_seconds",
        "gauge",
        "The 99th percentile of delay since the start.",
        p99,
    );
    page.0
}

/// The labels and the counts of each `node` or each `subscriber`.
fn members<'a>(
    config: &Config,
    counts: &'a EdgeCounts,
    kind: &str,
) -> Vec<(String, &'a MemberCounts)> {
    let mut found = Vec::new();
    for (port, census) in config.ports.iter().zip(&counts.subscribers) {
        let all = census.iter().flat_map(|census| census.members.iter().zip(&census.counts));
        for (member, counts) in
            all.filter(|(member, _)| member.profile.is_none() == (kind == "node"))
        {
            found.push((
                format!("{},{}", label("port", &port.name), label(kind, &member.name)),
                counts,
            ));
        }
    }
    found
}

fn render_members(page: &mut Page, kind: &str, members: &[(String, &MemberCounts)]) {
    let mut family = |name: &str, help, value: fn(&MemberCounts) -> f64| {
        let samples = members.iter().map(|(labels, counts)| (labels.clone(), value(counts)));
        page.family(&format!("{kind}_{name}_total"), "counter", help, samples);
    };
    family("offered_packets", "Packets that came.", |counts| counts.offered as f64);
    family("sent_packets", "Packets sent.", |counts| counts.sent as f64);
    family("dropped_packets", "Packets dropped.", |counts| counts.dropped as f64);
    family("sent_wire_bytes", "Bytes sent, in wire size.", |counts| counts.wire_bytes as f64);
    family("delay_seconds", "The sum of the sent packets' delays.", |counts| {
        counts.mean_delay() * counts.sent as f64 / 1e9
    });
}
