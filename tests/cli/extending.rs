//! The scheduler and the AQM of `examples/wtp`, which uses only the public library.

use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

use crate::support::Lab;

const CONFIG: &str = include_str!("../../examples/wtp/wtp.yaml");

fn run(config: &str, arguments: &str) -> Output {
    let is_live = arguments.starts_with("run") || arguments.contains("--live");
    let lab = if is_live { Lab::live() } else { Lab::offline() };
    lab.write("wtp.yaml", config);
    let mut command =
        Command::new(Path::new(env!("CARGO_BIN_EXE_laneway")).with_file_name("examples/wtp"));
    command.args(arguments.split(' ')).args(["wtp.yaml", "--json"]);
    command.current_dir(lab.path("")).output().expect("run `cargo build --example wtp` first")
}

fn json(config: &str, arguments: &str) -> Value {
    let output = run(config, arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Of the classes of `wan`.
fn figures(report: &Value, pointer: &str) -> [f64; 2] {
    let ports = report["ports"].as_array().unwrap();
    let wan = ports.iter().find(|port| port["name"] == "wan").unwrap();
    [0, 1].map(|class| wan["classes"][class].pointer(pointer).unwrap().as_f64().unwrap())
}

/// Dovrolis, Stiliadis and Ramanathan, "Proportional Differentiated Services": under heavy load, waits
/// stand in the inverse ratio of the weights.
#[test]
fn waits_stand_in_the_ratio_of_the_weights_at_a_port_and_in_a_subscriber() {
    let subscribers = "rate: 1Gbit, subscribers: {default: {max: 20Mbit}}";
    let shaped = CONFIG.replace("rate: 20Mbit", subscribers).replace("load: 0.4", "rate: 8Mbit");
    let with_flows = CONFIG
        .replace("limit: 200}", "limit: 200, aqm: {type: fq-codel, target: 1s, interval: 2s}}");
    for config in [CONFIG, &shaped.replace("load: 0.8", "rate: 16Mbit"), &with_flows] {
        let [gold, bronze] = figures(&json(config, "sim --duration 60s"), "/delay_ns/mean");
        assert!((bronze / gold - 4.0).abs() < 0.2, "{gold} and {bronze} in {config}");
    }
}

#[test]
fn the_step_drops_what_has_waited_too_long_or_marks_it_if_it_can() {
    let report = json(CONFIG, "sim --duration 10s --policy stepped");
    assert!(
        figures(&report, "/delay_ns/max")[1] <= 20e6 && figures(&report, "/aqm_dropped")[1] > 0.0
    );
    let report =
        json(&CONFIG.replace("size:", "ecn: ect0, size:"), "sim --duration 10s --policy stepped");
    assert!(figures(&report, "/marked")[1] > 0.0 && figures(&report, "/aqm_dropped") == [0.0; 2]);
}

#[test]
fn a_bad_key_is_named_with_its_line_and_its_cure() {
    for (from, to, words) in [
        ("weights: [4, 1], ", "", "line 9: policies.wtp: `weights` is missing; give one"),
        ("weights", "weihgts", "did you mean `weights`?"),
        ("[4, 1]", "[4, x]", "policies.wtp.weights[1]: `x` cannot be read"),
        ("[4, 1]", "[4, 2, 1]", "3 values for 2 classes"),
        ("scheduler: wtp", "scheduler: wtpp", "did you mean `wtp`?"),
        ("above: 20ms", "above: 20", "line 10: policies.stepped.aqm.above"),
    ] {
        let output = run(&CONFIG.replace(from, to), "check");
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && errors.contains(words), "{errors}");
    }
}

#[test]
fn both_run_live() {
    let [gold, bronze] = figures(&json(CONFIG, "run --duration 2s"), "/delay_ns/p50");
    assert!(bronze > 2.0 * gold, "{gold} and {bronze}");

    let results = json(CONFIG, "compare --live --duration 1s --policies stepped,fifo");
    let [stepped, fifo] = [0, 1].map(|run| &results["runs"][run]);
    assert!(figures(stepped, "/aqm_dropped")[1] > 0.0);
    assert!(figures(stepped, "/delay_ns/p50")[1] < figures(fifo, "/delay_ns/p50")[1] / 2.0);
}
