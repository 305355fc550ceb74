//! Routes beside Linux: its own dumps, and gateways that come and go.

use rustix::process::Signal;

use crate::support::hosts::{B, Hosts, ROUTER};
use crate::support::*;

#[test]
fn every_form_of_a_real_dump_gives_the_same_routes() {
    let Some(hosts) = Hosts::new() else { return };
    for route in [
        "20.0.0.0/8 nexthop via 10.1.0.3 weight 3 nexthop via inet6 fe80::4 dev eth0",
        "20.1.0.1 via 172.16.0.1 dev eth0 onlink proto static",
        "20.2.0.0/16 via 10.1.0.5 metric 20",
        "20.2.0.0/16 via 10.1.0.6 metric 10 mtu lock 1400 initcwnd 10",
        "20.3.0.0/16 via 10.1.0.5 table 100",
        "prohibit 20.4.0.0/16",
        "unreachable 3fff::/20",
    ] {
        hosts.sh("b", &format!("ip route add {route}"));
    }
    hosts.lab.write("table", "");
    let router = hosts.start(&format!("{ROUTER}routes: {{file: table}}"));
    let mut tables = Vec::new();
    for dump in [
        "ip route; ip -6 route",
        "ip -details route show table all",
        "ip -oneline -color=always route show table all",
        "ip -json route show table all",
        "ip -json -pretty route; ip -json -6 route",
    ] {
        // That host has the router for its gateway, which the router cannot have.
        let dump =
            hosts.sh("b", dump).replace("10.1.0.1", "10.1.0.9").replace("db8:1::1", "db8:1::9");
        hosts.lab.write("table", dump);
        hosts.lab.text("reload --socket control.sock");
        tables.push(hosts.lab.json("show routes --socket control.sock")["routes"].clone());
    }
    let hop = |via| serde_json::json!({"port": "wan", "via": via});
    let mut expected = serde_json::json!([
        {"to": "0.0.0.0/0", "next": [hop("10.1.0.9")]},
        {"to": "20.0.0.0/8", "next": [{"port": "wan", "via": "10.1.0.3", "weight": 3}, hop("fe80::4")]},
        {"to": "20.1.0.1/32", "next": [hop("172.16.0.1")]},
        {"to": "20.2.0.0/16", "next": [hop("10.1.0.6")]},
        {"to": "20.4.0.0/16", "next": [], "discard": "prohibit"},
        {"to": "3fff::/20", "next": [], "discard": "unreachable"},
        {"to": "::/0", "next": [hop("2001:db8:1::9")]},
    ]);
    expected.as_array_mut().unwrap().iter_mut().for_each(|route| route["source"] = "static".into());
    // The ports' four subnets come first.
    tables.iter().for_each(|table| assert_eq!(list(table)[4..], *list(&expected)));
    router.stop(Signal::TERM);
}

#[test]
fn every_flow_finds_whichever_gateway_answers() {
    let Some(hosts) = Hosts::new() else { return };
    let far = Vec::from_iter((1..=8).flat_map(|n| [format!("20.0.0.{n}"), format!("3fff::{n}")]));
    far.iter().for_each(|address| drop(hosts.sh("b", &format!("ip addr add {address} dev lo"))));
    let router = hosts.start(&format!(
        "{ROUTER}routes:\n  - {{to: 20.0.0.0/8, via: [{}, 10.1.0.3]}}\n  \
         - {{to: '3fff::/20', via: ['{}', '2001:db8:1::3']}}",
        B[0], B[1]
    ));
    let all_answer = || {
        for address in &far {
            eventually(&format!("{address} answered"), || hosts.answers("a", address));
        }
    };
    all_answer();
    // The gateway that never answered takes over from the one that did.
    hosts.sh("b", "ip addr add 10.1.0.3/32 dev eth0 && ip addr add 2001:db8:1::3/128 dev eth0");
    hosts.sh("b", "ip addr del 10.1.0.2/24 dev eth0 && ip addr del 2001:db8:1::2/64 dev eth0");
    hosts.sh("b", "ip route replace default via 10.1.0.1 dev eth0 onlink");
    hosts.sh("b", "ip route replace default via 2001:db8:1::1 dev eth0 onlink");
    eventually("the first gateways were given up", || {
        let shown = hosts.lab.json("show neighbours --socket control.sock");
        let lost =
            |ip| list(&shown["neighbours"]).iter().any(|n| n["ip"] == ip && n["mac"].is_null());
        B.into_iter().all(lost)
    });
    all_answer();
    router.stop(Signal::TERM);
}
