//! A tree of subscribers: simulated, on virtual devices, and under real TCP.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::hosts::{Hosts, ROUTER, SOCKET, round_trips};
use crate::support::*;

fn member<'a>(port: &'a Value, name: &str) -> &'a Value {
    let mut members = list(&port["subscribers"]).iter().chain(list(&port["nodes"]));
    members.find(|member| member["name"] == name).unwrap()
}

fn access(report: &Value) -> &Value {
    list(&report["ports"]).iter().find(|port| port["name"] == "access").unwrap()
}

/// The example, in which `farm` has a name that is markup in each format.
fn provider() -> String {
    let example = std::fs::read_to_string(in_repository("config/provider.yaml")).unwrap();
    let example = example.replace("name: farm", r#"name: '<b>"farm\'"#);
    format!("control: {{socket: control.sock, metrics: '127.0.0.1:0'}}\n{example}")
}

#[test]
fn the_example_provider_gets_its_shares_in_sim_and_its_names_stay_text() {
    let lab = Lab::offline();
    lab.write("provider.yaml", provider());
    let report = lab.json("sim provider.yaml --duration 5s");
    let port = access(&report);
    // Mast 1 has 100 Mbit/s. Past the minimums of 2 and 30, the other 68 are shared one to two.
    for (name, rate) in [
        (r#"<b>"farm\"#, 2.0 + 68.0 / 3.0),
        ("school", 30.0 + 136.0 / 3.0),
        ("cottage", 8.0),
        ("mast-1", 100.0),
    ] {
        assert_near(number(&member(port, name)["rate_bps"]), rate * 1e6, 0.01);
    }
    // Only the two calls are voice, though a download is marked EF too.
    assert_eq!(port["classes"][0]["offered"], report["rules"][0]["packets"]);
    assert_eq!([&port["classes"][0]["dropped"], &member(port, "studio")["dropped"]], [0, 0]);

    lab.text("compare provider.yaml --duration 200ms --replications 2 --out out");
    let page = lab.read("out/report.html");
    assert!(page.contains("&#60;b&#62;") && page.contains("mast-1") && !page.contains("<b>\"farm"));
    lab.text("report out/results.json --out again");
    assert_eq!(lab.read("again/report.html"), page);
}

#[test]
fn show_top_and_the_metrics_give_each_subscribers_figures() {
    let Some(()) = having(&["tmux"]) else { return };
    let lab = Lab::live();
    let router = lab.start(&provider());
    let shown = |args: &str| {
        let listed = lab.json(&format!("show subscribers {SOCKET} {args}"));
        Vec::from_iter(
            list(&listed["subscribers"]).iter().map(|own| own["name"].as_str().unwrap().to_owned()),
        )
    };
    eventually("all had traffic", || shown("").len() == 5);
    assert_eq!(shown("--limit 1"), ["school"]);
    assert_eq!(shown("--sort name --find MAST-2"), ["cottage", "studio"]);

    let (all, own) = (router.scrape("/metrics"), router.scrape("/metrics/subscribers"));
    assert_holds(&all, r#"laneway_node_sent_packets_total{port="access",node="mast-1"}"#);
    assert_holds(&all, r#"laneway_rule_packets_total{rule="calls"}"#);
    assert!(!all.contains("school"));
    assert_holds(&own, r#"subscriber="<b>\"farm\\"}"#);

    let top = lab.terminal(&format!("top --interval 200ms {SOCKET}"));
    eventually("top drew", || top.shows(&["access"]));
    top.press(&["u"]);
    eventually("top listed them", || top.shows(&["school", "cottage", "p99"]));
    top.press(&["/", "c", "o", "t", "Enter"]);
    eventually("top searched", || top.shows(&["cottage", "1 of "]) && !top.shows(&["school"]));
    top.press(&["q"]);
    router.stop(Signal::INT);
}

#[test]
fn a_reload_of_the_tree_loses_no_packet_of_those_who_stay() {
    let config = |round: usize| {
        let (parent, policy) = (["a", "b"][round % 2], ["p", "q"][round / 2 % 2]);
        let others = (0..300 * (round % 3)).map(|n| {
            format!(
                "{{name: r{round}-{n}, parent: a, addresses: 100.65.{}.{}, max: {}kbit}},",
                n / 256,
                n % 256,
                500 + n
            )
        });
        format!(
            "{{control: {{socket: control.sock}}, ports: [{{name: lan, device: traffic}}, \
             {{name: access, device: 'net_null0,no-rx=1', addresses: 10.1.0.1/24, rate: 1Gbit, policy: p, \
               subscribers: {{buffers: 20000, nodes: [{{name: a}}, {{name: b, max: {}Mbit}}], list: [{} \
               {{name: stays, parent: {parent}, policy: {policy}, addresses: 100.64.0.1, max: 1Mbit}}]}}}}], \
             routes: [{{to: 100.64.0.0/10, via: 10.1.0.2}}], neighbours: [{{ip: 10.1.0.2, mac: '02:00:00:00:00:12'}}], \
             policies: {{p: {{scheduler: fifo, limit: 5000}}, q: {{scheduler: priority, limit: 5000}}}}, \
             traffic: [{{to: 100.64.0.1, rate: 1.1Mbit, size: 1000}}, {{to: 100.65.0.1, rate: 1Mbit, size: 1000}}]}}",
            50 + round,
            String::from_iter(others)
        )
    };
    let lab = Lab::live();
    let router = lab.start(&config(0));
    for round in 1..=9 {
        std::thread::sleep(Duration::from_millis(100));
        lab.write("config.yaml", config(round));
        lab.text(&format!("reload {SOCKET}"));
    }
    let report = router.stop(Signal::INT);
    let stays = member(access(&report), "stays");
    assert!(
        count(&stays["offered"]) > 50 && count(&stays["delay_ns"]["max"]) > 8_000_000,
        "{stays}"
    );
    assert_eq!((&stays["sent"], count(&stays["dropped"])), (&stays["offered"], 0));
}

#[test]
fn real_tcp_gets_each_subscribers_share_and_voice_passes_it() {
    let Some(mut hosts) = Hosts::new() else { return };
    // Time that a busy machine takes from the router is made up.
    let tree = "    catch_up: 200ms\n    policy: own\n    subscribers:
      nodes: [{name: mast, max: 30Mbit}]
      list:
        - {name: heavy, parent: mast, addresses: 10.1.0.11, weight: 2}
        - {name: assured, parent: mast, addresses: 10.1.0.12, min: 3Mbit}
        - {name: capped, parent: mast, addresses: 10.1.0.13, max: 3Mbit}\n";
    let config = ROUTER.replace("    policy: fsb\n", tree);
    let router = hosts.start(&format!("{config}  own: {{scheduler: priority, limit: 150}}"));
    for n in 11..=13 {
        hosts.sh("b", &format!("ip address add 10.1.0.{n}/24 dev eth0"));
        hosts.spawn("b", &format!("iperf3 -s -B 10.1.0.{n}"));
    }
    eventually("the servers listened", || hosts.sh("b", "ss -ltn").matches(":5201").count() == 3);
    let hosts = &hosts;
    let ping = |marking| {
        round_trips(
            &hosts.attempt("a", &format!("ping -n -c 41 -i 0.03 -W 1 -Q {marking} 10.1.0.11")),
        )
    };
    let (report, voice, data) = std::thread::scope(|scope| {
        // The one with the most flows has the least share.
        for (n, flows) in [(11, 2), (12, 2), (13, 8)] {
            scope.spawn(move || {
                hosts.sh("a", &format!("iperf3 -c 10.1.0.{n} -t 7 -P {flows} -C cubic"))
            });
        }
        std::thread::sleep(Duration::from_millis(2000));
        let pings = ["0xb8", "0"].map(|marking| scope.spawn(move || ping(marking)));
        let report = hosts.lab.json(&format!("show --interval 3s {SOCKET}"));
        let [voice, data] = pings.map(|pings| pings.join().unwrap());
        (report, voice, data)
    });
    let rate = |name| number(&member(&report["ports"][1], name)["rate_bps"]);
    let [voice, data] = [voice, data].map(|pings| pings[pings.len() / 4]);
    println!("{:?}, pings {voice} and {data} ms", ["heavy", "assured", "capped"].map(rate));
    // With 3 capped and 3 assured, the other 24 Mbit/s are shared two to one.
    for (name, share) in [("heavy", 16.0), ("assured", 11.0), ("capped", 3.0)] {
        assert_near(rate(name) / rate("mast"), share / 30.0, 0.05);
    }
    assert!(voice < data / 5.0, "{voice} {data}");
    router.stop(Signal::INT);
}
