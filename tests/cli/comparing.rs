//! `compare` and `report`.

use std::collections::BTreeSet;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::support::*;

const OVERLOAD: &str = "
ports: [{name: wan, rate: 20Mbit, policy: fsb}]
classes:
  - {name: voice, dscp: EF, deadline: 20ms}
  - {name: bulk, dscp: 0, deadline: 500ms}
policies:
  fsb: {scheduler: fsb, m: 2, thresholds: [20, 100]}
  hybrid: {scheduler: hybrid, upper_time: [1ms, 500ms], limit: 100}
  mpp: {scheduler: mpp, probability: [0.9, 1], limit: 100}
  fifo: {scheduler: fifo, limit: 100}
traffic:
  - {dscp: EF, arrivals: constant, load: 0.1, size: 226}
  - {dscp: 0, arrivals: poisson, load: 1.5, size: 1226}
";
const HOSTILE: [&str; 3] = ["<img src=x onerror=alert(1)>", "=1+1,\"&amp;", "../../</svg>"];

fn overloaded(lab: Lab) -> Lab {
    lab.write("config.yaml", OVERLOAD);
    lab
}

/// The two classes and the first policy are renamed.
fn hostile() -> Lab {
    let lab = Lab::offline();
    let [class, other, policy] = HOSTILE.map(|name| format!("'{name}'"));
    let config = OVERLOAD.replace("voice", &class).replace("bulk", &other);
    let config =
        config.replace("policy: fsb", "policy: mpp").replace("  fsb:", &format!("  {policy}:"));
    lab.write("config.yaml", config);
    lab
}

fn class(run: &Value, index: usize) -> &Value {
    &run["ports"][0]["classes"][index]
}

fn each<'a>(results: &'a Value, field: &str) -> Vec<&'a str> {
    list(&results["runs"]).iter().map(|run| run[field].as_str().unwrap()).collect()
}

fn files(lab: &Lab, folder: &str) -> BTreeSet<String> {
    let entries = std::fs::read_dir(lab.path(folder)).unwrap();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn every_policy_is_offered_the_same_packets_at_each_load() {
    let lab = overloaded(Lab::offline());
    let results = lab.json("compare config.yaml --loads 0.5,1 --duration 4s --replications 3");
    assert_eq!(each(&results, "policy"), ["fsb", "hybrid", "mpp", "fifo"].repeat(2));
    let digests = each(&results, "traffic_digest");
    assert_eq!(digests, [[digests[0]; 4], [digests[4]; 4]].concat());
    assert_ne!(digests[0], digests[4]);
    let reseeded = lab.json("compare config.yaml --duration 4s --replications 3 --seed 99");
    assert_ne!(each(&reseeded, "traffic_digest")[0], digests[4]);

    for run in list(&results["runs"]) {
        // A tenth of 20 Mbit/s is a thousand frames of 250 bytes on the wire each second.
        assert_near(number(&class(run, 0)["offered"]), 12_000.0 * number(&run["load"]), 0.001);
        assert!(number(&class(run, 1)["confidence"]["mean_delay_ns"]["half_width"]) > 0.0);
    }
}

#[test]
fn live_runs_offer_the_simulated_packets_and_agree_on_the_backlog() {
    let lab = overloaded(Lab::live());
    let args = "compare config.yaml --policies fsb,hybrid,mpp --duration 1s";
    // A busy machine holds up the generator and the queue alike, and the run then says that it is spoiled.
    let is_sound =
        |results: &Value| list(&results["runs"]).iter().all(|run| list(&run["spoiled"]).is_empty());
    let (mut live, simulated) = (lab.json(&format!("{args} --live")), lab.json(args));
    for _ in 0..2 {
        live = if is_sound(&live) { break } else { lab.json(&format!("{args} --live")) };
    }
    assert_eq!(each(&live, "traffic_digest"), each(&simulated, "traffic_digest"));
    assert_eq!(each(&live, "policy"), ["fsb", "hybrid", "mpp"]);
    for (live, simulated) in list(&live["runs"]).iter().zip(list(&simulated["runs"])) {
        let [live_bulk, bulk] = [live, simulated].map(|run| class(run, 1));
        assert_eq!(live_bulk["offered"], bulk["offered"]);
        assert_near(number(&live_bulk["delay_ns"]["p50"]), number(&bulk["delay_ns"]["p50"]), 0.1);
        assert!(count(&live["generator"]["late_ns"]["max"]) > 0);
    }
}

#[test]
fn a_live_run_that_the_generator_cannot_keep_up_with_is_flagged() {
    let lab = Lab::live();
    let config = OVERLOAD.replace("20Mbit", "400Gbit").replace("1226", "60");
    lab.write("config.yaml", config);
    let table = lab.text("compare config.yaml --live --policy fifo --duration 3ms");
    assert!(table.contains("SPOILED, fifo: the generator"), "{table}");
}

#[test]
fn the_table_says_which_policy_misses_its_target() {
    let table = overloaded(Lab::offline()).text("compare config.yaml");
    // In FIFO, voice waits behind most of 100 frames that take 0.5 ms each.
    let missed = Vec::from_iter(table.lines().filter(|line| line.ends_with("MISSED")));
    assert!(matches!(missed[..], [line] if line.contains("fifo")), "{table}");
}

#[test]
fn each_run_has_one_of_three_verdicts_whatever_the_seed() {
    let lab = Lab::offline();
    // By Erlang's formula for M/D/1, 1.165% wait past ten services at a load of 0.8.
    let config = "
ports: [{name: wan, rate: 100Mbit, policy: fifo}]
classes: [{name: all, dscp: 0, deadline: 100us, max_late: 0.01165}]
policies: {fifo: {scheduler: fifo, limit: 1000}}
traffic: [{load: 0.8, size: 101}]";
    lab.write("config.yaml", config);
    for seed in 1..=3 {
        let args = format!(
            "compare config.yaml --loads 0.8,1,1.1 --duration 1ms --budget 1s --seed {seed}"
        );
        let results = lab.json(&format!("{args} --out out"));
        assert_eq!(each(&results, "verdict"), ["met", "inconclusive", "missed"]);
        let open = &results["runs"][1];
        assert!(open["confidence"] == 0.95 && open["to_settle"].is_string());
        let target = &open["targets"][0];
        assert!((number(&target["low"])..number(&target["high"])).contains(&0.01165), "{target}");
    }
    let (table, page) = (lab.text("report out --out out"), lab.read("out/report.html"));
    for words in ["met", "inconclusive", "missed", "95% confidence"] {
        assert!(table.to_lowercase().contains(words) && page.contains(words), "{words}");
    }
}

#[test]
fn bad_requests_are_refused_before_any_run() {
    let lab = overloaded(Lab::offline());
    lab.write("file", "");
    for (args, words) in [
        ("compare config.yaml --policies fsb,hybird", "hybrid"),
        ("compare config.yaml --loads 1,0", "--loads"),
        ("compare config.yaml --duration 0s", "--duration"),
        ("compare config.yaml --out file", "cannot make the folder"),
        ("report config.yaml --out out", "not a saved result"),
    ] {
        let errors = lab.failure(args, 2);
        assert!(errors.contains(words), "{args}: {errors}");
    }
}

#[test]
fn an_interrupted_sweep_keeps_the_runs_that_finished() {
    let lab = overloaded(Lab::live());
    let mut command = lab.command("compare config.yaml --live --duration 1s --loads 1,2 --out out");
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    eventually("a run was saved", || lab.path("out/results.json").exists());
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(1));

    let results: Value = serde_json::from_str(&lab.read("out/results.json")).unwrap();
    assert_eq!(results["complete"], false);
    assert!((1..8).contains(&list(&results["runs"]).len()));
    list(&results["runs"])
        .iter()
        .for_each(|run| assert_near(number(&class(run, 0)["offered"]), 1000.0, 0.002));
    assert!(lab.read("out/report.html").contains("interrupted"));
}

#[test]
fn a_folder_that_is_used_again_loses_only_the_old_results() {
    let lab = overloaded(Lab::offline());
    lab.text("compare config.yaml --loads 0.5,1 --out out");
    lab.write("out/hdr/mine.txt", "mine");
    lab.text("compare config.yaml --policy mpp --out out");
    assert_eq!(Vec::from_iter(files(&lab, "out/hdr")), ["01-mpp-load-1.hlog", "mine.txt"]);
}

#[test]
fn saved_results_become_a_report() {
    let lab = overloaded(Lab::offline());
    let table = lab.text("compare config.yaml --loads 0.5,1 --replications 2 --out first");
    assert_eq!(lab.text("report first --out second"), table.replace("first", "second"));
    assert_eq!(lab.read("second/report.html"), lab.read("first/report.html"));

    for policy in ["fifo", "mpp"] {
        lab.write(
            policy,
            lab.text(&format!("sim config.yaml --policy {policy} --duration 1s --json")),
        );
    }
    lab.text("report fifo mpp --out third");
    // Totals can show a target missed by far, but not one met.
    let results: Value = serde_json::from_str(&lab.read("third/results.json")).unwrap();
    assert_eq!(each(&results, "verdict"), ["missed", "inconclusive"]);
    assert!(lab.read("third/report.html").contains("it is inconclusive for mpp<"));
}

#[test]
fn a_running_router_is_measured_while_a_command_runs() {
    let lab = Lab::live();
    let ports = "control: {socket: control.sock}\nports: [{name: lan, device: traffic}, {device: 'net_null0,no-rx=1', ";
    let router = lab.start(&OVERLOAD.replace("ports: [{", ports));
    std::thread::sleep(std::time::Duration::from_secs(1));
    lab.write("one.json", lab.text("show --socket control.sock --json --histograms -- sleep 0.5"));
    assert!(lab.failure("show --socket control.sock -- false", 1).contains("`false` failed"));
    router.stop(Signal::INT);

    let report: Value = serde_json::from_str(&lab.read("one.json")).unwrap();
    let seconds = number(&report["duration_ns"]) / 1e9;
    assert!((0.5..1.4).contains(&seconds), "{seconds}");
    assert_near(number(&report["ports"][1]["classes"][0]["offered"]), 1000.0 * seconds, 0.1);
    lab.text("report one.json --out out");
    assert!(lab.read("out/hdr/01-fsb-load-1.hlog").contains("Tag=wan/voice"));
}

#[test]
fn names_stay_text_in_csv_and_in_file_names() {
    let lab = hostile();
    lab.text("compare config.yaml --out deep/out");
    let mut table = csv::Reader::from_path(lab.path("deep/out/results.csv")).unwrap();
    let rows = Vec::from_iter(table.records().map(Result::unwrap));
    assert_eq!(rows.len(), 8);
    // The quote keeps a spreadsheet from running it.
    assert_eq!(
        [&rows[0][4], &rows[1][4], &rows[0][1]],
        [HOSTILE[0], &format!("'{}", HOSTILE[1]), HOSTILE[2]]
    );

    assert_eq!(Vec::from_iter(files(&lab, "deep")), ["out"]);
    assert_eq!(files(&lab, "deep/out/hdr").len(), 4);
    for name in files(&lab, "deep/out/plots").union(&files(&lab, "deep/out/hdr")) {
        assert!(name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)), "{name}");
    }
}

/// Loads the report in a frame of each width, and writes down what the browser made of it.
const INSPECTOR: &str = r#"<!doctype html><meta charset=utf-8>
<iframe src=out/report.html width=1300></iframe><iframe src=out/report.html width=360></iframe>
<script>
const inspect = ({contentDocument: page, contentWindow: view}) => {
  const all = selector => [...page.querySelectorAll(selector)];
  all('details').forEach(section => section.open = true);
  const saved = all('a[download]').map(link => new DOMParser().parseFromString(atob(link.href.split(',')[1]), 'image/svg+xml'));
  const isCut = text => {
    const [own, plot] = [text, text.ownerSVGElement].map(element => element.getBoundingClientRect());
    return own.left < plot.left - 1 || own.right > plot.right + 1;
  };
  return {
    sections: all('h2').map(heading => heading.textContent),
    names: all('th[scope=row]').map(cell => cell.textContent),
    labels: all('svg text').map(text => text.textContent).join('\n'),
    active: all('img, script, link, iframe').length + view.performance.getEntriesByType('resource').length,
    spill: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    plots: all('figure > svg').filter(plot => plot.getBoundingClientRect().width > 280).length,
    saved: saved.filter(plot => !plot.querySelector('parsererror')).length,
    cut: all('svg text').filter(isCut).map(text => text.textContent),
    dashes: new Set([...all('figure > svg')[0].querySelectorAll('path')].filter(line => line.getAttribute('d').split('L').length > 20)
      .map(line => view.getComputedStyle(line).strokeDasharray)).size,
  };
};
onload = () => {
  const bytes = new TextEncoder().encode(JSON.stringify([...document.querySelectorAll('iframe')].map(inspect)));
  document.title = btoa(Array.from(bytes, byte => String.fromCharCode(byte)).join(''));
};
</script>"#;

#[test]
fn the_report_is_whole_in_a_browser_wide_and_narrow() {
    use base64::Engine;
    let Some(()) = having(&["chromium"]) else { return };
    let lab = hostile();
    lab.text("compare config.yaml --loads 0.5,1 --replications 2 --out out");
    lab.write("inspect.html", INSPECTOR);
    let mut browser = Command::new("timeout");
    browser.args(
        "120 chromium --headless --no-sandbox --disable-gpu --disable-dev-shm-usage".split(' '),
    );
    browser.args(["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]);
    browser.args(["--allow-file-access-from-files", "--user-data-dir=profile", "--dump-dom"]);
    let page = succeeded(
        browser.arg(lab.path("inspect.html")).current_dir(lab.path("")).output().unwrap(),
    );
    let title = page.split_once("<title>").unwrap().1.split_once("</title>").unwrap().0;
    let seen: Value =
        serde_json::from_slice(&base64::prelude::BASE64_STANDARD.decode(title).unwrap()).unwrap();

    let plots = files(&lab, "out/plots").len();
    assert!(plots >= 10 && list(&seen).len() == 2);
    for view in list(&seen) {
        assert_eq!(view["sections"][0], "Targets");
        for name in HOSTILE {
            assert!(list(&view["names"]).contains(&name.into()), "{name}");
        }
        assert!(view["labels"].as_str().unwrap().contains(HOSTILE[2]));
        assert_eq!([&view["active"], &view["spill"]], [0, 0]);
        assert_eq!([&view["plots"], &view["saved"]], [plots, plots]);
        assert_eq!(view["cut"], serde_json::json!([]));
        assert_eq!(view["dashes"], 4, "each policy's line differs without colour");
    }
}

#[test]
fn a_load_that_is_given_twice_is_run_once() {
    let lab = overloaded(Lab::offline());
    let results = lab.json("compare config.yaml --policy fifo --loads 1,2,1 --budget 1s");
    let loads = Vec::from_iter(list(&results["runs"]).iter().map(|run| number(&run["load"])));
    assert_eq!(loads, [1.0, 2.0]);
}

#[test]
fn the_simulated_twin_of_a_live_run_gets_its_whole_budget() {
    let lab = Lab::live();
    // The first look sees too few packets for so fine a target.
    let config = "{ports: {name: wan, rate: 10Mbit, policy: p}, policies: {p: {scheduler: fifo}},
        classes: {name: all, deadline: 20ms, max_late: 5e-6}, traffic: {load: 0.5, size: 500}}";
    lab.write("config.yaml", config);
    let verdict = |budget: &str| {
        let args = format!("compare config.yaml --live --duration 100ms --budget {budget}");
        lab.json(&args)["simulated"][0]["verdict"].take()
    };
    assert_eq!([verdict("0"), verdict("5min")], ["inconclusive", "met"]);
}
