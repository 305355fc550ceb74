//! Any bytes as a configuration: it is refused, or it simulates with every packet accounted for.

use laneway::internal::{Config, decode, predict, simulate};
use serde_json::Value;

const PACKETS: u64 = 40;

pub fn check(input: &[u8]) {
    let text = decode(input);
    // These would read whatever path the fuzzer made up.
    if text.contains("file") || text.contains("infinite_rx") {
        return;
    }
    let Ok(mut config) = Config::parse(&text) else { return };
    let Ok(port) = config.target_port(None) else { return };
    // One policy an input, so that each run is short.
    if let Some(policy) = input.len().checked_rem(config.policies.len()) {
        let name = config.policies[policy].name.clone();
        if config.ports[port].policy.is_some() && config.use_policy(&name).is_err() {
            return;
        }
    }
    let room = config.ports[port]
        .require_link()
        .and_then(|link| config.capacity(&config.ports[port], &link));
    // Larger ones are slow, and rightly so.
    if room.is_ok_and(|room| room <= 12) {
        let _ = predict(&config, port);
    }
    if config.traffic.iter().any(|entry| entry.sources > 100) {
        return;
    }
    if let Ok(report) = simulate(&config, port, PACKETS) {
        check_report(&serde_json::from_str(&report).unwrap());
    }
}

fn check_report(report: &Value) {
    let ports = report["ports"].as_array().unwrap();
    for class in ports.iter().flat_map(|port| port["classes"].as_array().unwrap()) {
        let [offered, sent, dropped] =
            ["offered", "sent", "dropped"].map(|key| class[key].as_u64().unwrap());
        assert!(offered == sent + dropped && class["delay_ns"]["mean"].is_number(), "{class}");
    }
}
