//! `doctor`'s word on af_xdp, held against the real driver on a veth pair.

use std::process::{Command, Output};

use serde_json::Value;

use crate::support::*;

const ROUTER: &str =
    "{dpdk: {hugepages: false}, ports: {name: a, device: 'net_af_xdp0,iface=xa', rate: 1G}}";

/// Runs `script` beside a veth pair, in namespaces that end with it.
fn isolated(lab: &Lab, script: &str) -> Output {
    let set_up = "mount -t tmpfs none /run && mount -t sysfs none /sys && \
                  ip link add xa type veth peer name xb && ip link set xa up && ip link set xb up";
    let mut command = Command::new("unshare");
    command.args(["--net", "--mount", "sh", "-c", &format!("{set_up} && {script}")]);
    command.env("LANEWAY", env!("CARGO_BIN_EXE_laneway")).current_dir(lab.path(""));
    command.output().unwrap()
}

#[test]
fn af_xdp_runs_with_the_capabilities_that_doctor_names_and_is_warned_off_an_interface_in_use() {
    let Some(()) = having(&["ip", "unshare", "setpriv"]).and_then(|()| having_af_xdp()) else {
        return;
    };
    let lab = Lab::live();
    lab.write("config.yaml", ROUTER);
    let run = "\"$LANEWAY\" run config.yaml --duration 100ms";
    if !isolated(&lab, "true").status.success() {
        skip::<()>("namespaces cannot be made; run as root");
        return;
    }
    succeeded(isolated(&lab, run));
    // The last stands for the service's LimitMEMLOCK.
    let only = |capabilities: &str| format!("setpriv --bounding-set -all,{capabilities},+ipc_lock");
    let doctor = |before: &str| -> Value {
        let output = isolated(&lab, &format!("{before} \"$LANEWAY\" doctor config.yaml --json"));
        serde_json::from_slice(&output.stdout).unwrap()
    };

    let diagnosis = doctor(&only("+net_raw"));
    let finding = list(&diagnosis["checks"]).iter().find(|check| check["check"] == "permissions");
    let cure = finding.unwrap()["commands"][0].as_str().unwrap();
    let named = cure.split(' ').find(|word| word.starts_with('+')).unwrap();
    succeeded(isolated(&lab, &format!("{} {run}", only(named))));

    let warns = |diagnosis: Value| diagnosis.to_string().contains("addresses or routes on `xa`");
    assert!(!warns(diagnosis));
    for address in ["10.0.0.1/24", "2001:db8::1/128"] {
        assert!(warns(doctor(&format!("ip address add {address} dev xa &&"))), "{address}");
    }
}
