//! Any bytes as a trace: it is refused, or each of its packets is sent or dropped.

use std::sync::LazyLock;

use laneway::internal::{Config, replay};
use serde_json::Value;

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    Config::parse(
        "ports: [{name: wan, rate: 1Gbit, policy: fsb}]\n\
         classes: [{name: a, dscp: EF, meter: {type: srtcm, cir: 1M, cbs: 2K, red: 0}}, {name: b}]\n\
         policies: {fsb: {scheduler: fsb, thresholds: [2, 6], flows: {rate: 1M, burst: 2000, table: 4}}}",
    )
    .unwrap()
});

pub fn check(input: &[u8]) {
    if let Ok((packets, report)) = replay(&CONFIG, input.to_vec()) {
        assert_eq!(offered(&report), packets as u64);
    }
}

/// The packets that a report's classes were offered, having checked that each met its fate.
pub fn offered(report: &str) -> u64 {
    let report: Value = serde_json::from_str(report).unwrap();
    let classes = report["ports"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|port| port["classes"].as_array().unwrap());
    let offered = |class: &Value| {
        let [offered, sent, dropped, queued] =
            ["offered", "sent", "dropped", "queued"].map(|key| class[key].as_u64().unwrap());
        assert!(offered == sent + dropped && queued == 0, "{class}");
        assert!(class["delay_ns"]["mean"].is_number(), "{class}");
        offered
    };
    classes.map(offered).sum()
}
