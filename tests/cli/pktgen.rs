//! `pktgen-scripts/` on the real Pktgen-DPDK, against the router of `config/pktgen.yaml`.

use std::collections::BTreeMap;
use std::process::Output;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::hosts::Hosts;
use crate::support::*;

/// The classes of `config/bare-metal-10g.yaml`, with the codepoints of RFCs 2597 and 3246.
const CLASSES: [(&str, u8); 8] = [
    ("ef", 46),
    ("af11", 10),
    ("af21", 18),
    ("af31", 26),
    ("af41", 34),
    ("af12", 12),
    ("af22", 20),
    ("best-effort", 0),
];
const SHOW: &str = "laneway show --socket pktgen.sock --json --";

const NULL: &str = "--vdev net_null0 --vdev net_null1";
const AF_PACKET: &str =
    "--vdev net_af_packet0,iface=out --vdev net_af_packet1,iface=back,framecnt=8192";
const AF_XDP: &str = "--vdev net_af_xdp0,iface=out --vdev net_af_xdp1,iface=back";

type Row = BTreeMap<String, String>;

struct Testbed {
    router: Running,
    hosts: Hosts,
    /// Pktgen's two ports.
    devices: &'static str,
    /// Which lcore serves which port.
    mapping: &'static str,
}

impl Testbed {
    /// `changes` is Lua that alters `s`, the repository's settings. `None` if the test is skipped.
    fn new(changes: &str) -> Option<Self> {
        having(&["pktgen", "script"])?;
        let hosts = Hosts::new()?;
        // Until it is bound, an af_packet socket hears every interface, so the two hosts must be cut off.
        hosts.sh("r", "ip link delete ra && ip link delete rb");
        hosts.sh(
            "r",
            &format!(
                "ip link add lan type veth peer name out && \
                 ip link add wan type veth peer name back && \
                 for link in lan out wan back; do ip link set $link up; done && \
                 cp -r '{}' . && mv pktgen-scripts/settings.lua defaults.lua && \
                 mkdir bin && ln -s '{}' bin/laneway",
                in_repository("pktgen-scripts").display(),
                env!("CARGO_BIN_EXE_laneway"),
            ),
        );
        let config = std::fs::read_to_string(in_repository("config/pktgen.yaml")).unwrap();
        // `policies` is the file's last key.
        let router = hosts.start(&format!("{config}  '../a b': {{scheduler: fifo, limit: 48}}\n"));
        let mut testbed = Self { router, hosts, devices: NULL, mapping: "-m 1.0 -m 2.1" };
        let ask = "io.open('version', 'w'):write(pktgen.info.Pktgen_Version):close() pktgen.quit()";
        testbed.hosts.lab.write("version.lua", ask);
        succeeded(testbed.attempt("", "-f version.lua"));
        let version = testbed.hosts.lab.read("version");
        // Newer releases ask for an MTU of 1518, which af_packet refuses up to DPDK 25.11.
        testbed.devices = if *version < *"Pktgen 25" { AF_PACKET } else { AF_XDP };
        // Older releases share one pacing clock among their lcores, and newer give an lcore one port.
        if *version < *"Pktgen 24.07" {
            testbed.mapping = "-m 1.[0-1]";
        }
        testbed.set(changes);
        Some(testbed)
    }

    fn set(&self, changes: &str) {
        let settings = format!("local s = dofile('defaults.lua')\n{changes}\nreturn s");
        self.hosts.lab.write("pktgen-scripts/settings.lua", settings);
    }

    /// Runs `wrapper` with the command for Pktgen and its `args` at the end.
    fn attempt(&self, wrapper: &str, args: &str) -> Output {
        let cpu = core_affinity::get_core_ids().unwrap()[0].id;
        let script = format!(
            "PATH=$PWD/bin:$PATH {wrapper} timeout 90 script -qec 'pktgen --lcores 0@{cpu},1@{cpu},2@{cpu} \
             --no-huge -m 4096 --no-pci --no-shconf {} -- -P {} {args}' /dev/null",
            self.devices, self.mapping
        );
        self.hosts.command("r", &script).output().unwrap()
    }

    fn rows(&self, script: &str) -> Vec<Row> {
        let csv = self.hosts.lab.read(&format!("pktgen-results/{script}.csv"));
        let mut lines = csv.lines().map(|line| line.split(',').map(str::to_owned));
        let header = lines.next().unwrap();
        lines.map(|line| header.clone().zip(line).collect()).collect()
    }

    /// Runs a script, and checks its CSV against the router's counts. Returns the router's
    /// classes, and the CSV's row for each whole trial.
    fn run(&self, script: &str, args: &str) -> (Vec<Value>, Vec<Row>) {
        let output = self.attempt(SHOW, &format!("{args} -f pktgen-scripts/{script}.lua"));
        let report: Value = serde_json::from_str(&succeeded(output)).unwrap();
        let trials = agreed(&report, &self.rows(script));
        (list(&report["ports"][1]["classes"]).to_vec(), trials)
    }

    fn policy(&self) -> Value {
        self.hosts.lab.json("show --socket pktgen.sock")["ports"][1]["policy"].clone()
    }
}

/// Checks that the router saw what Pktgen sent, and the reverse. Returns the trials' rows.
fn agreed(report: &Value, rows: &[Row]) -> Vec<Row> {
    let of = |class: &'static str| rows.iter().filter(move |row| row["class"] == class);
    let total = |class, field: &str| -> u64 {
        of(class).map(|row| row[field].parse::<u64>().unwrap()).sum()
    };
    let (lan, wan) = (&report["ports"][0], &report["ports"][1]);
    assert_eq!(count(&lan["rx_packets"]), total("all", "sent"));
    let trials = Vec::from_iter(of("all"));
    assert_eq!(count(&wan["tx_packets"]), total("all", "received"), "{trials:?}");
    for (index, (name, dscp)) in CLASSES.into_iter().enumerate() {
        assert_eq!(wan["classes"][index]["name"], name);
        assert_eq!(count(&wan["classes"][index]["offered"]), total(name, "sent"), "{name}");
        assert!(of(name).all(|row| row["dscp"] == dscp.to_string()));
    }
    of("all").cloned().collect()
}

fn column<'a>(rows: &'a [Row], name: &str) -> Vec<&'a str> {
    rows.iter().map(|row| row[name].as_str()).collect()
}

fn counts(classes: &[Value], field: &str) -> Vec<u64> {
    classes.iter().map(|class| count(&class[field])).collect()
}

fn write_replay(lab: &Lab) {
    lab.write("replay.yaml", std::fs::read(in_repository("config/pktgen-replay.yaml")).unwrap());
    lab.text("gen replay.yaml --pcap replay.pcap --mac 02:00:00:00:00:01 --duration 300ms");
}

#[test]
#[ignore = "it needs Pktgen-DPDK; scripts/test runs it where that is installed"]
fn the_mix_has_its_shares_and_its_rate() {
    // 476 bytes are 4000 bits on the wire, so 0.48 of 10 Mbit/s is 1200 frames a second.
    let changes = "s.mix = {size = 476, load = 0.48} s.seconds = 2 s.classes[8].share = 5";
    let Some(testbed) = Testbed::new(changes) else { return };
    let (classes, trials) = testbed.run("mix", "");
    assert_eq!(counts(&classes, "offered"), [200, 200, 200, 200, 200, 200, 200, 1000]);
    assert_eq!(count(&classes[0]["sent_bytes"]), 476 * count(&classes[0]["sent"]));
    assert_near(trials[0]["seconds"].parse().unwrap(), 2.0, 0.25);
    // Had they come in a rush, the queues' 384 places would have lost most of them.
    assert!(sum(&classes, "sent") > 2000, "{classes:?}");
    testbed.router.stop(Signal::TERM);
}

#[test]
#[ignore = "it needs Pktgen-DPDK; scripts/test runs it where that is installed"]
fn the_load_sweep_sends_each_load() {
    let changes = "s.load_sweep = {size = 476, loads = {0.48, 1.92}} s.seconds = 0.4";
    let Some(testbed) = Testbed::new(changes) else { return };
    let (_, trials) = testbed.run("load-sweep", "");
    assert_eq!(column(&trials, "load"), ["0.48", "1.92"]);
    assert_eq!(column(&trials, "sent"), ["480", "1920"]);
}

#[test]
#[ignore = "it needs Pktgen-DPDK; scripts/test runs it where that is installed"]
fn the_size_sweep_gives_every_class_every_size() {
    // So short that each sequence is one batch of 48, and IMIX is eight of them.
    let changes = "s.size_sweep = {load = 0.5, sizes = {60, 'imix', 1514}} s.seconds = 0.001";
    let Some(testbed) = Testbed::new(changes) else { return };
    let (classes, trials) = testbed.run("size-sweep", "");
    assert_eq!(column(&trials, "size"), ["60", "imix", "1514"]);
    assert_eq!(column(&trials, "sent"), ["48", "384", "48"]);
    let imix = 7 * 60 + 4 * 590 + 1514;
    assert_eq!(counts(&classes, "sent_bytes"), [6 * 60 + 4 * imix + 6 * 1514; 8]);
}

#[test]
#[ignore = "it needs Pktgen-DPDK; scripts/test runs it where that is installed"]
fn bursts_have_their_lengths() {
    let changes = "s.bursts = {size = 508, lengths = {48, 768}, repeats = 2, gap_ms = 200}";
    let Some(testbed) = Testbed::new(changes) else { return };
    let (classes, trials) = testbed.run("bursts", "");
    assert_eq!(column(&trials, "burst"), ["48", "768"]);
    assert_eq!(column(&trials, "sent"), ["96", "1536"]);
    assert!(sum(&classes, "dropped") > 0, "768 frames at once must overflow 384 places");
}

#[test]
#[ignore = "it needs Pktgen-DPDK; scripts/test runs it where that is installed"]
fn the_replay_sends_the_file_that_gen_wrote() {
    let Some(testbed) = Testbed::new("s.replay.passes = 2") else { return };
    let lab = &testbed.hosts.lab;
    write_replay(lab);
    let frames = lab.read_pcap("replay.pcap");
    let in_file = |dscp| frames.iter().filter(|frame| frame[15] >> 2 == dscp).count() as u64;
    assert!([46, 34, 0].into_iter().all(|dscp| in_file(dscp) > 0));

    let (classes, _) = testbed.run("replay", "-s 0:replay.pcap");
    assert_eq!(counts(&classes, "offered"), CLASSES.map(|(_, dscp)| 2 * in_file(dscp)));
}

#[test]
#[ignore = "it needs Pktgen-DPDK; scripts/test runs it where that is installed"]
fn a_bad_setting_fails_the_run_and_sends_nothing() {
    let Some(testbed) = Testbed::new("") else { return };
    let lab = &testbed.hosts.lab;
    let refused = |args: &str, words: &str| {
        let output = testbed.attempt("", args);
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stdout).contains(words), "{output:?}");
    };
    let pose = "pktgen.info.Pktgen_Version = 'Pktgen 22.07.2' dofile('pktgen-scripts/mix.lua')";
    lab.write("old.lua", pose);
    refused("-f old.lua", "Pktgen 22.07.2 is too old");

    for (script, changes, words) in [
        ("mix", "s.batch = 50", "batch must be a multiple of 8"),
        ("mix", "s.destination_ip = '198.18.1'", "destination_ip is no IPv4 address"),
        ("replay", "", "start Pktgen with -s 0:FILE.pcap"),
    ] {
        testbed.set(changes);
        refused(&format!("-f pktgen-scripts/{script}.lua"), words);
    }

    let version = lab.read("version");
    if *version >= *"Pktgen 24.10" {
        write_replay(lab);
        testbed.set("s.replay.passes = 1000");
        let words = format!("{version} cannot repeat this file whole");
        refused("-s 0:replay.pcap -f pktgen-scripts/replay.lua", &words);
    }
    assert_eq!(testbed.router.stop(Signal::TERM)["ports"][0]["rx_packets"], 0);
}

#[test]
#[ignore = "it needs Pktgen-DPDK; scripts/test runs it where that is installed"]
fn the_driver_reports_each_policy_under_the_same_load() {
    let changes = "s.mix = {size = 476, load = 1.92} s.seconds = 0.2";
    let Some(testbed) = Testbed::new(changes) else { return };
    let lab = &testbed.hosts.lab;
    let drive = |rest: &str| {
        let driver = format!("pktgen-scripts/each-policy --socket pktgen.sock --out out {rest}");
        testbed.attempt(&driver, "-f pktgen-scripts/mix.lua")
    };

    assert_eq!(drive("--policy fsb --policy misspelt --").status.code(), Some(2));
    assert!(!lab.path("pktgen-results").exists());
    assert_eq!(drive("--policy fsb -- false").status.code(), Some(1));
    assert_eq!(std::fs::read_dir(lab.path("out")).unwrap().count(), 0);
    assert_eq!(testbed.policy(), "mpp");

    succeeded(drive("--config config.yaml --policy fsb --policy '../a b' --"));
    let page = lab.read("out/report.html");
    for (policy, file) in [("fsb", "out/1-fsb.json"), ("../a b", "out/2-___a_b.json")] {
        let report: Value = serde_json::from_str(&lab.read(file)).unwrap();
        assert_eq!(report["ports"][1]["policy"], policy);
        let mut rows = testbed.rows("mix");
        rows.retain(|row| row["policy"] == policy);
        assert_eq!(column(&agreed(&report, &rows), "sent"), ["960"]);
        assert!(page.contains(policy));
    }
    assert_eq!(testbed.policy(), "mpp");
}
