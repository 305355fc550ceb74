//! The build with `--no-default-features`, held against the whole one.

use std::process::{Command, Output};

use crate::support::*;

const CONFIG: &str = "
ports:
  - {name: lan, device: traffic}
  - {name: wan, device: net_null0, rate: 10Mbit, policy: p}
classes: [{name: voice, dscp: EF, deadline: 50ms, max_late: 0.01}, {name: bulk, dscp: 0}]
policies: {p: {scheduler: priority, limit: 20}, q: {scheduler: mpp, probability: [0.9, 1], limit: 5}}
traffic: [{dscp: EF, arrivals: constant, load: 0.1, size: 200}, {dscp: 0, load: 0.8, size: imix}]
";

fn run(lab: &Lab, arguments: &str) -> Output {
    let mut command = Command::new(std::env::var_os("LANEWAY_WITHOUT_DPDK").unwrap());
    command.args(arguments.split(' ')).current_dir(lab.path("")).output().unwrap()
}

#[test]
#[ignore = "it needs a second build; scripts/test runs it"]
fn the_study_commands_print_the_same_bytes_and_the_others_say_what_is_missing() {
    let lab = Lab::offline();
    lab.write("config.yaml", CONFIG);
    for arguments in [
        "check config.yaml",
        "sim config.yaml --count 20000 --seed 7 --json",
        "model config.yaml --json",
        "plan config.yaml",
        "compare config.yaml --out results",
        "report results/results.json --out again",
    ] {
        assert_eq!(succeeded(run(&lab, arguments)), lab.text(arguments), "{arguments}");
    }
    for arguments in [
        "run config.yaml --duration 1s",
        "compare config.yaml --live",
        "gen --json",
        "top",
        "doctor",
    ] {
        let output = run(&lab, arguments);
        assert_eq!(output.status.code(), Some(1), "{arguments}");
        assert_holds(&String::from_utf8_lossy(&output.stderr), "this build has no DPDK");
    }
}
