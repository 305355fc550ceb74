//! How long the steps of a reload hold an lcore, while 249,000 subscribers have queues.

use std::fmt::Write;

use laneway::internal::{BusyTree, Config};

const SUBSCRIBERS: usize = 249_000;

#[derive(Clone, Copy)]
struct Settings {
    rate: &'static str,
    deadline: &'static str,
    classes: usize,
    policy: &'static str,
    max: &'static str,
    nodes: usize,
}

fn config(Settings { rate, deadline, classes, policy, max, nodes }: Settings) -> Config {
    let folder = tempfile::tempdir().unwrap();
    let mut devices = "Circuit ID,Parent Node,IPv4,Download Max Mbps,Upload Max Mbps\n".to_owned();
    for n in 0..SUBSCRIBERS {
        let address = std::net::Ipv4Addr::from(10 << 24 | n as u32);
        writeln!(devices, "s{n},n{},{address},{max},{max}", n % nodes).unwrap();
    }
    let path = folder.path().join("ShapedDevices.csv");
    std::fs::write(&path, devices).unwrap();
    let classes =
        (0..classes).map(|n| format!("{{name: c{n}, dscp: {n}, deadline: {deadline}}}, "));
    let nodes = (0..nodes).map(|n| format!("{{name: n{n}}}, "));
    Config::parse(&format!(
        "{{ports: [{{name: access, rate: {rate}, policy: p, subscribers: {{buffers: 2000000, \
         nodes: [{}], libreqos: {{devices: {path:?}}}}}}}], \
         classes: [{}], policies: {{p: {{scheduler: {policy}}}}}}}",
        String::from_iter(nodes),
        String::from_iter(classes),
    ))
    .unwrap()
}

fn main() {
    let mut settings = Settings {
        rate: "40Gbit",
        deadline: "10ms",
        classes: 8,
        policy: "hybrid, limit: 16, aqm: fq-codel",
        max: "1",
        nodes: 900,
    };
    let mut tree = BusyTree::new(config(settings)).unwrap();
    (0..40_000).for_each(|_| _ = tree.round());
    println!("| a reload of | packets waiting | steps | median | 99th percentile | longest |");
    type Change = fn(&mut Settings);
    let changes: [(&str, Change); 7] = [
        ("the port's rate", |own| own.rate = "30Gbit"),
        ("every deadline", |own| own.deadline = "20ms"),
        ("the policy's limit", |own| own.policy = "hybrid, limit: 20, aqm: fq-codel"),
        ("every `max`", |own| own.max = "2"),
        ("every parent", |own| own.nodes = 1),
        ("the scheduler and the AQM", |own| own.policy = "wfq, weights: 1, limit: 20, aqm: pie"),
        ("the classes", |own| own.classes = 7),
    ];
    for (name, change) in changes {
        change(&mut settings);
        let (waiting, mut steps) = (tree.waiting(), tree.reload(config(settings)).unwrap());
        steps.sort();
        let [median, high, longest] =
            [50, 99, 100].map(|percent| steps[(steps.len() - 1) * percent / 100].as_micros());
        println!(
            "| {name} | {waiting} | {} | {median} us | {high} us | {longest} us |",
            steps.len()
        );
    }
}
