//! Each stated limit: what is within it loads, and what is past it is refused by name.

use crate::support::*;

const PORT: &str = "ports: [{name: a, addresses: 10.0.0.1/24}]\n";

fn joined(count: usize, item: impl Fn(usize) -> String) -> String {
    Vec::from_iter((0..count).map(item)).join(",\n ")
}

#[test]
fn what_passes_a_limit_is_refused_by_name() {
    let lab = Lab::offline();
    let doubling =
        String::from_iter((1..40).map(|n| format!("k{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)));
    let long = "x".repeat(1 << 20);
    for (config, words) in [
        (format!("{PORT}#{}", " ".repeat(16 << 20)), "over 16 MiB"),
        (format!("seed: {}", "[".repeat(100_000)), "nested more than 64 deep"),
        (format!("seed:\n {}1", "- ".repeat(100_000)), "nested more than 64 deep"),
        (format!("k0: &a0 [1]\n{doubling}"), "more than 1000000 values"),
        (format!("seed: [{}]", "1,".repeat(1_000_000)), "more than 1000000 values"),
        (format!("seed: [&a 1, {}]", "*a ,".repeat(200_001)), "more than 200000 aliases"),
        (format!("seed: [&a {long}, {}]", "*a ,".repeat(100)), "more than 64 MiB"),
        (format!("? {long}\n: [{}]", "1,".repeat(50_000)), "unknown key"),
        (format!("ports: [{}]", joined(33, |n| format!("{{name: p{n}}}"))), "1 to 32"),
        (
            format!("{PORT}classes: [{}]", joined(65, |n| format!("{{name: c{n}}}"))),
            "64 classes at most",
        ),
        (
            format!("{PORT}dpdk: {{lcores: [{}]}}", joined(65, |n| n.to_string())),
            "64 lcores at most",
        ),
        (
            format!(
                "{PORT}routes: {{to: default, via: [{}]}}",
                joined(65, |n| format!("10.0.0.{}", n + 2))
            ),
            "64 gateways",
        ),
        (format!("{PORT}policies: {{a: {{scheduler: fifo, limit: 16777217}}}}"), "to 16777216"),
        (format!("{PORT}routes: {{file: /dev/zero}}"), "over 512 MiB"),
        ("ports: {name: a, device: 'net_null0,size=65000'}".to_owned(), "up to 64512 bytes"),
    ] {
        lab.write("config.yaml", &config);
        let errors = lab.failure("check config.yaml", 2);
        assert!(errors.contains(words) && errors.len() < 2000, "{words}: {errors:.500}");
    }
}

#[test]
fn the_route_past_four_million_is_refused() {
    let lab = Lab::offline();
    let route = |n: u32| format!("{}/32 10.0.0.2\n", std::net::Ipv4Addr::from(20 << 24 | n));
    lab.write("table", String::from_iter((0..4_000_001).map(route)));
    lab.write("config.yaml", format!("{PORT}routes: {{file: table}}"));
    let errors = lab.failure("check config.yaml", 2);
    assert!(errors.contains("line 4000001: there may be 4000000 routes at most"), "{errors}");
}

#[test]
fn every_vlan_and_thousands_of_aliases_are_within_the_limits() {
    let lab = Lab::offline();
    let vlans =
        joined(4094, |n| format!("{{id: {}, addresses: 11.{}.{}.1/24}}", n + 1, n / 256, n % 256));
    let routes =
        joined(5000, |n| format!("{{to: 20.{}.{}.0/24, via: *gateway}}", n / 256, n % 256));
    lab.write("config.yaml", format!("ports: {{name: a, vlans: [{vlans}]}}\nroutes: [{{to: default, via: &gateway 11.0.0.2}}, {routes}]"));
    assert_eq!(lab.json("check config.yaml")["routes"], 5001);
    lab.write("config.yaml", "ports: {name: a, device: 'net_null0,size=0xfc00'}");
    lab.text("check config.yaml");
}
